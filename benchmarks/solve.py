"""3072 tridiagonal systems of 1024, each with its own matrix, against a loop over LAPACK."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from common import parser, race, table
from scipy.linalg import get_lapack_funcs

import torch_beltrami as tb


def lapack(arrays: list[np.ndarray], periodic: bool) -> Callable[[], list[np.ndarray]]:
    """`gtsv` always pivots. SciPy has no periodic solver, so that is Sherman and Morrison's."""
    gtsv = get_lapack_funcs("gtsv", arrays)

    def ring(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
        both, diag, gamma = np.zeros((2, len(d)), d.dtype), b.copy(), -b[0]
        both[0], both[1, 0], both[1, -1] = d, gamma, c[-1]
        diag[0], diag[-1] = b[0] - gamma, b[-1] - a[0] * c[-1] / gamma
        y, z = gtsv(a[1:], diag, c[:-1], both.T)[3].T
        return y - z * ((y[0] + a[0] / gamma * y[-1]) / (1 + z[0] + a[0] / gamma * z[-1]))

    one = ring if periodic else lambda a, b, c, d: gtsv(a[1:], b, c[:-1], d)[3]
    return lambda: [one(*system) for system in zip(*arrays, strict=True)]


def rows(dtype: torch.dtype, **options: bool) -> Iterator[list[object]]:
    lower, diag, upper, rhs = torch.rand(4, 3072, 1024, dtype=dtype).unbind()
    system = (-lower, diag + (0.5 if options == {"pivot": True} else 3), -upper, rhs)
    # LAPACK gets contiguous systems in both cases.
    runners = {
        "peer": lapack([x.numpy() for x in system], options.get("periodic", False)),
        "last": partial(tb.solve_tridiagonal, *system, **options),
        "first": partial(tb.solve_tridiagonal, *(x.T.contiguous() for x in system), 0, **options),
    }
    ours, theirs = runners["last"]()[-1].numpy(), runners["peer"]()[-1]
    assert abs(ours - theirs).max() < 1e-2 * abs(theirs).max()
    peer, last, first = race(runners, 12).values()
    yield [
        f"{dtype}"[6:],
        ", ".join(options) or "plain",
        peer,
        last,
        peer / last,
        first,
        peer / first,
    ]


parser(__doc__).parse_args()
cases = [rows(dtype) for dtype in (torch.float32, torch.float64, torch.complex128)]
cases += [rows(torch.float64, **{name: True}) for name in ("periodic", "pivot")]
cases += [rows(torch.float64, periodic=True, pivot=True)]
header = ["Type", "Solve", "SciPy, ms", "Last axis, ms", "Speed-up", "First axis, ms", "Speed-up"]
table(header, (row for case in cases for row in case), ".1f")
