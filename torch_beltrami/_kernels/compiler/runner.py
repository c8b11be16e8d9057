"""Running the plan of a formula on a back end, for tensors of fixed shapes."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress, count
from operator import methodcaller
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layout import HALVES, arranged, as_map, is_arranged, is_interleaved, map_shape, strides
from ..pytorch.memory import allocate
from .plan import Formula, Kind, Plan, Solve, Stage, make_plan
from .program import Output

_MANY_CHANNELS = 8  # From this many, storing what they share adds little to a step's traffic.

Shape = tuple[int, ...]
Launch = Callable[[Sequence[Any]], Any]
"""Takes the tensors that a stage reads, then those that it writes, all without gaps."""


class Call(NamedTuple):
    """A formula with its arguments."""

    formula: Formula
    numbers: Sequence[float]
    """Changing them compiles nothing new, unlike `options`."""
    options: tuple[Any, ...]
    images: Sequence[Tensor | None] = ()
    parameters: Sequence[Tensor | None] = ()
    """Have one channel, and broadcast to the images."""
    is_plane: bool = False
    """Whether the result has one channel. Otherwise it is shaped like the first image."""
    periodic: tuple[int, ...] = ()
    """The axes that wrap around."""
    double: bool = False
    """Whether to compute in float64, whatever the tensors' type. It needs `AS_GIVEN`."""


class Pass(NamedTuple):
    """What a back end's `plan_pass` takes. It gives a `Launch` and the length of a partial sum."""

    outputs: tuple[Output, ...]
    shape: Shape
    """Of the images."""
    dtype: torch.dtype
    strides: Sequence[int]
    """For each input and each output that is no sum, the distance from one image to the next."""
    channels: Sequence[int]
    """Of each family."""
    numbers: Sequence[float]
    interleaved: bool
    """Whether the channels are last in memory, in all tensors."""
    cells: Sequence[int] = ()
    """See `terms.Field`."""

    def all_strides(self, length: int) -> list[int]:
        """For all slots, where each channel has that many partial sums."""
        given = iter(self.strides)
        sums = [output.summed * self.channels[output.family] for output in self.outputs]
        sums = [0] * (len(self.strides) - sums.count(0)) + sums
        return [length * count or next(given) for count in sums]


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
    interleaved: bool

    @property
    def sizes(self) -> tuple[int, ...]:
        """The images, the channels, and the samples before, along and after the axis."""
        before, (n, *after) = self.shape[2 : self.axis], self.shape[self.axis :]
        return *self.shape[:2], math.prod(before), n, math.prod(after)


class Types(NamedTuple):
    working: torch.dtype
    result: torch.dtype
    """Of a forward pass. It is the working type, or a half one."""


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

    def __init__(
        self, call: Call, kernels: ModuleType, wanted: Sequence[bool] | None, types: Types
    ) -> None:
        u, given = call.images[0], [*call.images, *call.parameters]
        assert u is not None
        self._kernels, self._numbers, self._wanted = kernels, call.numbers, wanted
        self._size, self._dtype = tuple(u.shape), torch.float64 if call.double else types.working
        several = [x for x in call.images if x is not None and x.shape[1] > 1]
        self._interleaved = kernels.AS_GIVEN and any(map(is_interleaved, several[:1]))
        self._given_shapes = [x if x is None else x.shape for x in given]
        maps = [x if x is None else map_shape(x, u) for x in call.parameters]
        self._shapes: list[Any] = [*self._given_shapes[: len(call.images)], *maps]
        self._copied = [
            (i, i >= len(call.images))
            for i, x in enumerate(given)
            if x is not None
            and (x.shape != self._shapes[i] or not is_arranged(x, self._interleaved))
        ]
        self._shapes += [] if wanted is None else [u[:, :1].shape if call.is_plane else u.shape]
        self._channels = list(dict.fromkeys([1, *(shape[1] for shape in self._shapes if shape)]))

        plan = self._plan(call, range(len(call.images), len(given)))
        self._slots: dict[Hashable, int] = {x: i for i, x in enumerate(plan.fields)} | {None: -1}
        self._sums: set[int] = set()
        self._halves = self._results_in_half(plan, given, types.result)
        stages = []
        for i, stage in enumerate(plan.stages):
            spent = [x for x in dict.fromkeys(stage.reads) if x and plan.last_read[x] == i]
            stages.append(self._step(stage, spent))
            stages += [self._total(x) for x, _ in stage.writes if getattr(x, "op", "") == "sum"]
        self._results = [self._slots[name] for name in plan.results]
        halves = {self._slots[name]: dtype for name, dtype in self._halves.items()}
        self._steps = [
            (launch, slots, [(i, self._allocator(i, halves.get(i))) for i in fresh], spent)
            for launch, slots, fresh, spent in stages
        ]

    def _results_in_half(
        self, plan: Plan, given: Sequence[Any], dtype: torch.dtype
    ) -> dict[Hashable, torch.dtype]:
        """The gradient of an image has that image's type, unless a later stage reads it."""
        asked = list(compress(given, self._wanted or ()))
        types = [x.shape == self._size and x.dtype for x in asked] or [dtype] * len(plan.results)
        read = {x for stage in plan.stages for x in stage.reads}
        pairs = zip(plan.results, types, strict=True)
        return {name: dtype for name, dtype in pairs if dtype in HALVES and name not in read}

    def _allocator(self, slot: int, dtype: torch.dtype | None) -> Callable[[Tensor], Tensor]:
        """Takes any tensor of the call."""
        shape = self._shapes[slot]
        if not self._kernels.AS_GIVEN:
            return partial(allocate, shape=shape, inner=slot not in self._results)
        layout = strides(shape, self._interleaved and slot not in self._sums)
        return methodcaller("new_empty_strided", shape, layout, dtype=dtype or self._dtype)

    def _plan(self, call: Call, parameters: range) -> Plan:
        kinds = tuple(
            shape
            and Kind(self._channels.index(shape[1]), i in parameters and shape[1:].numel() == 1)
            for i, shape in enumerate(self._shapes)
        )
        asked = None if self._wanted is None else tuple(compress(count(), self._wanted))
        lean = self._kernels.LEAN
        costly = max(self._channels) >= _MANY_CHANNELS or len(self._size) == 5
        keep = costly if lean else asked is not None
        settings = len(call.numbers), call.options, asked, call.periodic, self._dtype, lean, keep
        return make_plan(call.formula, kinds, *settings)

    def _step(self, stage: Stage, spent: Sequence[Hashable]) -> _Step:
        reads, work = [self._slots[x] for x in stage.reads], stage.work
        shapes = [(self._size[0], self._channels[x.family], *self._size[2:]) for x in stage.writes]
        if isinstance(work, Solve):
            free = stage.reads[0] in spent and stage.writes[0].name not in self._halves
            launch, writes = self._sweep(work, reads, shapes[0], free)
        else:
            launch, writes = self._pass(work, reads, shapes)
        self._slots |= {x.name: slot for x, slot in zip(stage.writes, writes, strict=True)}
        freed = [self._slots[x] for x in spent if self._slots[x] not in writes]
        return _Step(launch, reads + writes, [x for x in writes if x not in reads], freed)

    def _total(self, name: Hashable) -> _Step:
        """From partial sums to one for each image, which later stages read."""
        parts, self._slots[name] = self._slots[name], self._new_slot((self._size[0], 1))
        slot = self._slots[name]
        return _Step(lambda x: torch.sum(x[0], 1, True, out=x[1]), [parts, slot], [slot], [parts])

    def _new_slot(self, shape: Shape) -> int:
        self._shapes.append(shape)
        return len(self._shapes) - 1

    def _pass(
        self, work: tuple[Output, ...], reads: list[int], shapes: list[Shape]
    ) -> tuple[Launch, list[int]]:
        outputs = [(shape, output.summed) for shape, output in zip(shapes, work, strict=True)]
        whole = [self._shapes[i] for i in reads] + [x for x, summed in outputs if not summed]
        apart = [math.prod(shape[1:]) * (shape[0] > 1) for shape in whole]
        task = Pass(
            work, self._size, self._dtype, apart, self._channels, self._numbers, self._interleaved
        )
        launch, length = self._kernels.plan_pass(task)
        writes = [self._new_slot((x[0], length) if summed else x) for x, summed in outputs]
        self._sums.update(slot for slot, x in zip(writes, work, strict=True) if x.summed)
        return launch, writes

    def _sweep(
        self, solve: Solve, reads: list[int], shape: Shape, free: bool
    ) -> tuple[Launch, list[int]]:
        """It overwrites a right-hand side that is `free`."""
        gain = self._shapes[reads[2]] if reads[2] >= 0 else None
        factor = self._numbers[solve.factor]
        settings = solve.axis, solve.on_faces, factor, solve.share, solve.scaled
        task = Sweep(shape, self._dtype, gain, *settings, self._interleaved)
        in_place = free and reads[0] not in reads[1:]
        return self._kernels.plan_sweep(task), [reads[0] if in_place else self._new_slot(shape)]

    def __call__(self, *tensors: Any) -> Any:
        values: list[Any] = [None] * (len(self._shapes) + 1)
        if self._wanted is not None:
            values[len(self._given_shapes)], tensors = (
                arranged(tensors[0], self._interleaved),
                tensors[1:],
            )
        values[: len(tensors)], u = tensors, tensors[0]
        for i, is_parameter in self._copied:
            values[i] = (
                as_map(values[i], u) if is_parameter else arranged(values[i], self._interleaved)
            )
        for launch, slots, fresh, spent in self._steps:
            for slot, new in fresh:
                values[slot] = new(u)
            launch([values[i] for i in slots])
            for slot in spent:
                values[slot] = None
        if self._wanted is None and self._results[0] in self._sums:
            parts = [values[i] for i in self._results]
            return (torch.stack(parts, 1) if parts[1:] else parts[0][:, None]).sum(2)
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
