"""Learning a model from clean and noisy images."""
