"""Every way of sharing the work among threads gives the definition's result."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import close, rand, sampled
from tests.kernels.helpers import GPU, assert_agree

pytest.importorskip("triton", "3.4")


@pytest.fixture
def force(monkeypatch):
    """Makes each launch take a form with these values, of the fields that it has.

    A pass takes as many rows as it may, unless they are given.
    """
    from torch_beltrami._kernels.triton import launch

    def set_fields(groups=None, **fields):
        def cheapest(forms, cost):
            fitting = [x for x in forms if all(getattr(x, k, v) == v for k, v in fields.items())]
            return min(fitting, key=lambda x: (-getattr(x, "rows", 0), cost(x)))

        monkeypatch.setattr("torch_beltrami._kernels._plans", {})
        monkeypatch.setattr(launch, "cheapest", cheapest)
        if groups:
            monkeypatch.setattr(
                "torch_beltrami._kernels.triton.tiles.Systems.groups", lambda *_: groups
            )

    return set_fields


FORMS = {
    "tiles and groups": ((1, 5, 9, 10), {"length": 4, "chunks": 2, "looped": True, "groups": 2}),
    "tiles of one chunk": ((2, 2, 9, 13), {"length": 4, "chunks": 1, "looped": True, "rows": 1}),
    "several programs": ((1, 2, 11, 37), {"length": 8, "lanes": 1}),
    "lanes": ((2, 8, 5, 3), {"lanes": 4, "ragged": False, "groups": 8}),
    "ragged lanes": ((1, 11, 6, 5), {"lanes": 8, "rows": 2, "groups": 3}),
    "64-bit offsets": ((1, 3, 5, 6), {"wide": True, "length": 4}),
}


@pytest.mark.parametrize("name", sampled(FORMS, "tiles and groups"))
def test_a_step_and_its_gradients_agree_in_every_form(name, force):
    shape, fields = FORMS[name]
    force(**fields)
    assert_agree("triton", shape, torch.float64, name != "lanes", GPU)


@pytest.mark.first_case
@pytest.mark.parametrize("length", [9, 10, 12, 14, 16])
def test_chunks_of_every_length_agree(length, force):
    force(length=length, chunks=2, looped=True)
    u = torch.rand(1, 2, 2 * length + 3, 2 * length + 1, device=GPU)
    layers = (tb.BeltramiDiffusion(3.0, dt=5.0, steps=1, backend=b) for b in ("triton", "torch"))
    close(*(layer.to(GPU)(u) for layer in layers), 1e-5)


@pytest.mark.first_case
@pytest.mark.parametrize("dim", [-1, -2])
@pytest.mark.parametrize("row_sums", [False, True])
def test_the_solve_carries_across_tiles_and_ignores_the_corners(dim, row_sums, force):
    force(length=4, chunks=2, looped=True)
    lower, upper, rhs = (-rand(2, c, 19, 17).to(GPU) for c in (1, 1, 2))
    lower.select(dim, 0).fill_(torch.nan)
    upper.select(dim, -1).fill_(torch.nan)
    arguments = (lower, 2 + rand(2, 1, 19, 17).to(GPU), upper, rhs, dim, row_sums)
    close(*(torch.ops.torch_beltrami.solve(*arguments, b) for b in ("triton", "torch")))


def test_a_row_sum_that_cancels_the_next_entry_is_no_zero_pivot(force):
    """The transpose of a diffusion's matrix has such rows."""
    force(length=4, chunks=4)
    lower, sums, upper, rhs = -5 * torch.ones(16), torch.ones(16), -torch.ones(16), torch.rand(16)
    sums[4] = sums[8] = -1
    arguments = [x.to(GPU) for x in (lower, sums, upper, rhs)]
    close(
        *(torch.ops.torch_beltrami.solve(*arguments, -1, True, b) for b in ("triton", "torch")),
        1e-4,
    )


@pytest.mark.first_case
@pytest.mark.parametrize("dim", [-1, -2])
def test_a_system_that_is_not_finite_spoils_no_other(dim, force):
    force(length=4, chunks=2, looped=True)
    band, rhs = -torch.rand(17, 17, device=GPU), torch.rand(17, 17, device=GPU)
    band[5, 5] = rhs[9, 9] = torch.nan
    result = tb.solve_tridiagonal(band, 1 - 2 * band, band, rhs, dim, backend="triton")
    assert result.isnan().any(dim).nonzero().flatten().tolist() == [5, 9]


@pytest.mark.first_case
@pytest.mark.parametrize("dt", [1e6, 1e13, 1e30])
@pytest.mark.parametrize("shape", [(1, 1, 3, 3000), (1, 1, 1100, 3)])
def test_long_lines_keep_their_accuracy_at_a_huge_step(shape, dt):
    u = torch.rand(shape, device=GPU)
    fused, plain = (
        tb.NonlinearDiffusion(0.3, steps=1, scheme="lod", backend=b) for b in ("triton", "torch")
    )
    close(fused.to(GPU)(u, dt=dt).double(), plain.to(GPU)(u.double(), dt=dt), 1e-5)
