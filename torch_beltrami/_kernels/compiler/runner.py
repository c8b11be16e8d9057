"""Running the plan of a formula on a back end, for tensors of fixed shapes."""

import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layout import as_map, map_shape
from ..memory import allocate
from ..settings import least_dt
from .plan import Formula, Kind, Stage, make_plan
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


class _Step(NamedTuple):
    launch: Launch
    slots: list[int]
    """Of the tensors that it takes."""
    fresh: list[tuple[int, Shape, bool]]
    """The slots to allocate beforehand, with their shapes and whether they are intermediate."""
    spent: list[int]


class Runner:
    """A function of the call's tensors. With `wanted`, of the result's gradient and then those."""

    def __init__(self, call: Call, kernels: ModuleType, wanted: Sequence[bool] | None) -> None:
        u, given = call.images[0], [*call.images, *call.parameters]
        assert u is not None
        self._wanted, self._shapes = wanted, [x if x is None else x.shape for x in given]
        shapes = self._shapes[: len(call.images)]
        shapes += [x if x is None else map_shape(x, u) for x in call.parameters]
        self._copied = [
            (i, i >= len(call.images))
            for i, x in enumerate(given)
            if x is not None and (x.shape != shapes[i] or not x.is_contiguous())
        ]
        shapes += [] if wanted is None else [u.shape]
        channels = list(dict.fromkeys([1, *(shape[1] for shape in shapes if shape)]))
        kinds = tuple(
            shape
            and Kind(
                channels.index(shape[1]),
                len(call.images) <= i < len(given) and math.prod(shape[1:]) == 1,
            )
            for i, shape in enumerate(shapes)
        )
        asked = None if wanted is None else tuple(i for i, flag in enumerate(wanted) if flag)
        plan = make_plan(
            call.formula,
            kinds,
            len(call.numbers),
            call.options,
            asked,
            least_dt(u.dtype),
            kernels.LEAN,
        )

        # Every tensor has a slot in one list. The last slot holds None.
        self._shape_at: dict[int, Any] = dict(enumerate(shapes))
        self._slot: dict[Hashable, int] = {x: i for i, x in enumerate(plan.fields)} | {None: -1}
        self._like, self._channels = (tuple(u.shape), u.dtype), channels
        self._sums: set[int] = set()
        self._steps = []
        for time, stage in enumerate(plan.stages):
            spent = [x for x in dict.fromkeys(stage.reads) if x and plan.last_read[x] == time]
            self._steps.append(self._step(stage, spent, plan.results, call.numbers, kernels))
        self._results = [self._slot[name] for name in plan.results]
        self._empty = [None] * (len(self._shape_at) + 1)

    def _step(
        self,
        stage: Stage,
        spent: Sequence[Hashable],
        results: Sequence[Hashable],
        numbers: Sequence[float],
        kernels: ModuleType,
    ) -> _Step:
        (shape, dtype), work = self._like, stage.work
        reads = [self._slot[x] for x in stage.reads]
        shapes = [(shape[0], self._channels[x.family], *shape[2:]) for x in stage.writes]
        if isinstance(work, Program):
            own = [x for x, summed in zip(shapes, work.summed, strict=True) if not summed]
            strides = [
                math.prod(x[1:]) * (x[0] > 1) for x in (*map(self._shape_at.get, reads), *own)
            ]  # type: ignore[index]
            launch, length = kernels.plan_pass(
                Pass(work, shape, dtype, strides, self._channels, numbers)
            )
            shapes = [
                (shape[0], length) if summed else x
                for x, summed in zip(shapes, work.summed, strict=True)
            ]
            reuse, summed = False, work.summed
        else:
            gain, factor = self._shape_at.get(reads[2]), numbers[work.factor]
            task = Sweep(
                shapes[0], dtype, gain, work.axis, work.on_faces, factor, work.share, work.scaled
            )
            launch, summed = kernels.plan_sweep(task), (False,)
            reuse = stage.reads[0] in spent and reads[0] not in reads[1:]
        fresh, writes = [], []
        for (name, _), own_shape, is_sum in zip(stage.writes, shapes, summed, strict=True):
            slot = self._slot[name] = reads[0] if reuse else len(self._shape_at)
            if not reuse:
                self._shape_at[slot] = own_shape
                fresh.append((slot, own_shape, name not in results))
            elif name in results:  # What it overwrites will reach the user after all.
                for step in self._steps:
                    step.fresh[:] = [(i, x, inner and i != slot) for i, x, inner in step.fresh]
            self._sums |= {slot} if is_sum else set()
            writes.append(slot)
        freed = [self._slot[x] for x in spent if self._slot[x] not in writes]
        return _Step(launch, reads + writes, fresh, freed)

    def __call__(self, *tensors: Any) -> Any:
        values: list[Any] = self._empty.copy()
        if self._wanted is not None:
            values[len(self._shapes)], tensors = tensors[0].contiguous(), tensors[1:]
        values[: len(tensors)], u = tensors, tensors[0]
        for i, is_parameter in self._copied:
            values[i] = as_map(values[i], u) if is_parameter else values[i].contiguous()
        for launch, slots, fresh, spent in self._steps:
            for slot, shape, inner in fresh:
                values[slot] = allocate(u, shape, inner=inner)
            launch([values[i] for i in slots])
            for slot in spent:
                values[slot] = None
        if self._wanted is None:
            return values[self._results[0]]
        slots = iter(self._results)
        pairs = zip(self._wanted, self._shapes, strict=False)
        return [
            self._gradient(values, next(slots), shape) if need else None for need, shape in pairs
        ]

    def _gradient(self, values: list[Any], slot: int, shape: Any) -> Tensor:
        if slot not in self._sums:
            return values[slot].sum_to_size(shape)
        return values[slot].view(shape[0], -1).sum(1).view(shape)
