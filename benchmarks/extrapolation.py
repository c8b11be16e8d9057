"""Residual against time with and without RRE (Fig. 7 of Rosman et al.), and RRE's worst case."""

import time
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import torch
from common import add_noise, load, parser, table
from matplotlib import pyplot as plt
from torch import Tensor

import torch_beltrami as tb

BETA, LAM = 500**0.5, 0.05
LIMIT = 1 / (4 + LAM)  # The explicit scheme's largest stable step.
CASES = [("explicit", 0.01), ("explicit", LIMIT), ("lod", 1.0), ("douglas", 20.0)]
CASES += [("implicit", 100.0)]


def solve(layer: tb.BeltramiDiffusion, u: Tensor, method: str) -> tuple[tb.Solution, list[float]]:
    """The solution, and the time at each call."""
    layer.step(u)
    start, times = time.perf_counter(), []

    def step(x: Tensor) -> Tensor:
        result = layer.step(x, u)
        times.append(time.perf_counter() - start)
        return result

    return tb.fixed_point(step, u, method=method, max_steps=50_000), times


def curves(u: Tensor) -> Iterator[list[object]]:
    for colour, (scheme, dt) in enumerate(CASES):
        row: list[object] = [scheme, f"{dt:.3g}"]
        for method, style in (("plain", "--"), ("rre", "-")):
            solution, times = solve(tb.BeltramiDiffusion(BETA, LAM, dt, scheme=scheme), u, method)
            label = f"{scheme}, Δt={dt:.3g}" + (", RRE" if method == "rre" else "")
            residuals = solution.residuals[:, 0] / solution.residuals[0, 0]
            plt.loglog(times, residuals, style, color=f"C{colour}", label=label)
            row += [solution.steps, times[-1]]
        yield row


def calls(layer: tb.BeltramiDiffusion, images: Tensor, method: str) -> Tensor:
    """For each image, or infinity if it does not settle. A stopped image repeats its residual."""
    step = partial(layer.step, observed=images)
    solution = tb.fixed_point(
        step, images, method=method, max_steps=round(2000 + 2000 / layer.dt.item())
    )
    count = (solution.residuals != solution.residuals[-1]).sum(0) + 1.0
    return count.where(solution.converged, torch.inf)


def grid(images: Tensor) -> Iterator[list[object]]:
    cases = [("explicit", 0.1), ("explicit", 0.2), *product(["douglas"], [1, 5, 20])]
    for scheme, dt in [*cases, ("implicit", 100)]:
        layers = [
            tb.BeltramiDiffusion(beta, lam, dt, scheme=scheme)
            for beta, lam in product([10, BETA, 50], [0.05, 0.5])
        ]
        ratios = torch.cat([calls(x, images, "rre") / calls(x, images, "plain") for x in layers])
        yield [scheme, dt, *(x.item() for x in (ratios.min(), ratios.median(), ratios.max()))]


options = parser(__doc__, data=True)
options.add_argument("--picture", type=Path, default="extrapolation.png")
args = options.parse_args()
torch.set_grad_enabled(False)
noisy = add_noise(load(args.data / "cbsd68"), 25 / 255)
plt.figure(figsize=(7, 4), layout="constrained")
crop = noisy[0][..., 32:288, 32:288].double()
table(["Scheme", "Δt", "Calls", "s", "Calls with RRE", "s with RRE"], curves(crop), ".3f")
plt.gca().set(xlabel="seconds", ylabel="relative residual")
plt.legend(fontsize=8)
plt.savefig(args.picture)
crops = torch.cat([x[..., 128:176, 128:176] for x in noisy[::9]]).double()
table(["Scheme", "Δt", "RRE / plain calls: least", "median", "most"], grid(crops))
