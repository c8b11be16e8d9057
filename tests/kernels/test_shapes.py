"""An operator takes a shape by its kernel or by its definition, or says which tensor is wrong."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close
from torch_beltrami import _kernels
from torch_beltrami._kernels.numba.step2d import channels_last, many_images, plans, small_maps
from torch_beltrami._kernels.pytorch.fused import Fused
from torch_beltrami._released.operators import CURRENT

SHAPE = 2, 3, 6, 20
OPTIONS = {"spacing": (1.0, 1.0), "scheme": "lod", "stencil": "central", "eps": 0.0, "power": 1}
OPTIONS |= {"diffusivity": "you", "presmooth": 0.0, "radii": (0, 0), "axis": -1, "tiny": 0.1}
OPTIONS |= {"model": "tv", "constants": (1.0, 0.1, 0.1), "reach": 1, "periodic": ()}
SLOTS = [
    (name, argument)
    for name, operator in CURRENT.items()
    if isinstance(operator, Fused)
    for argument in operator.names[1 : operator.count]
    if argument != "through"
]


def call(name, backend, argument, shape):
    operator, generator = CURRENT[name], torch.Generator().manual_seed(0)
    roles = dict(zip(operator.names, operator._roles, strict=False))
    sizes = {x: (2, role.channels or 3, *SHAPE[2:]) for x, role in roles.items()}
    given = {
        x: 0.5 + torch.rand(n, generator=generator) for x, n in (sizes | {argument: shape}).items()
    }
    given |= {"mask": given["mask"].sign() if argument == "mask" else None, "through": None}
    given |= OPTIONS | {"backend": backend}
    return operator.registered(**{x: given[x] for x in operator.names if x in given})


@pytest.mark.parametrize(("name", "argument"), SLOTS)
@pytest.mark.parametrize("shape", [(2, 1, 3, 10), (3, 1, 6, 20), (2, 1, 6, 21), (1, 2, 1, 6, 20)])
def test_a_tensor_of_another_size_is_named(name, argument, shape):
    with pytest.raises(ValueError, match=f"^{argument} must broadcast to"):
        call(name, "numba", argument, shape)


@pytest.mark.parametrize(
    ("name", "argument", "shape"),
    [
        ("beltrami_step", "lam", SHAPE),
        ("beltrami_step", "dt", (20,)),
        ("beltrami_step", "target", (1, 3, 6, 20)),
        ("beltrami_step", "target", (2, 1, 1, 1)),
        ("beltrami_step", "guide", (1, 2, 6, 20)),
        ("perona_malik_step", "dt", SHAPE),
        ("nonflat_step", "noisy", (2, 1, 6, 20)),
        ("relaxation", "across", SHAPE),
        ("conduction", "down", (1, 1, 6, 20)),
    ],
)
def test_a_shape_that_only_broadcasts_gives_the_definitions_result(name, argument, shape):
    close(*(call(name, backend, argument, shape) for backend in ("numba", "torch")), 1e-6)


@pytest.mark.parametrize(
    ("variant", "function", "shape", "last"),
    [
        (channels_last, "plan", (2, 16, 6, 7), True),
        (small_maps, "stage", (2, 16, 6, 7), False),
        (many_images, "stage", (64, 3, 6, 7), False),
        (plans, "_Solver", (1, 3, 6, 7), False),
    ],
)
def test_each_hand_written_variant_is_chosen_for_its_case(
    variant, function, shape, last, monkeypatch
):
    made, original = [], getattr(variant, function)
    monkeypatch.setattr(_kernels, "_plans", {})
    monkeypatch.setattr(variant, function, lambda *args: made.append(1) or original(*args))
    u = torch.rand(shape).to(memory_format=torch.channels_last if last else torch.contiguous_format)
    close(tb.BeltramiDiffusion()(u), tb.BeltramiDiffusion(backend="torch")(u), 1e-4)
    assert made


@pytest.mark.parametrize("name", _kernels.load("numba").PLANNERS)
def test_each_other_hand_written_kernel_serves_a_layer(name, monkeypatch):
    planners, served = _kernels.load("numba").PLANNERS, []
    monkeypatch.setattr(_kernels, "_plans", {})
    monkeypatch.setitem(
        planners, name, lambda *x, f=planners[name]: served.append(f(*x)) or served[-1]
    )
    u = torch.rand(1, 16, 6, 8)
    tb.RRE(tb.BeltramiDiffusion(lam=0.1, normalize=True))(u).sum().backward()
    tb.GuidedUpsample(steps=1)(u[..., :3, :4], u)
    assert served and all(served)
