"""A formula as a list of passes and sweeps, and running that list on a back end."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layout import as_map
from .adjoint import gradients, with_least_steps
from .program import Output, Program, sources, write
from .terms import ONE, Term, make, stored

Formula = Callable[..., Term]
"""Takes a term or None for each tensor, a list with a term for each number, whether the plan is
for the gradients, and its options."""


class Sweep(NamedTuple):
    """out = share · (base + the solution), as `terms.sweep` and `terms.finish` describe."""

    rhs: Tensor
    weights: Tensor
    gain: Tensor | None
    base: Tensor | None
    out: Tensor
    """May be `rhs`."""
    axis: int
    on_faces: bool
    factor: float
    share: float


class _Stage(NamedTuple):
    reads: Sequence[Term | None]
    writes: Sequence[tuple[Hashable, int]]
    """The name and the family of each result."""
    work: Program | Term
    """A pass, or a sweep."""


def _sweep_reads(x: Term) -> list[Term | None]:
    base, swept = x.args if x.op == "finish" else (None, x)
    rhs, weights, gain, _ = swept.args
    if gain.op == "nonzero" and len(gain.args) == 1:
        gain = gain.args[0]
    return [
        rhs,
        weights,
        None if gain is ONE else gain if gain.op == "field" else stored(gain),
        base,
    ]


def _stages(results: dict[Hashable, Output]) -> list[_Stage]:
    """Everything as early as it can be, so that what is ready together shares a pass."""
    passes: dict[int, dict[Hashable, Output]] = defaultdict(dict)
    sweeps: dict[int, list[_Stage]] = defaultdict(list)

    def schedule(name: Hashable, output: Output) -> int:
        x = output.term
        if x.op in ("sweep", "finish") and not output.summed:
            reads = _sweep_reads(x)
            time = 1 + max(ready(source) for source in reads if source is not None)
            sweeps[time].append(_Stage(reads, [(name, output.family)], x))
        else:
            time = 1 + max(map(ready, sources([x])), default=0)
            passes[time][name] = output
        return time

    @cache
    def ready(x: Term) -> int:
        return (
            0
            if x.op == "field"
            else schedule(x, Output(x.args[0] if x.op == "cut" else x, x.family))
        )

    for name, output in results.items():
        if output.term.op in ("sweep", "finish") and not output.summed:
            ready(output.term)
        else:
            schedule(name, output)
    stages = []
    for time in sorted({*passes, *sweeps}):
        if outputs := list(passes[time].values()):
            writes = [(name, output.family) for name, output in passes[time].items()]
            stages.append(_Stage(sources([x.term for x in outputs]), writes, write(outputs)))
        stages += sweeps[time]
    return stages


class _Plan(NamedTuple):
    fields: Sequence[Term | None]
    results: Sequence[Hashable]
    stages: Sequence[_Stage]
    last_read: dict[Hashable, int]


@cache
def _plan(
    formula: Formula,
    kinds: tuple[Any, ...],
    numbers: int,
    options: tuple[Any, ...],
    least: float | None,
) -> _Plan:
    """With `least`, for the gradients; the last tensor is then that of the result."""
    fields = [
        None if kind is None else make("field", options=(i, *kind)) for i, kind in enumerate(kinds)
    ]
    inputs = fields if least is None else fields[:-1]
    result = formula(
        *inputs, [make("number", options=(i,)) for i in range(numbers)], least is not None, *options
    )
    given = [x for x in fields if x is not None]
    outputs = [Output(result, given[0].family)]
    if least is not None:
        grads = gradients(with_least_steps(result, least), given[-1], given[:-1])
        outputs = [Output(g, x.family, x.uniform) for g, x in zip(grads, given, strict=False)]
    stages = _stages(dict(enumerate(outputs)))
    written = {name for stage in stages for name, _ in stage.writes}
    results = [i if i in written else output.term for i, output in enumerate(outputs)]
    last_read: dict[Hashable, int] = {x: i for i, stage in enumerate(stages) for x in stage.reads}
    return _Plan(
        fields, results, stages, last_read | dict.fromkeys([*results, *fields], len(stages))
    )


class Call(NamedTuple):
    """A formula with its arguments. The first tensor has the result's shape."""

    formula: Formula
    images: Sequence[Tensor | None]
    parameters: Sequence[Tensor | None]
    """Have one channel, and broadcast to the images."""
    numbers: Sequence[float]
    """Changing them compiles nothing new for the CPU, unlike `options`."""
    options: tuple[Any, ...]

    def forward(self, kernels: Any) -> Tensor:
        return self._run(kernels, None)[0]

    def backward(self, kernels: Any, grad: Tensor) -> list[Tensor | None]:
        grads = iter(self._run(kernels, grad))
        tensors = (*self.images, *self.parameters)
        return [None if x is None else next(grads).sum_to_size(x.shape) for x in tensors]

    def _run(self, kernels: Any, grad: Tensor | None) -> list[Tensor]:
        u, extra = self.images[0], [] if grad is None else [grad]
        assert u is not None
        maps = [None if x is None else as_map(x, u) for x in self.parameters]
        tensors = [None if x is None else x.contiguous() for x in (*self.images, *maps, *extra)]
        counts = list(dict.fromkeys([1, *(x.shape[1] for x in tensors if x is not None)]))
        uniform = [False] * len(self.images) + [x is not None and x.numel() == len(x) for x in maps]
        kinds = tuple(
            None if x is None else (counts.index(x.shape[1]), same)
            for x, same in zip(tensors, [*uniform, False], strict=False)
        )
        least = None if grad is None else 1e-10 if u.dtype == torch.float32 else 1e-50
        plan = _plan(self.formula, kinds, len(self.numbers), self.options, least)
        values: dict[Hashable, Any] = dict(zip(plan.fields, tensors, strict=True)) | {None: None}

        def allocate(family: int) -> Tensor:
            shape = (len(u), counts[family], *u.shape[2:])
            return kernels.allocate(u, shape)

        for i, (reads, writes, work) in enumerate(plan.stages):
            inputs = [values[x] for x in reads]
            spent = [x for x in dict.fromkeys(reads) if x is not None and plan.last_read[x] == i]
            if isinstance(work, Program):
                outputs = [
                    None if summed else allocate(w[1])
                    for w, summed in zip(writes, work.summed, strict=True)
                ]
                outputs = kernels.run_pass(work, u, inputs, outputs, counts, self.numbers)
            else:
                again = reads[0] in spent and reads[0] not in reads[1:]
                outputs = [inputs[0] if again else allocate(writes[0][1])]
                kernels.run_sweep(Sweep._make([*inputs, *outputs, *self._describe(work)]))
            values.update(zip((name for name, _ in writes), outputs, strict=True))
            for x in spent:
                del values[x]
        return [values[name] for name in plan.results]

    def _describe(self, x: Term) -> tuple[int, bool, float, float]:
        swept, share = (x.args[1], x.options[0]) if x.op == "finish" else (x, 1.0)
        return swept.options[0], swept.options[1], self.numbers[swept.args[3].options[0]], share
