"""Plans for the 2-D Beltrami step: its memory, and how its passes are shared out among threads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...layout import as_map, map_shape
from ...pytorch.memory import allocate
from ...settings import AOS, EXPLICIT, LOD, Settings, make_settings
from ..arrays import addresses
from ..rows import row_scratch
from ..runtime import threads
from ..runtime.threads import Stage
from ..simd import LANES
from ..thomas import column_scratch
from ..tridiagonal import strip_width
from ..window import window_layout
from . import backward, channels_last, forward, many_images, small_maps, twisted
from .metric_adjoint import sums_scratch
from .surface import surface_planes

_WINDOW_SAMPLES = 1 << 13  # Per plane, so that a window stays in the second-level cache.
_IMAGES = 3  # Of the six inputs, the first are images and the others parameters.


class _Operands(NamedTuple):
    u: Tensor
    target: Tensor | None
    guide: Tensor | None
    beta: Tensor
    lam: Tensor
    dt: Tensor

    def shapes(self) -> list[Sequence[int]]:
        """As the kernels take them. An image that is absent has no channels."""
        images = [_without_channels(self.u) if x is None else x.shape for x in self[:_IMAGES]]
        return [*images, *(map_shape(x, self.u) for x in (self.beta, self.lam, self.dt))]


def _without_channels(u: Tensor) -> tuple[int, ...]:
    return len(u), 0, *u.shape[2:]


def _arranged(tensors: Sequence[Any]) -> Sequence[Any]:
    images = [x if x is None else x.contiguous() for x in tensors[:_IMAGES]]
    return [*images, *(as_map(x, tensors[0]) for x in tensors[_IMAGES:6])]


class _Solver:
    """What the forward and the backward pass share. `shapes` has a row for each address."""

    def __init__(self, operands: _Operands, settings: Settings, sides: int) -> None:
        """The column solve has that many right-hand `sides` for each channel."""
        u, self.settings = operands.u, settings
        self.images, self.channels, self.height, self.width = u.shape
        self.threads, self.dtype = threads.thread_count(u.numel()), np.dtype(f"f{u.itemsize}")
        self.features = 0 if operands.guide is None else operands.guide.shape[1]
        pairs = zip(operands, operands.shapes(), strict=True)
        self.is_arranged = all(x is None or (x.is_contiguous() and x.shape == n) for x, n in pairs)

        # The column solve is twisted if the halves of the images keep all threads busy.
        even = threads.divides_evenly(2 * self.images, self.threads)
        self.halves = even and settings.scheme != EXPLICIT and self.height >= 2 * LANES
        self.crossed = settings.scheme if settings.scheme in (LOD, AOS) else None
        self.bands = self.planes(1 if self.halves else 2)
        self.fronts = twisted.fronts_shape(self.images, sides * self.channels, self.width)
        self.shapes = np.zeros((forward.GRADS + len(operands), 4), np.int64)
        self.shapes[: len(operands)] = operands.shapes()
        self.shapes[forward.BANDS], self.shapes[forward.FRONTS] = self.bands, self.fronts
        self.shapes[forward.ACROSS] = u.shape

    def planes(self, channels: int) -> tuple[int, ...]:
        return self.images, channels, self.height, self.width

    def band_stage(self, kernel: Any, settings: tuple[Any, ...], halo: int, spare: int) -> Stage:
        rows = max(1, _WINDOW_SAMPLES // (self.width * LANES)) * LANES
        rows = self.height if self.height <= rows + 2 * halo else rows
        planes = surface_planes(self.channels, self.features) + spare
        size = row_scratch(self.width) + sums_scratch(self.width)
        size += planes * window_layout(rows, halo, self.width)[1]
        return Stage(
            kernel, (self.shapes, self.settings, *settings, rows), size, -(-self.height // rows)
        )

    def _solve_stages(self) -> list[Stage]:
        scheme, spare = self.settings.scheme, forward.spare_planes(self.channels)
        variant = self.halves or None, self.crossed
        rows = self.band_stage(forward.row_pass, variant, forward.HALO, spare)
        if self.halves:
            size = self.fronts[2] * self.fronts[3]
            return [
                rows._replace(tasks_per_image=2),
                Stage(forward.retreat_pass, (self.shapes,), size, 2),
            ]
        strip = strip_width(self.width, -(-self.threads // self.images))
        columns = Stage(
            forward.column_pass,
            (self.shapes, strip),
            column_scratch(strip),
            -(-self.width // strip),
        )
        return [rows] if scheme == EXPLICIT else [rows, columns]

    def runner(self, *further: Stage) -> Callable[..., None]:
        """Takes the six inputs, `across`, `down`, the base, a gradient, and those to fill."""
        stages = [*self._solve_stages(), *further]
        start = threads.in_order(stages, len(self.shapes), self.dtype, self.images, self.threads)

        def run(inputs: Sequence[Any], across: Tensor, down: Tensor, *others: Any) -> None:
            bands = allocate(down, self.bands, inner=True)
            fronts = down.new_empty(self.fronts) if self.halves else None
            start(addresses([*inputs, across, down, bands, fronts, *others]))

        return run


_FORWARD = (None,) * 7  # Both passes take as many addresses, so that they share compiled kernels.


def _in_one_stage(u: Tensor, stage: Stage, tasks: int) -> Callable[..., Tensor]:
    """For a kernel that takes the addresses of the six inputs and of the result."""
    count, dtype = threads.thread_count(u.numel()), np.dtype(f"f{u.itemsize}")
    run = threads.launcher(stage, len(_Operands._fields) + 1, dtype, tasks, count)

    def step(*given: Any) -> Tensor:
        inputs = _arranged(given)
        out = allocate(inputs[0])
        run(addresses([*inputs, out]))
        return out

    return step


def plan_step(*args: Any) -> Callable[..., Tensor] | None:
    """Takes the operands, and then the arguments of `make_settings` from the mask on."""
    operands, (u, target, guide) = _Operands(*args[:6]), args[:_IMAGES]
    if (settings := make_settings(u.dtype, False, *args[6:])) is None:
        return None
    if channels_last.covers(u, target, guide, settings):
        return channels_last.plan(operands.shapes(), settings, u.itemsize)
    for kernel in (small_maps, many_images):
        if kernel.covers(operands.shapes(), guide, settings):
            return _in_one_stage(u, *kernel.stage(operands.shapes(), settings))
    solver, shape, apart = _Solver(operands, settings, 1), tuple(u.shape), settings.scheme == AOS
    solver.shapes[[forward.DOWN, forward.BASE]] = shape
    run = solver.runner()

    def step(*given: Any) -> Tensor:
        inputs = given[:6] if solver.is_arranged else _arranged(given)
        out = allocate(inputs[0])
        across = allocate(out, shape, inner=True) if apart else out
        run(inputs, across, out, across if apart else inputs[0], *_FORWARD)
        return out

    return step


def plan_step_backward(grad: Tensor, *args: Any) -> Callable[..., list[Tensor | None]] | None:
    """Takes the arguments of `plan_step`, and last which gradients are wanted."""
    operands, u, wanted = _Operands(*args[:6]), args[0], args[-1]
    if (settings := make_settings(u.dtype, True, *args[6:-1])) is None or settings.eps:
        return None
    solver = _Solver(operands, settings, 2)
    spare = backward.spare_planes(solver.channels)
    last = solver.band_stage(backward.gradient_pass, (solver.crossed,), backward.HALO, spare)
    run = solver.runner(last)
    both, shapes = solver.planes(2 * solver.channels), operands.shapes()
    # The gradient of the target is written along with that of u. A parameter's is one for each row.
    computed = [wanted[0] or wanted[1], *wanted[1:_IMAGES]]
    shapes = [
        x if flag else _without_channels(u) for x, flag in zip(shapes, computed, strict=False)
    ]
    shapes += [(*solver.planes(1)[:3], x[3]) for x in operands.shapes()[_IMAGES:]]
    solver.shapes[forward.DOWN], solver.shapes[forward.GRAD] = both, u.shape
    solver.shapes[forward.GRADS :] = shapes

    exact = [x is None or x.shape == shape for x, shape in zip(operands, shapes, strict=True)]

    def step_backward(grad: Tensor, *given: Any) -> list[Tensor | None]:
        grads = [allocate(grad, shape) if shape[1] else None for shape in shapes]
        across, down = allocate(grad, inner=True), allocate(grad, both, inner=True)
        inputs = given[:6] if solver.is_arranged else _arranged(given)
        run(inputs, across, down, None, grad.contiguous(), *grads)
        for i, g in enumerate(grads):
            if g is not None and wanted[i] and not exact[i]:
                grads[i] = g.sum_to_size(given[i].shape)
        return [*grads, None]

    return step_backward
