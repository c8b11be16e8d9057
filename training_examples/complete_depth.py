"""A small CNN steers `tb.Propagate` to complete sparse depth. It learns on synthetic scenes."""

import numpy as np
import torch
from depth_scenes import scene, stereo_pair
from photographs import patches, updates
from scipy import ndimage
from torch import Tensor, nn
from unet import UNet, optimise

import torch_beltrami as tb


def cues(distance: Tensor) -> Tensor:
    return torch.cat([(distance + 1).log() / 2, 1.0 * (distance == 0)], 1)


class Steered(nn.Module):
    """The network corrects the guide, and sets the confidence and the parameters of each pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.net, self.layer = UNet(8), tb.Propagate(keep_samples=True)

    def forward(self, picture: Tensor, nearest: Tensor, distance: Tensor) -> Tensor:
        extra, logs = self.net(picture, nearest, cues(distance)).split(4, 1)
        trust, beta, dt, finish = (4 * (logs / 4).tanh()).exp().split(1, 1)
        guide, layer = torch.cat([picture, 0.1 * extra], 1), self.layer
        maps = {"beta": layer.beta * beta, "dt": layer.dt * dt, "finish": layer.finish * finish}
        return layer(nearest, trust * (distance == 0), guide, **maps)


def sparse(depth: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest sample's depth at each pixel of (N, 1, H, W), and its distance."""
    nearest, distances = [], []
    for image, mask in zip(depth, known & depth.isfinite(), strict=True):
        distance, index = ndimage.distance_transform_edt(~mask[0], return_indices=True)
        nearest.append(image[:, index[0], index[1]])
        distances.append(torch.from_numpy(distance[None]).float())
    return torch.stack(nearest), torch.stack(distances)


def train(model: nn.Module, scenes: list[Tensor], count: int) -> None:
    def error() -> Tensor:
        picture, depth = patches(scenes, 4, 88).split(3, 1)
        density = torch.empty(4, 1, 1, 1).uniform_(-6.2, -2.9).exp()
        known = torch.rand_like(depth) < density
        known[..., 44, 44] |= ~known.any((2, 3))
        return model(picture, *sparse(depth, known)) - depth

    optimise(model, error, count)


if __name__ == "__main__":
    count, rng = updates(__doc__, 2500), np.random.default_rng(0)
    train(model := Steered(), [scene(rng) for _ in range(min(count, 300))], count)
    picture, depth = stereo_pair()[None].split(3, 1)
    nearest, distance = sparse(depth, torch.rand_like(depth) < 0.01)
    with torch.no_grad():
        results = {
            "the nearest sample": nearest,
            "Propagate, untrained": tb.Propagate(normalize=True)(nearest, distance == 0, picture),
            "Propagate, steered": model(picture, nearest, distance),
        }
    print("Error of the disparity on a real stereo pair, from 1 % of its pixels:")
    for name, result in results.items():
        print(f"{64 * (result - depth).square().nanmean().sqrt():.2f} pixels: {name}")
