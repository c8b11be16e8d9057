"""`fused` joins plain PyTorch operations into passes, and gives what they give one by one."""

import pytest
import torch

from tests.helpers import close, sampled
from torch_beltrami import _kernels
from torch_beltrami._equations.cells import Cells
from torch_beltrami._equations.conduction import conduct
from torch_beltrami._grid import Grid
from torch_beltrami._kernels.pytorch import modes
from torch_beltrami._kernels.tracing.operations import ARITHMETIC, TESTS

pytest.importorskip("triton", "3.4")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@torch.no_grad()
def agrees(function, *tensors):
    found = _kernels.fused(function, *(x.to(DEVICE) for x in tensors), backend="triton")
    torch.testing.assert_close([x.cpu() for x in found], function(*tensors), equal_nan=True)


def every_operation(a, b):
    tests = [a < b, a > b, a <= b, a >= b, a == b, a != b, a.isfinite()]
    tests += [tests[0] & tests[6], tests[0] | tests[6], ~tests[2]]
    signed = [a.add(b, alpha=3), a - b, 2 - a, a * b, a / b, 3 / a, -a, a.addcmul(a, b), a.abs()]
    powers = [a.square(), a.sqrt(), a.rsqrt(), a.log(), a.abs() ** 0.3, a**2, a**0.5]
    chosen = [a.clamp(0, 1), a.where(tests[0], 7), a.masked_fill(tests[1], 5)]
    return tests + signed + powers + chosen + [torch.where(tests[0], b, a)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # The interpreter computes with NumPy.
def test_each_operation_treats_special_values_as_pytorch_does(launches, monkeypatch):
    used = set()
    for table in TESTS, ARITHMETIC:
        for name, rule in table.items():
            monkeypatch.setitem(
                table, name, lambda *a, n=name, f=rule, **k: used.add(n) or f(*a, **k)
            )
    values = torch.tensor([0, 1, -1.5, 0.25, 1e30, torch.inf, -torch.inf, torch.nan])
    agrees(every_operation, values.view(1, 1, 8, 1), values.view(1, 1, 1, 8))
    assert used == {*TESTS, *ARITHMETIC}
    assert len(launches) == 3  # For the column, the row, and both.


def over_cells(x, coarse):
    cells = Cells(x, coarse.shape[2:], None)
    change = conduct(
        cells.spread(coarse), [x[:, :1]] * (x.ndim - 2), Grid([1.0] * (x.ndim - 2)), "auto"
    )
    return [
        cells.means(x * change),
        (x - cells.spread(coarse)).mean(tuple(range(2, x.ndim)), keepdim=True),
    ]


SHAPES = [
    ((2, 3, 7, 9), (3, 4)),
    ((1, 2, 300), (2,)),
    ((2, 1, 3, 4, 5), (2, 4, 1)),
    ((1, 37, 2, 3), (1, 1)),
]


@pytest.mark.parametrize("sizes", sampled(SHAPES, SHAPES[0]))
def test_cells_and_sums_of_any_size(sizes, launches):
    agrees(over_cells, torch.rand(sizes[0]), torch.rand(*sizes[0][:2], *sizes[1]))
    assert len(launches) == 3 + (max(sizes[1]) > 1)  # A pass on each grid, and the cells' sums.


def test_a_stencil_on_a_coarse_grid_is_not_taken_on_the_fine_one(launches):
    def function(x, coarse):
        return [
            x
            + Cells(x, coarse.shape[2:], None).spread(
                conduct(coarse, [coarse] * 2, Grid([1.0] * 2), "auto")
            )
        ]

    agrees(function, torch.rand(1, 2, 6, 7), torch.rand(1, 1, 3, 3))
    assert len(launches) == 2


def test_a_program_serves_other_strides_and_keeps_no_values(launches):
    def function(x):
        return [(x - x.sum(1, keepdim=True)) * torch.arange(5, device=x.device).to(x)]

    whole = torch.rand(2, 4, 5, 5)
    for x in (
        whole[:, :3].contiguous(),
        whole[:, 1:],
        whole[:, :3].mT,
        whole[:1, :3].expand(2, -1, -1, -1),
    ):
        agrees(function, x)
    assert len(launches) == 4


@torch.no_grad()
def test_the_constants_of_a_captured_call_outlive_the_cache(launches, monkeypatch):
    def function(x):
        return x * torch.arange(3, device=x.device).to(x)

    x = torch.ones(1, 1, 3, device=DEVICE)
    monkeypatch.setattr(_kernels, "_captured", set())
    with monkeypatch.context() as capture:
        capture.setattr(modes, "is_capturing", lambda _: True)
        close(_kernels.fused(function, x, backend="triton"), function(x))
    assert not launches  # A capture cannot upload constants.
    _kernels.fused(function, x, backend="triton")
    assert not _kernels._captured
    monkeypatch.setattr(modes, "is_capturing", lambda _: True)
    _kernels.fused(function, x, backend="triton")
    assert len(launches) == 2 and len(_kernels._captured) == 1
