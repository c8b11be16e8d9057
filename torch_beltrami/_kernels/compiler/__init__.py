"""From a step written as a formula to kernels for it and for its gradients.

`terms` is the language, `adjoint` differentiates it, `plan` cuts it into passes over memory and
sweeps, `program` orders the work of one pass, and `runner` runs a plan on tensors. A back end needs
only to launch a pass and a sweep.
"""
