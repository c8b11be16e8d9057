"""The area as a smoothness loss."""

import pytest
import torch
from torch.autograd import gradcheck

from tests.helpers import close, rand
from torch_beltrami.functional import beltrami_area


def test_a_jump_costs_less_at_an_edge_of_the_guide_and_a_constant_nothing():
    edge = (torch.arange(16) > 7).float().expand(1, 12, 16)
    field, flat = 3 * edge.expand(2, -1, -1), torch.ones(2, 12, 16)
    aligned, elsewhere, alone = (
        beltrami_area(field, 1.0, guide=z, excess=True)
        for z in (edge, edge.flip(2).cummin(2)[0].roll(4, 2), None)
    )
    assert aligned < 0.02 * alone and elsewhere == pytest.approx(alone)
    assert beltrami_area(flat, 1.0, guide=edge, excess=True) == 0
    assert beltrami_area(flat, 1.0, guide=edge) == 12 * 16


@pytest.mark.parametrize("size", [(9,), (5, 6), (3, 4, 5)])
@pytest.mark.parametrize("scale", [1e-6, 0.7, 1e4])
def test_the_excess_is_precise_in_float32(size, scale):
    u, guide, options = scale * rand(2, 3, *size), 0.05 * rand(2, 1, *size), {"ndim": len(size)}
    slopes = [
        torch.gradient(
            torch.cat([x, x.flip(q)], q).tile([3 if a == q else 1 for a in range(x.ndim)]), dim=q
        )[0].narrow(q, 2 * x.shape[q], x.shape[q])
        for x in (u, 30 * guide)
        for q in range(2, u.ndim)
    ]
    own, base = (
        torch.einsum("qnc...,rnc...->n...qr", x, x)
        for x in map(torch.stack, (slopes[: len(size)], slopes[len(size) :]))
    )
    values = torch.linalg.eigvals(torch.linalg.solve(base + torch.eye(len(size)), own)).real
    exact = (values.log1p().sum(-1) / 2).expm1().flatten(1).mean(1)
    found = beltrami_area(
        u.float(), 1.0, guide=guide.float(), excess=True, stencil="central", **options
    )
    close(found / exact, torch.ones(2, dtype=exact.dtype), 1e-3)


@pytest.mark.parametrize("excess", [False, True])
def test_a_padded_field_has_the_loss_that_it_has_alone(excess):
    u, guide = rand(1, 2, 6, 7, grad=True), rand(1, 3, 6, 7, grad=True)

    def padded(u, guide):
        u, guide = (torch.nn.functional.pad(x, (0, 3), value=torch.nan) for x in (u, guide))
        return beltrami_area(u, 2.0, guide=guide, mask=u[:, :1].isfinite(), excess=excess)

    close(padded(u, guide), beltrami_area(u, 2.0, guide=guide, excess=excess))
    assert gradcheck(padded, [u, guide], fast_mode=True)
