"""
Undersampled Fourier data
=========================

As in MRI, only 30 % of the rows of a complex picture's Fourier transform are measured. Ten unrolled
steps recover the rest. Each is a Beltrami step, which is the prior, and then a step towards the
data. Their twenty parameters are learned on three other pictures.
"""

import torch
from matplotlib import pyplot as plt
from skimage import data
from torch.fft import fft2, fftfreq, ifft2

import torch_beltrami as tb

torch.manual_seed(0)
arrays = data.coins(), data.moon(), data.astronaut()[..., 1], data.camera()
pictures = torch.stack([torch.from_numpy(x[40:296:2, 120:376:2]) / 255 for x in arrays])
scenes = torch.polar(pictures, torch.linspace(0, 2, 128).expand_as(pictures))
measured = ((fftfreq(128).abs() + 0.01) ** -2).multinomial(38)
rows = torch.zeros(128, 1).index_fill(0, measured, 1)

priors = torch.nn.ModuleList(tb.BeltramiDiffusion(steps=1) for _ in range(10))


def recover(spectrum: torch.Tensor) -> torch.Tensor:
    x = ifft2(spectrum)
    for prior in priors:  # The real and the imaginary part are two channels with common edges.
        x = torch.complex(*prior(torch.stack([x.real, x.imag], 1)).unbind(1))
        x = x + ifft2(spectrum - rows * fft2(x))
    return x


optimiser = torch.optim.Adam(priors.parameters(), lr=0.05)
for _ in range(60):
    optimiser.zero_grad()
    (recover(rows * fft2(scenes[:3])) - scenes[:3]).abs().square().mean().log().backward()
    optimiser.step()

spectrum = rows * fft2(truth := scenes[3:])
results = {"zero filling": ifft2(spectrum), "ten steps": recover(spectrum).detach()}
errors = {name: (x - truth).abs().square().mean() for name, x in results.items()}

panels = {f"{name}: {-10 * errors[name].log10():.1f} dB": x for name, x in results.items()}
_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (title, x) in zip(axes, (panels | {"truth": truth}).items(), strict=True):
    axis.imshow(x[0].abs(), cmap="gray", vmin=0, vmax=1)
    axis.set(title=title, xticks=[], yticks=[])
plt.show()
