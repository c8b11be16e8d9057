"""3072 tridiagonal systems of 1024, each with its own matrix, against a loop over LAPACK."""

from collections.abc import Iterator
from functools import partial

import torch
from common import parser, race, table
from scipy.linalg import get_lapack_funcs

import torch_beltrami as tb


def rows(dtype: torch.dtype) -> Iterator[list[object]]:
    lower, diag, upper, rhs = torch.rand(4, 3072, 1024, dtype=dtype).unbind()
    system = (-lower, 2 + diag, -upper, rhs)
    turned, arrays = [x.T.contiguous() for x in system], [x.numpy() for x in system]
    gtsv = get_lapack_funcs("gtsv", arrays)
    # LAPACK gets contiguous systems in both cases.
    runners = {
        "gtsv": lambda: [gtsv(a[1:], b, c[:-1], d)[3] for a, b, c, d in zip(*arrays, strict=True)],
        "last": partial(tb.solve_tridiagonal, *system),
        "first": partial(tb.solve_tridiagonal, *turned, 0),
    }
    torch.testing.assert_close(runners["last"]()[-1].numpy(), runners["gtsv"]()[-1])
    times = race(runners)
    for axis in ("last", "first"):
        yield [dtype, axis, times[axis], times["gtsv"], times["gtsv"] / times[axis]]


parser(__doc__).parse_args()
table(
    ["Type", "Axis", "Ours, ms", "gtsv, ms", "Speed-up"],
    [*rows(torch.float32), *rows(torch.float64)],
)
