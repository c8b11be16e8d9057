"""The steady state of a linear diffusion with given means over cells.

It minimises Σ w (δu)² + Σ k n (mean of u − v)², where the first sum is over the faces, and the
second over the cells with their n samples. An exact constraint is the limit of a large pull k.

With Π for "replace each sample by its cell's mean", the matrix of the problem is
A = −div(w δ) + kΠ. It is symmetric, so conjugate gradients solve it, with implicit sweeps as the
preconditioner, and the gradient is one more solve with the same matrix.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._grid import Grid
from .._kernels import fused, in_inference
from .._kernels.pytorch import flops, modes
from .._kernels.pytorch.declaration import Argument, arguments_of
from .._kernels.pytorch.operators import TorchOperator
from .._schemes.conjugate_gradients import Iterate, System, advance
from .cells import Cells
from .conduction import conduct, relax

_CACHED_BYTES = 2 << 20
_LEAST_CHANNELS = 5  # They share the work of eliminating in each sweep.


class Problem(NamedTuple):
    weights: Tensor
    """As `conduction` describes them."""
    pull: Tensor
    """k, for each cell. If `exact`, it is one where the mean is held, and zero where it is free."""
    dt: Tensor
    """The preconditioner's time step, for each image. It changes only how fast the solve is."""
    mask: Tensor | None
    exact: bool
    steps: int
    backend: str
    weak: bool = False
    """With a small pull, the preconditioner can leave out the cells. Then the iterates have no
    steps at their borders."""
    periodic: Sequence[bool] = ()
    floor: Tensor | None = None
    """The preconditioner adds it to the weights. Where weights differ much from line to line, its
    sweeps have a few large eigenvalues, along which the iteration amplifies rounding errors."""

    @classmethod
    def on(cls, grid: Grid, weights: Tensor, pull: Tensor, dt: Tensor, *options: Any) -> "Problem":
        return cls(weights, pull, dt, grid.mask, *options)._replace(periodic=grid.periodic)

    @property
    def grid(self) -> Grid:
        """The weights include the spacing and the mask."""
        return Grid((1.0,) * (self.pull.ndim - 2), None, self.periodic)


def steady_state(
    start: Tensor, values: Tensor, problem: Problem, source: Tensor | None = None
) -> Tensor:
    """From a first guess that is zero outside the mask, towards the cells' finite `values`.

    A `source` is added to the diffusion's rate of change.
    """
    cells = Cells(start, values.shape[2:], problem.mask)
    penalty = cells.spread(problem.pull * (values - cells.means(start)))
    if problem.exact:
        start = start + penalty
    else:
        source = penalty if source is None else source + penalty
    rate = conduct(start, problem.weights, problem.grid, problem.backend)
    return start + _solve(rate if source is None else rate + source, *problem)


def _system(problem: Problem, like: Tensor) -> System:
    """A and its preconditioner. Under exact constraints, both act on what has zero means."""
    (weights, penalty, dt, mask, exact, _, backend, weak), grid = problem[:8], problem.grid
    cells = Cells(like, penalty.shape[2:], mask)
    counts = cells.counts.clamp(min=1)
    # The share of each cell's mean that the preconditioner takes out, before and after.
    held, pull = (penalty if exact else 1 - (1 + dt * penalty).rsqrt()) / counts, penalty / counts

    def definition(x: Tensor, share: Tensor, other: Tensor) -> Tensor:
        return other - cells.spread(share * cells.sums(x))

    pulled = partial(in_inference, "pull", definition, backend=backend if mask is None else "torch")

    lifted = weights if problem.floor is None else weights + problem.floor * (weights > 0)

    def negated(x: Tensor) -> Tensor:
        change = conduct(x, weights, grid, backend)
        return change if exact else pulled(x, pull, change)

    def project(x: Tensor) -> Tensor:
        return x if weak else pulled(x, held, x)

    return System(negated, lambda x: relax(x, lifted, dt, grid, backend), project, exact, backend)


def _iterate(rhs: Tensor, *args: Any) -> Tensor:
    """A⁻¹ rhs by a fixed number of iterations, so that no value is read on the host."""
    problem, axes = Problem(*args), tuple(range(2, rhs.ndim))
    system = _system(problem, rhs)
    scale = rhs.detach().abs().amax(axes, keepdim=True)  # So that no square overflows or vanishes.
    scale = torch.where(scale > 0, scale, 1)
    state = Iterate.at_zero(rhs / scale)
    if modes.wants_scans(rhs.shape[-1]):
        state = _in_one_loop(state, problem)
    else:
        for _ in range(problem.steps):
            state = advance(state, system)
    return scale * (system.project(state.x) if problem.exact else state.x)


def _in_one_loop(state: Iterate, problem: Problem) -> Iterate:
    """The same iterations as one node of an exported graph. Its body may use only its arguments."""
    tensors = {name: x for name, x in problem._asdict().items() if isinstance(x, Tensor)}
    names, others = list(tensors), problem._asdict() | dict.fromkeys(tensors)

    def body(*args: Any) -> tuple[Tensor, ...]:
        own = Problem._make((others | dict(zip(names, args[5:], strict=True))).values())
        return *advance(Iterate(*args[:4]), _system(own, args[0])), args[4].clone()

    rows = [state.size.new_zeros(problem.steps)]
    return Iterate(*modes.scan(body, state, rows, list(tensors.values()))[:4])


class _Solve(TorchOperator):
    """Takes the right-hand side, and the fields of `Problem`."""

    definition = staticmethod(_iterate)

    def forward(self, rhs: Tensor, *args: Any) -> Tensor:
        """Channels are independent, so a CPU takes a few at a time, which stay in its cache."""
        count = max(_LEAST_CHANNELS, _CACHED_BYTES // max(rhs[:, 0].nbytes, 1))
        with torch.no_grad():
            if not rhs.is_cpu or rhs.shape[1] <= count:
                return fused(_iterate, rhs, *args, backend=args[6]).contiguous()
            result = rhs.new_empty(rhs.shape)
            for part, out in zip(rhs.split(count, 1), result.split(count, 1), strict=True):
                out.copy_(fused(_iterate, part.contiguous(), *args, backend=args[6]))
            return result

    def save(self, ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output, *inputs[1:5], inputs[-1])
        ctx.options = inputs[5:-1]

    def backward(self, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """For x = A⁻¹b and y = A⁻¹ grad, the gradient of b is y, and that of A is −y xᵀ."""
        x, *tensors, floor = ctx.saved_tensors
        grid = (problem := Problem._make([*tensors, *ctx.options, floor])).grid
        y, of_weights, of_penalty = self(grad, *problem), None, None
        if ctx.needs_input_grad[1]:
            faces = {q: grid.difference(x, q) * grid.difference(y, q) for q in grid.axes}
            of_weights = -torch.stack([grid.sides(p.sum(1, True), q)[1] for q, p in faces.items()])
        if ctx.needs_input_grad[2] and not problem.exact:
            cells, shape = Cells(x, problem.pull.shape[2:], problem.mask), problem.pull.shape
            of_penalty = -(cells.sums(x) * cells.means(y)).sum(1, True).sum_to_size(shape)
        return y, of_weights, of_penalty, *[None] * (len(problem) - 2)


def _flops(*args: Any) -> int:
    return args[6] * flops.per_sample(26)(args[0])


_solve = _Solve("steady_state", [Argument("rhs", Tensor), *arguments_of(Problem)], _flops)
