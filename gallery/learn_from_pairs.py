"""
Learning from pairs
===================

`tb.fit` learns from long and short exposures. The short ones here have photon noise, another white
balance and an offset. A plain layer has one β for the whole picture. In `tb.AdaptiveBeltrami` the
parameters follow the noise nearby.
"""

import numpy as np
from matplotlib import pyplot as plt
from skimage import data

import torch_beltrami as tb

rng = np.random.default_rng(0)
photographs = data.chelsea(), data.coffee(), data.rocket(), data.immunohistochemistry()
long = [x[y : y + 128, 150:406] / 255 for x in photographs for y in (30, 160)]


def short_exposure(scene: np.ndarray) -> np.ndarray:
    return (100 + rng.poisson(scene * [40, 80, 50])).astype(np.uint16)


short = [short_exposure(x) for x in long]
models = {"layer": tb.BeltramiDiffusion(beta=10.0, lam=0.1), "adaptive": tb.AdaptiveBeltrami()}
results = {
    name: tb.fit(x, long, short, steps=200, checkpoint_every=20) for name, x in models.items()
}

# %%
# `result.model` turns a new short exposure into a long one.

truth = data.astronaut()[40:232, 130:322] / 255
new = short_exposure(truth)
images = {"noisy": (new - 100.0) / [40, 80, 50]}
images |= {name: tb.denoise(new, model=result.model) for name, result in results.items()}
errors = {name: np.mean((x.clip(0, 1) - truth) ** 2) for name, x in images.items()}

_, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, (name, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image.clip(0, 1))
    axis.set(title=f"{name}: {-10 * np.log10(errors[name]):.1f} dB", xticks=[], yticks=[])
plt.show()

# %%
# `result.history` holds the scores on the validation images, and `result.baselines` those of the
# best Gaussian blur and of the pretrained `tb.denoise`.

_, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
for name, result in results.items():
    axis.plot([x.update for x in result.history], [x.score for x in result.history], label=name)
for (name, score), style in zip(result.baselines.items(), (":", "--"), strict=True):
    axis.axhline(score, color="grey", linestyle=style, label=name)
axis.set(xlabel="update", ylabel="validation PSNR in dB")
axis.legend()
plt.show()
