"""The solve as an operator that autograd, `torch.func` and the compiler understand.

Here all tensors have one dtype and one number of axes, `rhs` has the full shape, and `dim` is
negative. With `row_sums`, `middle` holds the sum of each row in place of the diagonal.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from .. import _kernels
from .._grid import pad
from .._kernels.pytorch import modes
from .._kernels.pytorch.declaration import Argument, arguments_of
from .._kernels.pytorch.operators import TorchOperator
from . import general
from .reduction import cyclic_reduction
from .scan import thomas


class Options(NamedTuple):
    dim: int
    row_sums: bool
    backend: str
    periodic: bool = False
    pivot: bool = False


def _solve(tensors: tuple[Tensor, ...], options: Options, run: Callable[..., Tensor]) -> Tensor:
    """Bring the problem to one of the two eliminations. `run(name, definition, ...)` does that."""
    dim, row_sums, _, periodic, pivot = options
    # In a ring of one or two unknowns, the corners add to other entries and may cancel them.
    if pivot or (periodic and not row_sums and tensors[3].shape[dim] <= 2):
        return run("pivoted", general.pivoted, tensors, (dim, periodic))

    def plain(*system: Tensor) -> Tensor:
        return run("solve", cyclic_reduction, system, (dim, row_sums))

    return general.ring(plain, tensors, dim, row_sums).contiguous() if periodic else plain(*tensors)


def _dominant(*args: Any) -> tuple[Tensor, ...]:
    """A system for the self-check, from uniform random values."""
    return -args[0], 2.5 + args[1], -args[2], 2 * args[3] - 1


_TRIAL = _kernels.Trial(cyclic_reduction, _dominant)


def _shift(x: Tensor, by: int, options: Options) -> Tensor:
    """Each entry moved on by ±1. What enters is zero, unless the ends are joined."""
    if options.periodic:
        return x.roll(by, options.dim)
    return pad(x, options.dim, by, -by)


class _Solve(TorchOperator):
    """Takes the three bands, the right-hand side, and all fields of `Options`."""

    result_like = 3

    def definition(self, *args: Any) -> Tensor:
        return _solve(args[:4], Options(*args[4:]), lambda _, f, xs, options: f(*xs, *options))

    def portable(self, *args: Any) -> Tensor:
        def run(name: str, definition: Callable[..., Tensor], tensors: Any, options: Any) -> Tensor:
            loop = name == "solve" and modes.wants_scans(tensors[3].shape[options[0]])
            return (thomas if loop else definition)(*tensors, *options)

        return _solve(args[:4], Options(*args[4:]), run)

    def forward(self, *args: Any) -> Tensor:
        rhs, options = args[3], Options(*args[4:])
        if rhs.numel() == 0:
            return rhs.new_empty(rhs.shape)
        if rhs.is_complex() and _kernels.choose(options.backend, rhs.device) == "numba":
            options = options._replace(pivot=True)  # The CPU's fast kernels are real.
        run = partial(_kernels.run, backend=options.backend, trial=_TRIAL)
        return _solve(args[:4], options, run)

    def save(self, ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3], output)
        ctx.options, ctx.keeps_result = Options(*inputs[4:]), True

    def backward(self, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """One solve with the conjugate transpose gives every gradient."""
        lower, middle, upper, x = (t.conj().resolve_conj() for t in ctx.saved_tensors)
        options = ctx.options
        shift, unused = partial(_shift, options=options), [None] * len(options)
        lower_t, middle_t, upper_t = shift(upper, 1), middle, shift(lower, -1)
        if options.row_sums:
            middle_t = middle + (lower_t - shift(upper_t, 1)) + (upper_t - shift(lower_t, -1))
        y = self(lower_t, middle_t, upper_t, grad, *options)
        if not any(ctx.needs_input_grad[:3]):
            return None, None, None, y, *unused
        before, after = shift(x, 1), shift(x, -1)
        if options.row_sums:  # An off-diagonal entry then also takes from the diagonal.
            before, after = before - shift(after, 1), after - shift(before, -1)
        bands = zip((before, x, after), (lower, middle, upper), strict=True)
        return *(-(y * factor).sum_to_size(band.shape) for factor, band in bands), y, *unused

    def vmap(self, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        lower, middle, upper, rhs = (
            x.unsqueeze(0) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(args[:4], in_dims, strict=False)
        )
        rhs = rhs.expand(info.batch_size, *rhs.shape[1:])
        return self(lower, middle, upper, rhs, *args[4:]), 0


solve = _Solve(
    "solve",
    [*(Argument(x, Tensor) for x in ("lower", "middle", "upper", "rhs")), *arguments_of(Options)],
    flops=lambda *args: 8 * args[3].numel(),  # The Thomas algorithm's count.
)
