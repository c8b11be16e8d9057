"""A noisy 128³ phantom against SimpleITK's curvature diffusion, and the memory that 256³ needs."""

from functools import partial

import SimpleITK as sitk
import torch
from common import add_noise, in_new_process, parser, psnr, race, table
from torch import Tensor

import torch_beltrami as tb

MEMORY = """
import torch_beltrami as tb
layer = tb.BeltramiDiffusion(lam=0.1, ndim=3, learn=())
layer(torch.rand(1, 8, 8, 8))
before = peak()
u = torch.rand(1, 256, 256, 256)
layer(u)
print((peak() - before) / u.nbytes)
"""


def phantom(n: int, seed: int) -> Tensor:
    """Overlapping ellipsoids of different brightness."""
    generator = torch.Generator().manual_seed(seed)
    places = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, n)] * 3, indexing="ij"), -1)
    volume = torch.full((n, n, n), 0.2)
    for centre, radii, (level, _, _) in torch.rand(20, 3, 3, generator=generator):
        volume[((places - centre) / (0.08 + 0.25 * radii)).norm(dim=-1) < 1] = 0.2 + 0.6 * level
    return volume[None, None]


def itk(u: Tensor, conductance: float, steps: int) -> Tensor:
    image = sitk.GetImageFromArray(u[0, 0].numpy())
    result = sitk.CurvatureAnisotropicDiffusion(image, 1 / 16, conductance, 1, steps)
    return torch.from_numpy(sitk.GetArrayFromImage(result))[None, None]


def ours(u: Tensor, beta: float, dt: float, steps: int) -> Tensor:
    return tb.BeltramiDiffusion(beta, 0, dt, steps, ndim=3, learn=())(u)


parser(__doc__).parse_args()
sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
small, clean = phantom(48, seed=1), phantom(128, seed=0)
trial, noisy = add_noise([small, clean], 0.1)

# Each side's settings are its best on another, smaller phantom.
grids = {
    itk: [(conductance, steps) for conductance in (0.5, 1, 2, 4) for steps in (5, 10, 20, 40)],
    ours: [(b, dt, steps) for b in (30, 100) for dt in (1, 2, 4, 8) for steps in (5, 10, 20, 40)],
}
runners = {}
for function, grid in grids.items():
    best = max(grid, key=lambda settings, f=function: psnr(f(trial, *settings), small))
    runners[f"{function.__name__}{best}"] = partial(function, noisy, *best)
times = race(runners, repeats=1)
table(["Filter", "dB", "ms"], ([k, psnr(run(), clean), times[k]] for k, run in runners.items()))
print(f"\n256³ needs {in_new_process(MEMORY)[0]:.1f} times its size, itself included.")
