import numpy as np
import pytest

from tests.helpers import decibels


def gaussian(*sigmas, radius=6):
    grids = np.meshgrid(*[np.arange(-radius, radius + 1)] * len(sigmas), indexing="ij")
    kernel = np.exp(-sum((x / sigma) ** 2 for x, sigma in zip(grids, sigmas, strict=True)) / 2)
    return kernel / kernel.sum()


def best_richardson_lucy(image, kernel, clean):
    restoration = pytest.importorskip("skimage.restoration")
    padded, inner = np.pad(image, 8, "reflect").clip(0), (slice(8, -8),) * image.ndim
    results = (restoration.richardson_lucy(padded, kernel, n, clip=False) for n in (3, 10, 30, 100))
    return max(decibels(result[inner], clean) for result in results)
