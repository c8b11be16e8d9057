"""Noisy 128³ phantoms against SimpleITK's curvature diffusion, and the memory that 256³ needs.

Every filter is tuned or learned on another phantom of the same kind.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product

import SimpleITK as sitk
import torch
from common import add_noise, in_new_process, parser, psnr, table, timed
from scipy import ndimage
from torch import Tensor, nn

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


def phantom(seed: int, blur: float, n: int = 128) -> Tensor:
    """Overlapping ellipsoids of different brightness, seen through a Gaussian of `blur` voxels."""
    generator = torch.Generator().manual_seed(seed)
    places = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, n)] * 3, indexing="ij"), -1)
    volume = torch.full((n, n, n), 0.2)
    for centre, radii, (level, _, _) in torch.rand(20, 3, 3, generator=generator):
        volume[((places - centre) / (0.08 + 0.25 * radii)).norm(dim=-1) < 1] = 0.2 + 0.6 * level
    return torch.from_numpy(ndimage.gaussian_filter(volume, blur))[None, None]


def itk(u: Tensor, conductance: float, steps: int) -> Tensor:
    image = sitk.GetImageFromArray(u[0, 0].numpy())
    result = sitk.CurvatureAnisotropicDiffusion(image, 1 / 16, conductance, 1, steps)
    return torch.from_numpy(sitk.GetArrayFromImage(result))[None, None]


def learned(layer: nn.Module, noisy: Tensor, clean: Tensor, updates: int = 250) -> nn.Module:
    optimiser = torch.optim.Adam(layer.parameters(), 0.08)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for corner in torch.randint(10, 98, (updates, 3)).tolist():
        patch = (..., *(slice(start, start + 20) for start in corner))
        optimiser.zero_grad()
        (layer(noisy[patch]) - clean[patch]).square().mean().backward()
        optimiser.step()
        schedule.step()
    layer.requires_grad_(False)(noisy)  # Loads the kernels.
    return layer


def rows(blur: float) -> Iterator[list[object]]:
    training, clean = phantom(1, blur), phantom(0, blur)
    trial, noisy = add_noise([training, clean], 0.1)
    middle = (..., *[slice(36, 92)] * 3)
    grid = product((1, 1.5, 2, 3, 4), (5, 10, 20, 40))
    best = max(grid, key=lambda settings: psnr(itk(trial[middle], *settings), training[middle]))
    options = {"steps": 10, "per_step": True, "ndim": 3}
    layers = [
        tb.BeltramiDiffusion(torch.logspace(0.6, 2, 10), 0.2, 1.0, **options),
        tb.NonlinearDiffusion(
            torch.logspace(-1, -1.8, 10), 1.0, diffusivity="exponential", **options
        ),
    ]
    runners = {f"SimpleITK {best}": partial(itk, noisy, *best)}
    runners |= {type(x).__name__: partial(learned(x, trial, training), noisy) for x in layers}
    for name, run in runners.items():
        result, seconds = timed(run)
        yield [blur, name, psnr(result, clean), seconds]


parser(__doc__).parse_args()
torch.manual_seed(0)
sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
table(["Blur of the edges", "Filter", "dB", "s"], (row for blur in (0, 1) for row in rows(blur)))
print(f"\n256³ needs {in_new_process(MEMORY)[0]:.1f} times its size, itself included.")
