"""From a step written as a formula to kernels for it and for its gradients.

`terms` is the language, `adjoint` differentiates it, `plan` cuts it into passes over memory and
sweeps, and `program` orders the work of one pass. A back end needs only to run those two.
"""
