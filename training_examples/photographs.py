"""What the examples share: photographs that need no download, and a few helpers."""

import argparse

import torch
from skimage import data
from torch import Tensor


def photographs() -> list[Tensor]:
    """Three for training and a last for testing, each (3, H, W) in [0, 1]."""
    arrays = [data.chelsea(), data.coffee(), data.rocket(), data.astronaut()]
    return [torch.from_numpy(array).permute(2, 0, 1) / 255 for array in arrays]


def patches(images: list[Tensor], count: int, size: int) -> Tensor:
    result = []
    for index in torch.randint(len(images), (count,)).tolist():
        y, x = (int(torch.randint(n - size + 1, ())) for n in images[index].shape[1:])
        result.append(images[index][:, y : y + size, x : x + size])
    return torch.stack(result)


def psnr(image: Tensor, clean: Tensor) -> str:
    return f"{-10 * (image.clamp(0, 1) - clean).square().mean().log10().item():.2f} dB"


def updates(description: str | None, default: int) -> int:
    """The number of updates, from the command line. Also seeds the run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--updates", type=int, default=default)
    torch.manual_seed(0)
    return parser.parse_args().updates
