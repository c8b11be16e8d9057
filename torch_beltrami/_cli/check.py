"""The command `check`: every layer on one device, against its definition on the CPU."""

import argparse
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .. import _kernels
from .._equations.fidelity import Blur, Charbonnier
from .._layers.beltrami import BeltramiDiffusion
from .._layers.features import FeatureUpsample
from .._layers.monte import MONTE
from .._layers.nonlinear import NonlinearDiffusion
from .._layers.propagate import Propagate
from .._layers.refine import Refine
from .._layers.steady import RRE
from .._layers.upsample import GuidedUpsample
from .._models.adaptive import AdaptiveBeltrami
from .._models.net import BeltramiNet
from .._version import __version__
from .messages import explain

TOLERANCE = 1e-2  # Rounding gives 1e-4 at most, but an iteration may stop one step apart.
_SECONDS = 0.3  # Each timing is the median of the calls that fit in this time.
_ROW = "{:<30} {:<10} {:>8} {:>12} {:>18}"


class Case(NamedTuple):
    make: Callable[..., nn.Module]
    """Takes the keyword `backend`."""
    inputs: Sequence[Tensor]
    keywords: dict[str, Tensor] = {}


def cases(side: int) -> dict[str, Case]:
    """On blocks of random colours with some noise, which have both edges and flat parts."""
    generator = torch.Generator().manual_seed(0)
    coarse = torch.rand(1, 3, max(2, side // 8), max(2, side // 8), generator=generator)
    u = F.interpolate(coarse, (side, side))
    u += 0.05 * torch.randn(u.shape, generator=generator)
    known = torch.randperm(side**2, generator=generator).view(1, 1, side, side) % 5 == 0
    volume = torch.stack(u[:, :1, : side // 2 * 2, : side // 2].chunk(2, -2) * 2, 2)
    flow = partial(BeltramiDiffusion, 10.0, 0.1, steps=2)
    steady = partial(BeltramiDiffusion, 3.0, 1.0, learn=("beta", "lam"))
    return {
        "BeltramiDiffusion": Case(flow, [u]),
        "  lod": Case(partial(flow, scheme="lod"), [u]),
        "  aos": Case(partial(flow, scheme="aos"), [u]),
        "  implicit": Case(partial(flow, dt=20.0, scheme="implicit", steps=1), [u]),
        "  normalize": Case(partial(flow, normalize=True), [u]),
        "  mask": Case(flow, [u], {"mask": ~known}),
        "  Charbonnier": Case(partial(flow, fidelity=Charbonnier()), [u]),
        "  Blur": Case(partial(flow, fidelity=Blur(torch.ones(3, 3) / 9)), [u]),
        "  volume": Case(partial(flow, ndim=3), [volume]),
        "RRE": Case(lambda backend: RRE(steady(backend=backend)), [u]),
        "NonlinearDiffusion": Case(partial(NonlinearDiffusion, 0.1, steps=2), [u]),
        "  adi, by solve_tridiagonal": Case(
            partial(NonlinearDiffusion, 0.3, 1, 2, scheme="adi"), [u]
        ),
        "MONTE": Case(partial(MONTE, 0.05, steps=2), [u]),
        "Propagate": Case(Propagate, [u[:, :1], known, u]),
        "GuidedUpsample": Case(partial(GuidedUpsample, steps=5), [coarse, u]),
        "FeatureUpsample": Case(partial(FeatureUpsample, steps=5), [coarse, u]),
        "Refine": Case(Refine, [u.roll(2, -1), u]),
        "AdaptiveBeltrami": Case(partial(AdaptiveBeltrami, steps=2), [u]),
        "BeltramiNet": Case(partial(BeltramiNet, dilations=[[1]]), [u, torch.tensor(0.05)]),
    }


def calls(case: Case, backend: str, device: torch.device) -> tuple[Callable[[], Any], ...]:
    """A forward pass, and one with a backward pass. Each returns a list of tensors."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        layer = case.make(backend=backend).to(device)
    first, *others = (x.to(device, copy=True) for x in case.inputs)
    keywords = {name: x.to(device) for name, x in case.keywords.items()}

    def both() -> list[Tensor]:
        result = layer(first.requires_grad_(), *others, **keywords)
        own, *rest = torch.autograd.grad(result.square().sum(), [first, *layer.parameters()])
        return [result.detach(), own, torch.cat([x.flatten() for x in rest])]

    return torch.no_grad()(lambda: [layer(first, *others, **keywords)]), both


def _milliseconds(call: Callable[[], list[Tensor]]) -> str:
    times: list[float] = []
    while sum(times[1:]) < _SECONDS:  # The first call may compile a kernel.
        start = time.perf_counter()
        call()[-1].flatten()[0].item()  # Reading a value waits for the device.
        times.append(time.perf_counter() - start)
    return f"{1000 * statistics.median(times[1:]):.2f}"


def _check(name: str, case: Case, device: torch.device) -> list[str]:
    """Print the row of one case, and return what is wrong with it."""
    forward, both = calls(case, "auto", device)
    expected = calls(case, "torch", torch.device("cpu"))[1]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        found, backend = _kernels.with_backend_used(both, device)
    errors = [(a.cpu() - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]
    error = torch.stack(errors).max().item()
    print(_ROW.format(name, backend, f"{error:.0e}", *map(_milliseconds, (forward, both))))
    problems = [str(x.message) for x in caught if x.category is RuntimeWarning]
    return problems + [f"its relative error is above {TOLERANCE}"] * (not error <= TOLERANCE)


def run(args: argparse.Namespace) -> int:
    device = torch.empty(0, device=args.device).device
    # Triton's interpreter is thousands of times slower than a GPU.
    interpreted = device.type != "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    side = args.size or (8 if interpreted else 256)
    if side < 4:
        raise ValueError(f"--size must be at least 4, got {side}")
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"torch-beltrami {__version__}, PyTorch {torch.__version__}, {device} ({hardware})")
    print(f"Images of 3x{side}x{side}, {torch.get_num_threads()} CPU threads\n")
    print(_ROW.format("layer", "back end", "error", "forward, ms", "with backward, ms"))
    failed = 0
    # With TF32, the network's convolutions alone would differ from the CPU's.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        for name, case in cases(side).items():
            try:
                problems = _check(name, case, device)
            except RuntimeError as error:  # The other layers are still worth a report.
                problems = [explain(error)]
            for problem in problems:
                print(f"FAILED {name.strip()}: {problem}")
            failed += bool(problems)
    print(f"\n{failed} of the checks failed." if failed else "\nAll layers agree with the CPU.")
    return int(failed > 0)
