"""What PyTorch is doing around a call. All use of its private names is here.

Where a name is gone, each answer is the one that gives right results, if more slowly.
"""

import sys
from collections.abc import Sequence

import torch

_functorch_active = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
_traced = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)


def in_forward_mode() -> bool:
    return getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


def under_transform() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work.

    Registered operators cannot serve those: under `jvp` they would silently return zeros.
    """
    return in_forward_mode() or _functorch_active()


def leaving_python() -> bool:
    """Whether ONNX or AOTInductor is tracing, whose results cannot call back into this package."""
    if "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
        return True
    inductor = getattr(sys.modules.get("torch._inductor.virtualized"), "V", None)
    return getattr(inductor, "aot_compilation", False) is True


def holds_cpu_values(tensor: torch.Tensor) -> bool:
    """Whether a kernel may read `tensor` directly, outside any registered operator."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or under_transform():
        return False
    return tensor.is_cpu and type(tensor) is torch.Tensor and not _traced()


def is_inference_on_cpu(tensors: Sequence[torch.Tensor | None]) -> bool:
    """Whether nothing at all has to see an operator on these, not even autograd."""
    first, *others = given = [x for x in tensors if x is not None]
    if not holds_cpu_values(first) or any(type(x) is not torch.Tensor for x in others):
        return False
    return not (torch.is_grad_enabled() and any(x.requires_grad for x in given))
