"""A small CNN supplies the guide of `tb.GuidedUpsample`. It learns on synthetic scenes."""

import numpy as np
import torch
from depth_scenes import scene, stereo_pair
from photographs import patches, updates
from torch import Tensor, nn
from torch.nn import functional as F
from unet import UNet, optimise

import torch_beltrami as tb


class Looking(nn.Module):
    """The network, and what it sees of a coarse depth map."""

    def __init__(self) -> None:
        super().__init__()
        self.net = UNet(4)

    def maps(self, coarse: Tensor, picture: Tensor) -> tuple[Tensor, Tensor]:
        """The network's maps, and the bicubic depth."""
        size = picture.shape[2:]
        smooth, blocks = (F.interpolate(coarse, size, mode=x) for x in ("bicubic", "nearest"))
        slope = torch.stack(torch.gradient(smooth, dim=(2, 3))).norm(dim=0)
        cues = (30 * (blocks - smooth)).asinh(), (30 * size[0] / coarse.shape[2] * slope).asinh()
        return self.net(picture, smooth, torch.cat(cues, 1)), smooth


class Guiding(Looking):
    """Three maps correct the picture, and the fourth sets β for each pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.layer = tb.GuidedUpsample()

    def forward(self, coarse: Tensor, picture: Tensor) -> Tensor:
        change, log = self.maps(coarse, picture)[0].split(3, 1)
        beta = self.layer.beta * (3 * (log / 3).tanh()).exp()
        return self.layer(coarse, picture + 0.1 * change, beta=beta)


def misaligned(depth: Tensor) -> Tensor:
    """A real depth map's edges miss the picture's by up to a pixel or two."""
    count, _, side, _ = depth.shape
    grid = F.affine_grid(torch.eye(2, 3).expand(count, 2, 3), depth.shape, align_corners=False)
    shifts = F.interpolate(torch.randn(count, 2, 8, 8), side, mode="bicubic").movedim(1, -1)
    pixels = 1.2 * torch.rand(count, 1, 1, 1)
    return F.grid_sample(depth, grid + 2 / side * pixels * shifts, "nearest", "border", False)


def train(model: nn.Module, scenes: list[Tensor], count: int) -> None:
    def error() -> Tensor:
        picture, depth = patches(scenes, 4, 80).split(3, 1)
        depth = misaligned(depth)
        return model(F.avg_pool2d(depth, 8 if torch.rand(()) < 0.5 else 16), picture) - depth

    optimise(model, error, count)


if __name__ == "__main__":
    count, rng = updates(__doc__, 1500), np.random.default_rng(0)
    train(model := Guiding(), [scene(rng) for _ in range(min(count, 300))], count)
    picture, depth = stereo_pair()[None, :, :496, :736].split(3, 1)
    with torch.no_grad():
        coarse = F.avg_pool2d(tb.Propagate(keep_samples=True)(depth, depth.isfinite(), picture), 8)
        results = {
            "bicubic": F.interpolate(coarse, scale_factor=8, mode="bicubic"),
            "GuidedUpsample, untrained": tb.GuidedUpsample()(coarse, picture),
            "GuidedUpsample, with the network": model(coarse, picture),
        }
    print("Error of the disparity on a real stereo pair, from its means over 8×8 pixels:")
    for name, result in results.items():
        print(f"{64 * (result - depth).square().nanmean().sqrt():.2f} pixels: {name}")
