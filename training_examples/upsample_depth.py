"""A small CNN supplies the guide of `tb.GuidedUpsample`.

It learns on synthetic scenes and on one half of a stereo pair, and is scored on the other half.
"""

import numpy as np
import torch
from depth_scenes import scene, stereo_pair
from photographs import patches, updates
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional as F
from unet import UNet, optimise

import torch_beltrami as tb

SPLIT = 400  # The column that divides the stereo pair.


class Looking(nn.Module):
    """The network, and what it sees of the picture and of a rough enlargement of the depth."""

    def __init__(self) -> None:
        super().__init__()
        self.net = UNet(8)

    def maps(self, picture: Tensor, rough: Tensor, other: Tensor) -> Tensor:
        """Where `other`, a second enlargement, differs from the first, the depth is in doubt."""
        slope = torch.stack(torch.gradient(rough, dim=(2, 3))).norm(dim=0)
        cues = (30 * (rough - other)).asinh(), (100 * slope).asinh()
        return self.net(picture, rough, torch.cat(cues, 1))


class Guiding(Looking):
    """The layer runs twice. The network sees the first result, and makes the guide of the second.

    Three of its maps correct the picture, four are further channels, and one sets β for each pixel.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first, self.layer = tb.GuidedUpsample(learn=()), tb.GuidedUpsample()

    def forward(self, coarse: Tensor, picture: Tensor) -> Tensor:
        smooth = F.interpolate(coarse, picture.shape[2:], mode="bicubic")
        maps = self.maps(picture, self.first(coarse, picture), smooth)
        change, further, log = maps.split([3, 4, 1], 1)
        guide = torch.cat([picture + 0.1 * change, 0.1 * further], 1)
        return self.layer(coarse, guide, beta=self.layer.beta * (3 * (log / 3).tanh()).exp())


def misaligned(scenes: Tensor) -> Tensor:
    """A real depth map's edges miss the picture's by up to a pixel or two."""
    picture, depth = scenes.split(3, 1)
    count, _, side, _ = depth.shape
    grid = F.affine_grid(torch.eye(2, 3).expand(count, 2, 3), depth.shape, align_corners=False)
    shifts = F.interpolate(torch.randn(count, 2, 8, 8), side, mode="bicubic").movedim(1, -1)
    grid = grid + 2 / side * 1.2 * torch.rand(count, 1, 1, 1) * shifts
    return torch.cat([picture, F.grid_sample(depth, grid, "nearest", "border", False)], 1)


def varied(scenes: Tensor) -> Tensor:
    """Mirrored, turned, and with other colours and depths, since there is only one real scene."""
    scenes = (scenes.flip(3) if torch.rand(()) < 0.5 else scenes).rot90(
        int(torch.randint(4, ())), (2, 3)
    )
    picture, depth = scenes.split(3, 1)
    power = 0.7 + 0.4 * torch.rand(()) + 0.2 * torch.rand(3, 1, 1)
    return torch.cat(
        [picture[:, torch.randperm(3)] ** power, (0.4 + 0.8 * torch.rand(())) * depth], 1
    )


def at_scales(scene: Tensor) -> list[Tensor]:
    """Each unknown depth takes the nearest known one."""
    picture, depth = scene.split(3)
    nearest = ndimage.distance_transform_edt(depth.isnan(), return_indices=True)[1]
    depth, scenes = depth[tuple(torch.from_numpy(nearest))], []
    for scale in (1, 0.8, 0.6, 0.45, 0.33):
        colours = F.interpolate(picture[None], scale_factor=scale, mode="bicubic", antialias=True)
        depths = F.interpolate(depth[None], scale_factor=scale, mode="nearest-exact")
        scenes.append(torch.cat([colours.clamp(0, 1), depths], 1)[0])
    return scenes


def train(model: nn.Module, count: int) -> None:
    """On synthetic scenes, and on the stereo pair to the left of `SPLIT`."""
    rng, real = np.random.default_rng(0), at_scales(stereo_pair()[..., :SPLIT])
    synthetic = [scene(rng) for _ in range(min(count, 300))]

    def error() -> Tensor:
        parts = [varied(patches(real, 1, 80)) for _ in range(2)]
        picture, depth = torch.cat([*parts, misaligned(patches(synthetic, 2, 80))]).split(3, 1)
        return model(F.avg_pool2d(depth, 8 if torch.rand(()) < 0.5 else 16), picture) - depth

    optimise(model, error, count)


if __name__ == "__main__":
    count = updates(__doc__, 4000)
    train(model := Guiding(), count)
    picture, depth = stereo_pair()[None, :, :496, SPLIT:736].split(3, 1)
    with torch.no_grad():
        coarse = F.avg_pool2d(tb.Propagate(keep_samples=True)(depth, depth.isfinite(), picture), 8)
        results = {
            "bicubic": F.interpolate(coarse, scale_factor=8, mode="bicubic"),
            "GuidedUpsample, untrained": tb.GuidedUpsample()(coarse, picture),
            "GuidedUpsample, with the network": model(coarse, picture),
        }
    print("Error of the disparity on the unseen half, from its means over 8×8 pixels:")
    for name, result in results.items():
        print(f"{64 * (result - depth).square().nanmean().sqrt():.2f} pixels: {name}")
