"""The rows of `gpu.py` that measure time. Each ratio is our time over a peer's."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from gpu_setup import Call, Row, Setup, Skipped, relative_error
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb

SHAPES = [(1, 3, 1024, 1024), (1, 3, 2160, 3840), (8, 3, 256, 256), (32, 64, 56, 56)]
SHAPES += [(32, 256, 14, 14), (1, 1, 128, 128, 128)]


@torch.no_grad()
def _race(setup: Setup, ours: Call, peers: dict[str, Call], graph: bool = True) -> dict[str, Any]:
    """The time of a replayed graph is the device's alone, without Python's."""
    found = {"µs": (time := setup.microseconds(ours))}
    with suppress(Skipped):
        found |= {"µs as a graph": setup.microseconds(setup.captured(ours))} if graph else {}
    return found | {f"× {name}": time / setup.microseconds(call) for name, call in peers.items()}


def _depthwise(u: Tensor) -> Call:
    taps = u.new_ones(u.shape[1], 1, *[3] * (u.ndim - 2))
    return partial(F.conv2d if u.ndim == 4 else F.conv3d, u, taps, padding=1, groups=u.shape[1])


def _step(setup: Setup, shape: tuple[int, ...], steps: int = 1, **to: Any) -> dict[str, Any]:
    u = setup.rand(*shape).to(**to)
    layer = tb.BeltramiDiffusion(steps=steps, ndim=u.ndim - 2, device=u.device)
    return _race(setup, partial(layer, u), {"copy": u.clone, "depthwise": _depthwise(u)})


def _training(setup: Setup, shape: tuple[int, ...]) -> dict[str, Any]:
    u, grad = setup.rand(*shape).requires_grad_(), setup.rand(*shape)
    layer = tb.BeltramiDiffusion(lam=0.1, ndim=u.ndim - 2, device=u.device)

    @torch.enable_grad()
    def both() -> Tensor:
        return torch.autograd.grad(layer(u), [u, *layer.parameters()], grad)[0]

    return _race(setup, both, {"forward": partial(layer, u), "copy": u.clone}, graph=False)


def _system(setup: Setup, dim: int) -> list[Tensor]:
    """cuSPARSE wants zeros in the two entries that lie outside the matrix."""
    lower, upper, rhs = (-setup.rand(setup.side, setup.side) for _ in range(3))
    lower.select(dim, 0).zero_()
    upper.select(dim, -1).zero_()
    return [lower, 1 - lower - upper, upper, rhs]


def _solve(setup: Setup, dim: int) -> dict[str, Any]:
    system = _system(setup, dim)
    return _race(setup, partial(tb.solve_tridiagonal, *system, dim), {"copy": system[3].clone})


def _beside_cusparse(setup: Setup, dim: int) -> dict[str, Any]:
    try:
        import cupy
        from cupy_backends.cuda.libs import cusparse
    except ImportError:
        raise Skipped("CuPy is not installed") from None
    system, n = _system(setup, dim), setup.side
    lower, diag, upper, x = (x.clone() for x in system)
    handle, addresses = cupy.cuda.Device(x.device.index).cusparse_handle, (lower, diag, upper, x)
    name = "sgtsv2StridedBatch" if dim == -1 else "sgtsvInterleavedBatch"
    before, after = ((n,), (n, n)) if dim == -1 else ((0, n), (n,))  # Algorithm 0 is Thomas's.
    arguments = handle, *before, *(x.data_ptr() for x in addresses), *after
    scratch = x.new_empty(getattr(cusparse, f"{name}_bufferSizeExt")(*arguments), dtype=torch.uint8)

    def theirs() -> Tensor:
        x.copy_(system[3])  # It solves in place, and Thomas's algorithm overwrites a band too.
        if dim != -1:
            upper.copy_(system[2])
        getattr(cusparse, name)(*arguments, scratch.data_ptr())
        return x

    ours = partial(tb.solve_tridiagonal, *system, dim)
    return relative_error([ours()], [theirs()], 1e-4) | _race(setup, ours, {"cuSPARSE": theirs})


def _picture(setup: Setup, side: int) -> Tensor:
    """Blocks of random colours, with noise."""
    blocks = F.interpolate(torch.rand(1, 3, 1 + side // 32, 1 + side // 32), (side, side))
    return (blocks + 0.05 * torch.randn(blocks.shape)).to(setup.device)


@torch.no_grad()
def _rre(setup: Setup, side: int) -> dict[str, Any]:
    u, layer = _picture(setup, side), tb.BeltramiDiffusion(10.0, 0.2, 10.0, device=setup.device)
    steady = tb.RRE(layer)
    layer.steps = steady.solve(u).steps
    peers = {"its steps alone": partial(layer, u), "copy": u.clone}
    return {"steps": layer.steps} | _race(setup, partial(steady, u), peers, graph=False)


def _upsampling(setup: Setup, make: Callable[..., Any], channels: int, side: int) -> dict[str, Any]:
    image, cells = _picture(setup, side), max(2, side // 16)
    coarse, layer = setup.rand(1, channels, cells, cells), make(device=setup.device)
    bilinear = partial(F.interpolate, coarse, (side, side), mode="bilinear")
    return _race(setup, partial(layer, coarse, image), {"bilinear": bilinear})


def _propagate(setup: Setup) -> dict[str, Any]:
    image, layer = _picture(setup, setup.side), tb.Propagate(device=setup.device)
    known = setup.rand(1, 1, setup.side, setup.side) < 0.05
    return _race(setup, partial(layer, image[:, :1], known, image), {"copy": image.clone})


def _fit(setup: Setup) -> dict[str, Any]:
    clean, updates = _picture(setup, max(4, setup.side // 4))[0].cpu(), max(1, setup.side // 50)
    noisy = clean + 0.1 * torch.randn_like(clean)
    layer = tb.BeltramiDiffusion(lam=0.1, steps=min(5, updates), device=setup.device)

    @torch.enable_grad()
    def fit() -> Tensor:
        tb.fit(layer, [clean], [noisy], steps=updates, progress=False)
        return layer.log_beta

    return {"updates": updates} | _race(setup, fit, {}, graph=False)


def _named(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def beside_kernels(setup: Setup) -> Iterator[Row]:
    shapes, half = [setup.scaled(*shape) for shape in SHAPES], max(4, setup.side // 2)
    for shape in shapes:
        yield Row(f"one step, {_named(shape)}", partial(_step, setup, shape))
    forms = {"": {}, ", bfloat16": {"dtype": torch.bfloat16}}
    forms[", channels last"] = {"memory_format": torch.channels_last}
    for shape in shapes[0], shapes[3]:
        for name, to in forms.items():
            yield Row(f"five steps, {_named(shape)}{name}", partial(_step, setup, shape, 5, **to))
        yield Row(f"five steps and backward, {_named(shape)}", partial(_training, setup, shape))
    for name, dim in ("rows", -1), ("columns", -2):
        yield Row(f"solve along {name}", partial(_solve, setup, dim))
        yield Row(f"solve along {name}, beside cuSPARSE", partial(_beside_cusparse, setup, dim))
    for side in setup.side, half:
        yield Row(f"RRE, 3×{side}²", partial(_rre, setup, side))
    for make, channels in (tb.FeatureUpsample, *setup.scaled(384)), (tb.GuidedUpsample, 1):
        name = f"{make.__name__}, {channels}×{half}²"
        yield Row(name, partial(_upsampling, setup, make, channels, half))
    yield Row(f"Propagate, {setup.side}²", partial(_propagate, setup))
    yield Row("fit", partial(_fit, setup))


@torch.no_grad()
def _beside_plain(setup: Setup, task: Callable[[str], Call], compiled: bool) -> dict[str, Any]:
    ours, plain = task("auto"), task("torch")
    if compiled:
        plain = torch.compile(plain, backend=setup.compiler)
    return relative_error([ours()], [plain()], 1e-3) | _race(setup, ours, {"PyTorch": plain})


def beside_plain_pytorch(setup: Setup) -> Iterator[Row]:
    """These come last, because compiling the plain solves is slow."""

    def step(backend: str) -> Call:
        layer = tb.BeltramiDiffusion(steps=1, backend=backend, device=setup.device)
        torch.manual_seed(0)
        return partial(layer, _picture(setup, setup.side))

    def solve(backend: str) -> Call:
        torch.manual_seed(0)
        return partial(tb.solve_tridiagonal, *_system(setup, -1), backend=backend)

    for compiled in False, True:
        for name, task in ("one step", step), ("solve along rows", solve):
            name += ", beside " + ("torch.compile" if compiled else "eager PyTorch")
            yield Row(name, partial(_beside_plain, setup, task, compiled))
