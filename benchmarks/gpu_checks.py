"""The rows of `gpu.py` that check results: against the CPU, under a graph, and compiled."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from gpu_setup import Row, Setup, relative_error

import torch_beltrami as tb
from torch_beltrami import _kernels
from torch_beltrami._cli.check import TOLERANCE, Case, calls, cases

_CPU = torch.device("cpu")
_REPEATED = 1e-4  # Between two runs on one device, in which only the order of sums can differ.


def _layers(setup: Setup) -> dict[str, Case]:
    return {name.strip(): case for name, case in cases(max(4, setup.side // 2)).items()}


def _tilings(setup: Setup) -> dict[str, Case]:
    """Inputs that are cut into tiles in other ways than a square colour image."""
    step = partial(tb.BeltramiDiffusion, 3.0, 0.1, steps=1)
    long, maps = (torch.rand(setup.scaled(*x)) for x in [(1, 3, 2161, 1283), (32, 256, 14, 14)])
    features = torch.rand(setup.scaled(8, 64, 56, 56)).to(memory_format=torch.channels_last)
    inputs = {"long lines": long, "small maps": maps, "channels last": features}
    inputs["bfloat16"] = features.bfloat16()
    return {name: Case(step, [x]) for name, x in inputs.items()}


def _agrees(case: Case, setup: Setup) -> dict[str, Any]:
    found, backend = _kernels.with_backend_used(calls(case, "auto", setup.device)[1], setup.device)
    if backend != _kernels.choose("auto", setup.device):
        raise RuntimeError(f"the back end was {backend}")
    return relative_error(found, calls(case, "torch", _CPU)[1](), TOLERANCE)


def agreement(setup: Setup) -> Iterator[Row]:
    """Results and gradients, against plain PyTorch on the CPU."""
    for name, case in (_layers(setup) | _tilings(setup)).items():
        yield Row(name, partial(_agrees, case, setup))


def _on_device(case: Case, setup: Setup) -> tuple[Any, list[Any], dict[str, Any]]:
    layer = case.make(backend="auto").to(setup.device)
    keywords = {name: x.to(setup.device) for name, x in case.keywords.items()}
    return layer, [x.to(setup.device, copy=True) for x in case.inputs], keywords


@torch.no_grad()
def _replays(case: Case, setup: Setup) -> dict[str, Any]:
    layer, inputs, keywords = _on_device(case, setup)
    replay = setup.captured(lambda: layer(*inputs, **keywords))
    inputs[0].copy_(inputs[0].flip(-1))  # A graph that misses a kernel keeps the old result.
    return relative_error([replay()], [layer(*inputs, **keywords)], _REPEATED)


@torch.no_grad()
def _compiles(case: Case, setup: Setup) -> dict[str, Any]:
    layer, inputs, keywords = _on_device(case, setup)
    torch.compiler.reset()
    found = torch.compile(layer, fullgraph=True, backend=setup.compiler)(*inputs, **keywords)
    return relative_error([found], [layer(*inputs, **keywords)], TOLERANCE)


def _of_fixed_length(setup: Setup) -> dict[str, Case]:
    """RRE reads values to decide when to stop, so it is neither captured nor compiled."""
    return {name: case for name, case in _layers(setup).items() if name != "RRE"}


def graphs(setup: Setup) -> Iterator[Row]:
    for name, case in _of_fixed_length(setup).items():
        yield Row(name, partial(_replays, case, setup))


def compiled(setup: Setup) -> Iterator[Row]:
    for name, case in _of_fixed_length(setup).items():
        yield Row(name, partial(_compiles, case, setup))
