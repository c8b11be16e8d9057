"""
Upsampled features
==================

A backbone gives one feature vector for each cell of 16×16 pixels or so. `tb.FeatureUpsample` gives
one for each pixel, with no training.

To need no download, we make up the features. Each coin has a random vector, and a cell has the mean
of its pixels' vectors. So the right answer is known too. A backbone's features go in the same way.
"""

import torch
from matplotlib import pyplot as plt
from scipy import ndimage
from skimage import data
from torch.nn import functional as F

import torch_beltrami as tb

torch.manual_seed(0)
picture = data.coins()[16:288, 16:368] / 255
coins = ndimage.binary_fill_holes(picture - ndimage.gaussian_filter(picture, 30) > 0.03)
labels, count = ndimage.label(ndimage.binary_opening(coins, iterations=3))
truth = torch.rand(count + 1, 64)[torch.from_numpy(labels)].permute(2, 0, 1)[None]
image, features = torch.from_numpy(picture).float()[None, None], F.avg_pool2d(truth, 16)

maps = {
    "the cells": F.interpolate(features, picture.shape),
    "bicubic": F.interpolate(features, picture.shape, mode="bicubic"),
    "FeatureUpsample": tb.FeatureUpsample(learn=())(features, image),
}
errors = {name: (x - truth).square().mean().sqrt() for name, x in maps.items()}

_, axes = plt.subplots(2, 2, figsize=(8, 6.8), layout="constrained")
axes[0, 0].imshow(picture, cmap="gray")
axes[0, 0].set(title="picture", xticks=[], yticks=[])
for axis, (name, x) in zip(axes.flat[1:], maps.items(), strict=True):
    axis.imshow(x[0, :3].permute(1, 2, 0).clamp(0, 1))  # The first three of the 64 channels.
    axis.set(title=f"{name}: error {errors[name]:.3f}", xticks=[], yticks=[])
plt.show()
