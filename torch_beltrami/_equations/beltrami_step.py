"""One Beltrami step: its definition, and the fused operator that stands in for it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._grid import Grid
from .._kernels.settings import FUSED_SCHEMES, make_settings
from .._schemes.rules import BELTRAMI_SCHEMES
from .beltrami import beltrami_operator


class Method(NamedTuple):
    scheme: str
    stencil: str
    spacing: Sequence[float]
    backend: str


class Fields(NamedTuple):
    """The tensors of a step, all batched, of one dtype and with as many axes as `u`."""

    u: Tensor
    target: Tensor | None
    guide: Tensor | None
    beta: Tensor
    lam: Tensor
    dt: Tensor


def definition(fields: Fields, method: Method) -> Tensor:
    """The step in plain PyTorch. Every kernel is tested against this."""
    u, target, guide, beta, lam, dt = fields
    z, grid = u if guide is None else guide, Grid(method.spacing)
    op = beltrami_operator(z, target, beta, lam, grid, method.stencil, method.backend)
    return BELTRAMI_SCHEMES[method.scheme](op, u, dt)


def advance(fields: Fields, method: Method) -> Tensor:
    """The step, by the fastest path that can serve this call."""
    backend = _kernels.choose(method.backend, fields.u, _check_triton)
    if not _is_fused(fields, method, backend):
        return definition(fields, method)
    return torch.ops.torch_beltrami.step(*fields, *method[:3], backend)


def _is_fused(fields: Fields, method: Method, backend: str) -> bool:
    if backend == "torch" or method.scheme not in FUSED_SCHEMES or _kernels.under_transform():
        return False
    if len(method.spacing) == 3 and backend == "numba":  # Volumes have no fused backward.
        learning = any(x is not None and x.requires_grad for x in fields)
        return not (learning and torch.is_grad_enabled())
    return len(method.spacing) == 2


_ARGUMENTS = (
    "Tensor u, Tensor? target, Tensor? guide, Tensor beta, Tensor lam, Tensor dt, "
    "str scheme, str stencil, float[] spacing, str backend"
)
_STEP, _BACKWARD = "torch_beltrami::step", "torch_beltrami::step_backward"
torch.library.define(_STEP, f"({_ARGUMENTS}) -> Tensor")
torch.library.define(_BACKWARD, f"(Tensor grad, {_ARGUMENTS}) -> ({', '.join(['Tensor'] * 6)})")


def _filled(fields: Sequence[Any]) -> list[Tensor]:
    """Kernels and their gradients take a tensor without channels for one that is absent."""
    return [fields[0][:, :0] if x is None else x for x in fields]


def _run(*args: Any) -> Tensor:
    tensors, (scheme, stencil, spacing, backend) = _filled(args[:6]), args[6:]
    u, kernels = tensors[0], _kernels.load(backend)
    if u.numel() == 0:
        return u.new_empty(u.shape)
    if len(spacing) == 3:
        return kernels.volume_step(tensors, scheme, stencil, spacing)
    return kernels.step(tensors, make_settings(scheme, stencil, spacing, u.dtype, backward=False))


def _run_backward(grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
    tensors, (scheme, stencil, spacing, backend) = _filled(args[:6]), args[6:]
    if grad.numel() == 0:
        return tuple(x.new_zeros(x.shape) for x in tensors)
    settings = make_settings(scheme, stencil, spacing, grad.dtype, backward=True)
    grads = _kernels.load(backend).step_backward(grad, tensors, settings)
    return tuple(g.sum_to_size(x.shape) for g, x in zip(grads, tensors, strict=True))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:6])
    ctx.method = Method(*inputs[6:])


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    fields, needed = ctx.saved_tensors, ctx.needs_input_grad[:6]
    if torch.is_grad_enabled() or _kernels.under_transform():
        grads = _differentiable_backward(grad, fields, needed, ctx.method)
    else:
        grads = torch.ops.torch_beltrami.step_backward(grad, *fields, *ctx.method)
    return *(g if need else None for g, need in zip(grads, needed, strict=True)), *[None] * 4


def _differentiable_backward(
    grad: Tensor, fields: Sequence[Any], needed: Sequence[bool], method: Method
) -> list[Tensor | None]:
    """For double backward, differentiate the definition."""

    def step(varied: dict[int, Tensor]) -> Tensor:
        return definition(Fields(*(varied.get(i, x) for i, x in enumerate(fields))), method)

    pullback = torch.func.vjp(step, {i: x for i, x in enumerate(fields) if needed[i]})[1]
    (grads,) = pullback(grad)
    return [grads.get(i) for i in range(len(fields))]


torch.library.impl(_STEP, "default", _run)
torch.library.impl(_BACKWARD, "default", _run_backward)
torch.library.register_fake(_STEP, lambda u, *_: u.new_empty(u.shape))
torch.library.register_fake(
    _BACKWARD, lambda grad, *args: tuple(x.new_empty(x.shape) for x in _filled(args[:6]))
)
torch.library.register_autograd(_STEP, _backward, setup_context=_save)


def _check_triton(device: torch.device) -> None:
    generator = torch.Generator().manual_seed(0)
    tensors = [torch.rand(1, c, 11, 19, generator=generator) for c in (2, 2, 2, 3, 1, 1, 1)]
    grad, *inputs = ((0.5 + x).to(device) for x in tensors)
    fields = Fields(*(x.requires_grad_() for x in inputs))
    for scheme in FUSED_SCHEMES:
        results = []
        for backend in ("triton", "torch"):
            out = advance(fields, Method(scheme, "one_sided", (1.0, 1.0), backend))
            results.append((out, torch.autograd.grad(out, inputs, grad)))
        torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)
