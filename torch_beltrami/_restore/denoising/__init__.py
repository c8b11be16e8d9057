"""The stages of `tb.denoise`. `pipeline.py` runs them in order."""
