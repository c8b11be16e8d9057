"""From plain PyTorch code to a few passes over memory, for inference on a GPU.

`graph` records what a function does to tensors of given shapes, `operations` says which of that a
pass can do, `program` groups it into passes and replays it, and `passes` generates their kernels.
"""
