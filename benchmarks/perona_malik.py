"""Perona–Malik diffusion of a 1024² grey image to time 50, against MedPy and SimpleITK."""

from functools import partial

import SimpleITK as sitk
import torch
from common import add_noise, parser, race, table, tensor
from medpy.filter.smoothing import anisotropic_diffusion
from skimage import data

import torch_beltrami as tb

TIME, CONTRAST = 50, 0.04

parser(__doc__).parse_args()
sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
(u,) = add_noise([tensor(data.retina()[200:1224, 200:1224, 1])], 0.05)
array = u[0, 0].numpy()


def ours(steps: int) -> torch.Tensor:
    options = {"diffusivity": "perona_malik", "learn": ()}
    return tb.NonlinearDiffusion(CONTRAST, TIME / steps, steps, **options)(u)


reference = ours(500)
for steps in range(1, 51):
    if (error := (ours(steps) - reference).norm() / reference.norm()) <= 0.02:
        break
print(f"{steps} steps come within {100 * error:.2f} % of 500 steps.")
image = sitk.GetImageFromArray(array)
times = race(
    {
        f"aos, Δt={TIME / steps:.3g}": partial(ours, steps),
        "MedPy, Δt=0.25": partial(anisotropic_diffusion, array, 4 * TIME, CONTRAST, 0.25, option=2),
        "SimpleITK, Δt=0.125": partial(
            sitk.GradientAnisotropicDiffusion, image, 0.125, 1, 1, 8 * TIME
        ),
    },
    repeats=1,
)
table(
    ["Filter", "ms", "× ours"], ([k, t, t / next(iter(times.values()))] for k, t in times.items())
)
