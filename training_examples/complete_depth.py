"""A small CNN steers `tb.Propagate` to complete sparse depth. It learns on synthetic scenes."""

import numpy as np
import torch
from depth_scenes import scene, stereo_pair
from photographs import patches, updates
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional as F

import torch_beltrami as tb


class UNet(nn.Module):
    """From a picture and its samples to `outputs` maps, which start at zero."""

    def __init__(self, outputs: int, widths: tuple[int, ...] = (16, 16, 24, 24)) -> None:
        super().__init__()
        pairs = list(zip(widths, widths[1:], strict=False))
        self.first, self.last = (
            nn.Conv2d(6, widths[0], 3, padding=1),
            nn.Conv2d(widths[0], outputs, 3, padding=1),
        )
        self.down = nn.ModuleList(nn.Conv2d(a, b, 3, 2, 1) for a, b in pairs)
        self.same = nn.ModuleList(nn.Conv2d(b, b, 3, padding=1) for _, b in pairs)
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairs)
        for parameter in self.last.parameters():
            nn.init.normal_(parameter, std=0.003)

    def forward(self, picture: Tensor, nearest: Tensor, distance: Tensor) -> Tensor:
        def detail(x: Tensor, size: int) -> Tensor:
            for shape in ((size, 1), (1, size)):
                x = F.avg_pool2d(x, shape, 1, [n // 2 for n in shape], count_include_pad=False)
            return x

        jumps, texture = nearest - detail(nearest, 15), picture - detail(picture, 7)
        cues = [
            (8 * texture).asinh(),
            (30 * jumps).asinh(),
            (distance + 1).log() / 2,
            1.0 * (distance == 0),
        ]
        levels = [
            self.first(torch.cat(cues, 1).contiguous(memory_format=torch.channels_last)).relu()
        ]
        for down, same in zip(self.down, self.same, strict=True):
            x = down(levels[-1]).relu()
            levels.append(x + same(x).relu())
        x = levels.pop()
        for up, skip in zip(self.up[::-1], levels[::-1], strict=True):
            x = (skip + F.interpolate(up(x), skip.shape[2:], mode="bilinear")).relu()
        return self.last(x)


class Steered(nn.Module):
    """The network corrects the guide, and sets the confidence and the parameters of each pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.net, self.layer = UNet(8), tb.Propagate(keep_samples=True)

    def forward(self, picture: Tensor, nearest: Tensor, distance: Tensor) -> Tensor:
        extra, logs = self.net(picture, nearest, distance).split(4, 1)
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
    logs = [p for name, p in model.named_parameters() if "log_" in name]
    groups = [{"params": model.net.parameters()}, {"params": logs}]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [0.005, 0.01], count, pct_start=0.1)
    for _ in range(count):
        picture, depth = patches(scenes, 4, 88).split(3, 1)
        density = torch.empty(4, 1, 1, 1).uniform_(-6.2, -2.9).exp()
        known = torch.rand_like(depth) < density
        known[..., 44, 44] |= ~known.any((2, 3))
        error = model(picture, *sparse(depth, known)) - depth
        optimiser.zero_grad()
        (error.square().mean((1, 2, 3)) + 1e-8).sqrt().mean().mul(50).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()


if __name__ == "__main__":
    count, rng = updates(__doc__, 2500), np.random.default_rng(0)
    train(model := Steered(), [scene(rng) for _ in range(min(count, 300))], count)
    picture, depth = stereo_pair()[None].split(3, 1)
    nearest, distance = sparse(depth, torch.rand_like(depth) < 0.01)
    with torch.no_grad():
        results = {
            "the nearest sample": nearest,
            "Propagate, untrained": tb.Propagate()(nearest, distance == 0, picture),
            "Propagate, steered": model(picture, nearest, distance),
        }
    print("Error of the disparity on a real stereo pair, from 1 % of its pixels:")
    for name, result in results.items():
        print(f"{64 * (result - depth).square().nanmean().sqrt():.2f} pixels: {name}")
