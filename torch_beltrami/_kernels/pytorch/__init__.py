"""What connects the kernels to PyTorch: operators, modes and memory. Nothing here is compiled."""
