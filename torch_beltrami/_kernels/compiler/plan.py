"""A formula as a list of passes and sweeps."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch

from ..settings import least_dt
from .adjoint import gradients, with_least_steps
from .periodic import wrapped
from .program import Output, sources
from .terms import ONE, Field, Term, is_stored, make, stored

Formula = Callable[..., Any]
"""Takes a term or None for each tensor, a list with a term for each number, whether it pays
to keep in memory what the gradients use several times, and its options.

It gives a term. One that needs no gradients may give a list of terms instead, each of which is
summed over the samples."""


class Kind(NamedTuple):
    """What a plan needs to know of a tensor."""

    family: int
    uniform: bool


class Solve(NamedTuple):
    """A sweep, as `terms.sweep` and `terms.finish` describe it."""

    axis: int
    on_faces: bool
    factor: int
    """Its place among the numbers."""
    share: float
    """Zero if there is no base."""
    scaled: bool
    """Whether the right-hand side is still to be multiplied by the gain."""


class Write(NamedTuple):
    name: Hashable
    family: int


class Stage(NamedTuple):
    reads: Sequence[Term | None]
    writes: Sequence[Write]
    work: tuple[Output, ...] | Solve
    """The outputs of a pass, or a sweep."""


def _solve(x: Term, scaled: bool) -> Solve:
    swept, share = (x.args[1], x.options[0]) if x.op == "finish" else (x, 0.0)
    axis, on_faces = swept.options
    return Solve(axis, on_faces, swept.args[3].options[0], share, scaled)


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


def _without_gain(rhs: Any, gain: Term | None) -> Term | None:
    """If `rhs` is only a stored tensor times the gain, that tensor."""
    product = rhs.args[0] if rhs.op == "cut" else rhs
    if (
        product.op != "mul"
        or not is_stored(product.args[0])
        or product.family != product.args[0].family
    ):
        return None
    return product.args[0] if gain in (product.args[1], stored(product.args[1])) else None


def _stages(results: dict[Hashable, Output], lean: bool) -> list[Stage]:
    """Everything as early as it can be, so that what is ready together shares a pass."""
    passes: dict[int, dict[Hashable, Output]] = defaultdict(dict)
    sweeps: dict[int, list[Stage]] = defaultdict(list)

    def schedule(name: Hashable, output: Output) -> int:
        x = output.term
        if x.op in ("sweep", "finish") and not output.summed:
            reads = _sweep_reads(x)
            plain = _without_gain(reads[0], reads[2]) if lean else None
            reads[0] = plain or reads[0]
            time = 1 + max(ready(source) for source in reads if source is not None)
            sweeps[time].append(
                Stage(reads, [Write(name, output.family)], _solve(x, plain is not None))
            )
        else:
            time = 1 + max(map(ready, sources([x])), default=0)
            passes[time][name] = output
        return time

    @cache
    def ready(x: Term) -> int:
        if x.op in ("cut", "sum"):
            return schedule(x, Output(x.args[0], x.family, summed=x.op == "sum"))
        return 0 if x.op == "field" else schedule(x, Output(x, x.family))

    for name, output in results.items():
        if output.term.op in ("sweep", "finish") and not output.summed:
            ready(output.term)
        else:
            schedule(name, output)
    stages = []
    for time in sorted({*passes, *sweeps}):
        if outputs := tuple(passes[time].values()):
            writes = [Write(name, output.family) for name, output in passes[time].items()]
            stages.append(Stage(sources([x.term for x in outputs]), writes, outputs))
        stages += sweeps[time]
    return stages


class Plan(NamedTuple):
    fields: Sequence[Term | None]
    results: Sequence[Hashable]
    stages: Sequence[Stage]
    last_read: dict[Hashable, int]
    """The number of the last stage that needs each tensor."""


@cache
def make_plan(
    formula: Formula,
    kinds: tuple[Kind | None, ...],
    numbers: int,
    options: tuple[Any, ...],
    wanted: tuple[int, ...] | None,
    periodic: tuple[int, ...],
    dtype: torch.dtype,
    lean: bool,
    keep: bool,
) -> Plan:
    """With `wanted`, for the gradients of those tensors; the last is then that of the result.

    A `lean` plan moves less memory and computes more, which suits a GPU.
    """
    fields = [kind and make("field", options=Field(i, *kind)) for i, kind in enumerate(kinds)]
    terms = [make("number", options=(i,)) for i in range(numbers)]
    result = formula(*(fields if wanted is None else fields[:-1]), terms, keep, *options)
    given: list[Any] = fields
    if isinstance(result, list):
        outputs = [Output(x, x.family, summed=True) for x in result]
    elif wanted is None:
        outputs = [Output(result, result.family)]
    else:
        asked = [given[i] for i in wanted]
        grads = gradients(with_least_steps(result, least_dt(dtype)), given[-1], asked, keep)
        outputs = [Output(g, x.family, x.uniform) for g, x in zip(grads, asked, strict=True)]
    if periodic:
        rings = wrapped([x.term for x in outputs], periodic, torch.finfo(dtype).eps)
        outputs = [x._replace(term=ring) for x, ring in zip(outputs, rings, strict=True)]
    stages = _stages(dict(enumerate(outputs)), lean)
    written = {name for stage in stages for name, _ in stage.writes}
    results = [i if i in written else output.term for i, output in enumerate(outputs)]
    last_read: dict[Hashable, int] = {x: i for i, stage in enumerate(stages) for x in stage.reads}
    return Plan(
        fields, results, stages, last_read | dict.fromkeys([*results, *fields], len(stages))
    )
