"""Running the plan of a formula on a back end, for tensors of fixed shapes."""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import compress, count
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layout import as_map, map_shape
from ..pytorch.memory import allocate
from ..settings import least_dt
from .plan import Formula, Kind, Plan, Solve, Stage, make_plan
from .program import Program

Shape = tuple[int, ...]
Launch = Callable[[Sequence[Any]], None]
"""Takes the tensors that a stage reads, then those that it writes, all contiguous."""


class Call(NamedTuple):
    """A formula with its arguments. The first tensor has the result's shape."""

    formula: Formula
    images: Sequence[Tensor | None]
    parameters: Sequence[Tensor | None]
    """Have one channel, and broadcast to the images."""
    numbers: Sequence[float]
    """Changing them compiles nothing new, unlike `options`."""
    options: tuple[Any, ...]


class Pass(NamedTuple):
    """What a back end's `plan_pass` takes. It gives a `Launch` and the length of a partial sum."""

    program: Program
    shape: Shape
    """Of the images."""
    dtype: torch.dtype
    strides: Sequence[int]
    """For each input and each output that is no sum, the distance from one image to the next."""
    channels: Sequence[int]
    """Of each family."""
    numbers: Sequence[float]

    def all_strides(self, length: int) -> list[int]:
        """For all slots, where each image has that many partial sums."""
        strides = iter(self.strides)
        summed = [False] * self.program.inputs + list(self.program.summed)
        return [length if flag else next(strides) for flag in summed]


class Sweep(NamedTuple):
    """What `plan_sweep` takes. Its `Launch` takes (rhs, weights, gain, base, out).

    out = share · (base + the solution), as `terms.sweep` and `terms.finish` describe. `out` may be
    `rhs`, and `gain` and `base` may be None.
    """

    shape: Shape
    dtype: torch.dtype
    gain: Shape | None
    axis: int
    on_faces: bool
    factor: float
    share: float
    """Zero if there is no base."""
    scaled: bool
    """Whether `rhs` is still to be multiplied by the gain. Only a lean plan asks for that."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The images, the channels, and the samples before, along and after the axis."""
        before, (n, *after) = self.shape[2 : self.axis], self.shape[self.axis :]
        return *self.shape[:2], math.prod(before), n, math.prod(after)


class _Step(NamedTuple):
    launch: Launch
    slots: list[int]
    """Of the tensors that it takes."""
    fresh: list[int]
    """Those to allocate beforehand."""
    spent: list[int]
    """Those that no later step needs."""


class Runner:
    """A function of the call's tensors. With `wanted`, of the result's gradient and then those.

    While it runs, every tensor has a slot in one list: the call's, the result's gradient, and then
    what the stages write. The last slot holds None.
    """

    def __init__(self, call: Call, kernels: ModuleType, wanted: Sequence[bool] | None) -> None:
        u, given = call.images[0], [*call.images, *call.parameters]
        assert u is not None
        self._kernels, self._numbers, self._wanted = kernels, call.numbers, wanted
        self._size, self._dtype = tuple(u.shape), u.dtype
        self._given_shapes = [x if x is None else x.shape for x in given]
        maps = [x if x is None else map_shape(x, u) for x in call.parameters]
        self._shapes: list[Any] = [*self._given_shapes[: len(call.images)], *maps]
        self._copied = [
            (i, i >= len(call.images))
            for i, x in enumerate(given)
            if x is not None and (x.shape != self._shapes[i] or not x.is_contiguous())
        ]
        self._shapes += [] if wanted is None else [u.shape]
        self._channels = list(dict.fromkeys([1, *(shape[1] for shape in self._shapes if shape)]))

        plan = self._plan(call, range(len(call.images), len(given)))
        self._slots: dict[Hashable, int] = {x: i for i, x in enumerate(plan.fields)} | {None: -1}
        self._sums: set[int] = set()
        self._steps = [
            self._step(
                stage, [x for x in dict.fromkeys(stage.reads) if x and plan.last_read[x] == i]
            )
            for i, stage in enumerate(plan.stages)
        ]
        self._results = [self._slots[name] for name in plan.results]

    def _plan(self, call: Call, parameters: range) -> Plan:
        kinds = tuple(
            shape
            and Kind(self._channels.index(shape[1]), i in parameters and shape[1:].numel() == 1)
            for i, shape in enumerate(self._shapes)
        )
        asked = None if self._wanted is None else tuple(compress(count(), self._wanted))
        settings = len(call.numbers), call.options, asked, least_dt(self._dtype), self._kernels.LEAN
        return make_plan(call.formula, kinds, *settings)

    def _step(self, stage: Stage, spent: Sequence[Hashable]) -> _Step:
        reads, work = [self._slots[x] for x in stage.reads], stage.work
        shapes = [(self._size[0], self._channels[x.family], *self._size[2:]) for x in stage.writes]
        if isinstance(work, Program):
            launch, writes = self._pass(work, reads, shapes)
        else:
            launch, writes = self._sweep(work, reads, shapes[0], stage.reads[0] in spent)
        self._slots |= {x.name: slot for x, slot in zip(stage.writes, writes, strict=True)}
        freed = [self._slots[x] for x in spent if self._slots[x] not in writes]
        return _Step(launch, reads + writes, [x for x in writes if x not in reads], freed)

    def _new_slot(self, shape: Shape) -> int:
        self._shapes.append(shape)
        return len(self._shapes) - 1

    def _pass(
        self, program: Program, reads: list[int], shapes: list[Shape]
    ) -> tuple[Launch, list[int]]:
        outputs = list(zip(shapes, program.summed, strict=True))
        whole = [self._shapes[i] for i in reads] + [x for x, summed in outputs if not summed]
        strides = [math.prod(shape[1:]) * (shape[0] > 1) for shape in whole]
        task = Pass(program, self._size, self._dtype, strides, self._channels, self._numbers)
        launch, length = self._kernels.plan_pass(task)
        writes = [self._new_slot((x[0], length) if summed else x) for x, summed in outputs]
        self._sums.update(compress(writes, program.summed))
        return launch, writes

    def _sweep(
        self, solve: Solve, reads: list[int], shape: Shape, spent: bool
    ) -> tuple[Launch, list[int]]:
        """It overwrites a right-hand side that is `spent`."""
        gain = self._shapes[reads[2]] if reads[2] >= 0 else None
        factor = self._numbers[solve.factor]
        task = Sweep(
            shape, self._dtype, gain, solve.axis, solve.on_faces, factor, solve.share, solve.scaled
        )
        in_place = spent and reads[0] not in reads[1:]
        return self._kernels.plan_sweep(task), [reads[0] if in_place else self._new_slot(shape)]

    def __call__(self, *tensors: Any) -> Any:
        values: list[Any] = [None] * (len(self._shapes) + 1)
        if self._wanted is not None:
            values[len(self._given_shapes)], tensors = tensors[0].contiguous(), tensors[1:]
        values[: len(tensors)], u = tensors, tensors[0]
        for i, is_parameter in self._copied:
            values[i] = as_map(values[i], u) if is_parameter else values[i].contiguous()
        for launch, slots, fresh, spent in self._steps:
            for slot in fresh:
                values[slot] = allocate(u, self._shapes[slot], inner=slot not in self._results)
            launch([values[i] for i in slots])
            for slot in spent:
                values[slot] = None
        if self._wanted is None:
            return values[self._results[0]]
        results = iter(self._results)
        pairs = zip(self._wanted, self._given_shapes, strict=False)
        return [
            self._gradient(values, next(results), shape) if need else None for need, shape in pairs
        ]

    def _gradient(self, values: list[Any], slot: int, shape: Any) -> Tensor:
        if slot not in self._sums:
            return values[slot].sum_to_size(shape)
        return values[slot].view(shape[0], -1).sum(1).view(shape)
