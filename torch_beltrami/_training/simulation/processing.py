"""What cameras and editors do to a (C, H, W) picture."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from ..._grid import mirror


def blur(x: Tensor, sigma: float) -> Tensor:
    """A Gaussian, as two matrix products, which on patches is faster than convolving."""
    return _gaussian(x.shape[1], sigma) @ x @ _gaussian(x.shape[2], sigma).T


def _gaussian(n: int, sigma: float) -> Tensor:
    places = torch.arange(n, dtype=torch.float32) / sigma
    return (places[:, None] - places).square_().mul_(-0.5).clamp_(min=-30).softmax(1)


def rms(x: Tensor) -> float:
    return max(x.square().mean().sqrt().item(), 1e-12)


def luminance(x: Tensor) -> Tensor:
    return (0.299 * x[0] + 0.587 * x[1] + 0.114 * x[2])[None] if len(x) == 3 else x.mean(0, True)


def to_8_bits(x: Tensor) -> Tensor:
    return (255 * x).round_().clamp_(0, 255) / 255


def resize(x: Tensor, factor: float) -> Tensor:
    """Change the scale of the content. The frame stays, and is filled by reflection."""
    height, width = x.shape[1:]
    size = [max(round(n * factor), 1) for n in (height, width)]
    x = F.interpolate(x[None], size, mode="bicubic", antialias=True)[0, :, :height, :width]
    return mirror(mirror(x, -2, 0, height - x.shape[1]), -1, 0, width - x.shape[2])


def jpeg(x: Tensor, quality: int, subsampling: int, shift: tuple[int, int]) -> Tensor:
    """Compress one or three channels, with the grid of blocks moved as cropping moves it."""
    pixels = (255 * x).round_().clamp_(0, 255).byte().permute(1, 2, 0).numpy()
    pixels = np.pad(pixels, ((shift[0], 0), (shift[1], 0), (0, 0)), "symmetric")
    file = io.BytesIO()
    picture = Image.fromarray(pixels if len(x) == 3 else pixels[..., 0])
    picture.save(file, "JPEG", quality=quality, subsampling=subsampling)
    decoded = np.atleast_3d(np.array(Image.open(file)))[shift[0] :, shift[1] :]
    return torch.from_numpy(decoded).permute(2, 0, 1).contiguous().float() / 255
