from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck

import torch_beltrami as tb
from tests.helpers import close, rand
from torch_beltrami import _kernels
from torch_beltrami._tridiagonal.operator import solve as general_solve


def system(matrix, rhs=None):
    return rand(*matrix) - 0.5, rand(*matrix) + 1.5, rand(*matrix) - 0.5, rand(*(rhs or matrix))


def dense_solve(lower, diag, upper, rhs, dim=-1, solve=torch.linalg.solve):
    a, b, c, d = (x.movedim(dim, -1) for x in torch.broadcast_tensors(lower, diag, upper, rhs))
    matrix = a[..., 1:].diag_embed(-1) + b.diag_embed() + c[..., :-1].diag_embed(1)
    return solve(matrix, d[..., None])[..., 0].movedim(-1, dim)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 16, 33])
@pytest.mark.parametrize("dim", [0, 1, -1])
def test_equals_a_dense_solve(n, dim, backend):
    shape = [19, 3, 11]
    shape[dim] = n
    inputs = system(shape)
    close(tb.solve_tridiagonal(*inputs, dim, backend=backend), dense_solve(*inputs, dim))


@given(st.data(), st.sampled_from(["torch", "numba"]))
def test_any_broadcast_equals_a_dense_solve(data, backend):
    shape = data.draw(st.lists(st.sampled_from([1, 2, 3, 9, 18]), min_size=1, max_size=4))
    dim = data.draw(st.integers(-len(shape), len(shape) - 1))
    shapes = [[data.draw(st.sampled_from([1, n])) for n in shape] for _ in range(4)]
    inputs = [system(own)[i] for i, own in enumerate(shapes)]
    close(tb.solve_tridiagonal(*inputs, dim, backend=backend), dense_solve(*inputs, dim))


@pytest.mark.parametrize("count", [2, 16, 37])
def test_one_matrix_serves_many_right_hand_sides(count, backend):
    inputs = system((12,), (count, 12))
    close(tb.solve_tridiagonal(*inputs, backend=backend), dense_solve(*inputs))


def test_strided_inputs_are_read_and_left_alone(backend):
    inputs = [x[::2, 1::3].T for x in system((20, 40))]
    copies = [x.clone() for x in inputs]
    close(tb.solve_tridiagonal(*inputs, backend=backend), dense_solve(*copies))
    close(inputs, copies, 0)


@pytest.mark.parametrize("dim", [0, 1])
def test_the_unused_corners_may_hold_anything(dim, backend):
    inputs = system((10, 10))
    expected = dense_solve(*inputs, dim)
    inputs[0].select(dim, 0).fill_(torch.nan)
    inputs[2].select(dim, -1).fill_(torch.inf)
    result = tb.solve_tridiagonal(*(x.requires_grad_() for x in inputs), dim, backend=backend)
    close(result, expected)
    assert all(g.isfinite().all() for g in torch.autograd.grad(result.sum(), inputs))


@pytest.mark.first_case
@pytest.mark.parametrize("n", [1, 4])
def test_derivatives_of_first_and_second_order_are_right(n, backend):
    inputs = [x.requires_grad_() for x in system((1, n, 2), (2, n, 2))]

    def solve(*args):
        return tb.solve_tridiagonal(*args, 1, backend=backend)

    assert gradcheck(solve, inputs, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(solve, inputs, check_fwd_over_rev=True)


def test_backward_keeps_only_the_bands_and_the_solution(backend):
    inputs, saved = [x.requires_grad_() for x in system((3, 64))], []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        tb.solve_tridiagonal(*inputs, backend=backend)
    assert len(saved) == 4


def test_function_transforms_agree_with_the_dense_solve():
    lower, diag, upper, rhs = system((5,), (3, 5))
    results = []
    # Nested forward mode through torch.linalg.solve is itself wrong.
    for solve in (tb.solve_tridiagonal, partial(dense_solve, solve=lambda a, b: a.inverse() @ b)):

        def energy(d, solve=solve):
            return solve(lower, d, upper, rhs).square().sum()

        many = torch.stack([diag, diag + 1])
        jacfwd = torch.func.jacfwd
        results.append([torch.vmap(torch.func.grad(energy))(many), jacfwd(jacfwd(energy))(diag)])
    close(*results)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_are_solved_in_float32(dtype):
    inputs = [x.to(dtype) for x in system((4, 30))]
    expected = tb.solve_tridiagonal(*(x.float() for x in inputs)).to(dtype)
    close(tb.solve_tridiagonal(*inputs), expected, 0)


def test_an_empty_batch_gives_an_empty_result(backend):
    assert tb.solve_tridiagonal(*system((0, 4)), backend=backend).shape == (0, 4)


def test_bad_arguments_are_named():
    lower, diag, upper, rhs = system((4,))
    with pytest.raises(ValueError, match=r"broadcast.*upper \(3,\)"):
        tb.solve_tridiagonal(lower, diag, upper[1:], rhs)
    with pytest.raises(ValueError, match="dim.*got 1"):
        tb.solve_tridiagonal(lower, diag, upper, rhs, 1)
    with pytest.raises(TypeError, match="rhs.*int64"):
        tb.solve_tridiagonal(lower, diag, upper, rhs.long())
    with pytest.raises(ValueError, match="backend.*'cuda'"):
        tb.solve_tridiagonal(lower, diag, upper, rhs, backend="cuda")


def ring_solve(lower, diag, upper, rhs, dim=-1, periodic=True):
    a, b, c, d = (x.movedim(dim, -1) for x in torch.broadcast_tensors(lower, diag, upper, rhs))
    if not periodic:
        return dense_solve(lower, diag, upper, rhs, dim)
    matrix = a.diag_embed().roll(-1, -1) + b.diag_embed() + c.diag_embed().roll(1, -1)
    return torch.linalg.solve(matrix, d[..., None])[..., 0].movedim(-1, dim)


def general_system(shapes, dtype, pivot):
    """With `pivot`, nothing makes it dominant."""
    lower, diag, upper, rhs = (torch.randn(shape, dtype=dtype) for shape in shapes)
    return lower, diag + (0 if pivot else 9), upper, rhs


kinds = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
options = pytest.mark.parametrize(
    ("periodic", "pivot"), [(False, False), (True, False), (False, True), (True, True)]
)


@pytest.mark.first_case
@kinds
@options
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 33])
def test_general_systems_equal_a_dense_solve(n, periodic, pivot, dtype, backend):
    inputs = general_system([(5, n, 1), (1, n, 2), (n, 1), (5, n, 2)], dtype, pivot)
    copies = [x.clone() for x in inputs]
    result = tb.solve_tridiagonal(*inputs, 1, periodic=periodic, pivot=pivot, backend=backend)
    close(result, ring_solve(*copies, 1, periodic), 1e-9)
    close(list(inputs), copies, 0)


@pytest.mark.first_case
@kinds
@options
@pytest.mark.parametrize("n", [1, 2, 4])
def test_general_systems_have_right_derivatives(n, periodic, pivot, dtype, backend):
    inputs = [x.requires_grad_() for x in general_system([(n,)] * 3 + [(2, n)], dtype, pivot)]
    solve = partial(tb.solve_tridiagonal, periodic=periodic, pivot=pivot, backend=backend)
    assert gradcheck(solve, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize(("n", "periodic"), [(4, False), (6, True), (7, True)])
@pytest.mark.parametrize("small", [0.0, 1e-8])
def test_pivoting_survives_a_vanishing_diagonal(n, periodic, small, backend):
    """In the ring of six, the first five unknowns alone form a singular system."""
    one, rhs = torch.ones(n), torch.arange(1.0, n + 1)
    result = tb.solve_tridiagonal(
        one, small * one, one, rhs, periodic=periodic, pivot=True, backend=backend
    )
    close(result, ring_solve(one, small * one, one, rhs, periodic=periodic), 1e-5)


@kinds
@options
def test_a_singular_system_spoils_only_itself(periodic, pivot, dtype, backend):
    inputs = general_system([(7, 6)] * 4, dtype, pivot)
    expected = ring_solve(*inputs, periodic=periodic)
    for band in inputs[:3]:
        band[2, 3] = 0
    result = tb.solve_tridiagonal(*inputs, periodic=periodic, pivot=pivot, backend=backend)
    assert not result[2].isfinite().all()
    close(result[torch.arange(7) != 2], expected[torch.arange(7) != 2], 1e-9)


def test_a_real_matrix_takes_a_complex_right_hand_side():
    lower, diag, upper, rhs = (x.float() for x in system((9,)))
    expected = (1 + 2j) * tb.solve_tridiagonal(lower, diag, upper, rhs)
    close(tb.solve_tridiagonal(lower, diag, upper, (1 + 2j) * rhs), expected, 1e-6)


@pytest.mark.parametrize("n", [1, 2, 3, 40])
@pytest.mark.parametrize("scale", [1, 1e12, 1e30])
def test_a_ring_with_unit_row_sums_keeps_the_mean_at_any_scale(n, scale, backend):
    faces, rhs = scale * (0.1 + torch.rand(2, 1, n)), torch.rand(2, 3, n)
    bands = -faces.roll(1, -1), torch.ones_like(faces), -faces
    x = general_solve(*bands, rhs, -1, True, backend, True, False)
    lower, _, upper = (band.double() for band in bands)
    exact = (
        ring_solve(lower, 1 - lower - upper, upper, rhs.double())
        if scale == 1
        else rhs.mean(-1, True)
    )
    close(x, exact.float().expand_as(x), 1e-5)


def test_a_ring_that_needs_no_pivoting_takes_the_fast_kernel(monkeypatch):
    monkeypatch.setattr(_kernels, "_plans", {})
    monkeypatch.setitem(_kernels.load("numba").KERNELS, "pivoted", None)
    # This matrix is only weakly dominant, and singular if its corners move to the diagonal.
    lower, diag, upper = torch.tensor([[-1.0, 1, 1, 1], [2, 2, 2, 2], [1, 1, 1, -1]])
    close(
        tb.solve_tridiagonal(lower, diag, upper, diag, periodic=True),
        ring_solve(lower, diag, upper, diag),
        1e-6,
    )
    assert [key[0] for key in _kernels._plans] == ["solve"]


@pytest.mark.filterwarnings("error")
def test_bands_that_lie_across_the_systems_draw_a_warning():
    band, rhs = torch.rand(6), torch.rand(6, 6)
    with pytest.warns(UserWarning, match=r"lower\[:, None\]"):
        across = tb.solve_tridiagonal(band, 3 + band, band, rhs, 0)
    close(across, tb.solve_tridiagonal(band[None], 3 + band[None], band[None], rhs, 0))
    tb.solve_tridiagonal(band[:4], 3 + band[:4], band[:4], rhs[:, :4], 0)
