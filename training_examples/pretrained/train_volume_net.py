"""Train the network for volumes as the shipped one was, on synthetic volumes.

    python train_volume_net.py --data BSDS400 --updates 5000 --fast -o volume.pt

The photographs, by default those of scikit-image, are drawn out into volumes for their texture.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from folders import pictures
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb

SIDE = 48


def _field(rng: np.random.Generator, size: float, side: int = 2 * SIDE) -> Tensor:
    """Smooth and random, with features of about `size` voxels and a deviation of one."""
    coarse = min(side, max(6, round(2.5 * SIDE / size)))
    noise = torch.from_numpy(rng.standard_normal((coarse,) * 3, "f4"))
    f, last = torch.fft.fftfreq(coarse, 1 / coarse), torch.fft.rfftfreq(coarse, 1 / coarse)
    gains = (-(f[:, None, None] ** 2 + f[:, None] ** 2 + last**2) * (2 * size / SIDE) ** 2).exp()
    field = torch.fft.irfftn(torch.fft.rfftn(noise) * gains, noise.shape)
    return F.interpolate((field / field.std())[None, None], side, mode="trilinear")[0, 0]


def _organs(rng: np.random.Generator) -> Tensor:
    """Layers that fold around each other, with vessels and sheets running through them."""
    shape = rng.random() * _field(rng, rng.uniform(4, 10)) + _field(rng, rng.uniform(12, 40))
    levels = torch.from_numpy(np.sort(rng.normal(0, 0.9, rng.integers(1, 5)))).float()
    volume = torch.from_numpy(rng.random(5)).float()[torch.bucketize(shape, levels)]
    for _ in range(rng.integers(3)):
        distance = _field(rng, rng.uniform(10, 30)) ** 2
        distance = distance + _field(rng, rng.uniform(8, 30)) ** 2 * rng.choice([0.02, 1])
        volume[distance < rng.uniform(0.04, 0.25) ** 2] = rng.random()
    return volume


def _bodies(rng: np.random.Generator) -> Tensor:
    """Balls, rods, plates and boxes."""
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 2 * SIDE)] * 3).T
    volume = torch.full(grid.shape[1:], rng.random() ** 2)
    for _ in range(rng.integers(3, 14)):
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] if rng.random() < 0.8 else np.eye(3)
        radii = np.exp(rng.uniform(-2.6, -0.9) + rng.normal(0, 0.5, (3, 1)))
        own = (
            torch.tensor(turn / radii).float() @ (grid - torch.tensor(rng.random((3, 1))).float())
        ).square()
        volume[(own.sum(0) if rng.random() < 0.8 else own.amax(0)) < 1] = rng.random()
    return volume.view(*[2 * SIDE] * 3)


def _drawn_out(rng: np.random.Generator, photograph: Image.Image) -> Tensor:
    image = torch.from_numpy(np.array(photograph.convert("L"))).float()[None, None] / 255
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 2 * SIDE)] * 3)
    plane = torch.tensor(np.linalg.qr(rng.normal(size=(3, 2)))[0] * rng.uniform(0.08, 0.35)).float()
    warp = torch.stack([_field(rng, 25).flatten() for _ in range(2)], 1) * rng.uniform(0, 0.02)
    places = grid @ plane + warp + torch.tensor(rng.uniform(-0.6, 0.6, 2)).float()
    return F.grid_sample(image, places[None, None], "bilinear", "reflection", False).view(
        *[2 * SIDE] * 3
    )


def volume(rng: np.random.Generator, photographs: list[Image.Image]) -> Tensor:
    """(SIDE, SIDE, SIDE) in [0, 1], as a scanner would see it, at times in thick slices."""
    kind, photograph = rng.random(), photographs[rng.integers(len(photographs))]
    fine = (
        _organs(rng)
        if kind < 0.55
        else _bodies(rng)
        if kind < 0.75
        else _drawn_out(rng, photograph)
    )
    result = F.avg_pool3d(fine[None], 2)[0] if rng.random() < 0.9 else fine[::2, ::2, ::2]
    for size, amount in ((25, 0.15), (rng.uniform(2, 6), 0.06)):
        result = result * (amount * rng.random() ** 2 * _field(rng, size, SIDE)).exp()
    f = torch.fft.fftfreq(SIDE) ** 2
    gains = (
        -20 * (rng.random() ** 3 * 1.5 + 0.2 * rng.random()) * (f[:, None, None] + f[:, None] + f)
    ).exp()
    result = torch.fft.ifftn(torch.fft.fftn(result) * gains).real
    if rng.random() < 0.15:  # Half as many slices, and their mirror image.
        result = F.avg_pool3d(result[None], (2, 1, 1))[0]
        result = torch.cat([result, result.flip(0)])
    return result.clamp(0, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="a folder of JPEG or PNG photographs")
    parser.add_argument("--updates", type=int, default=100)
    parser.add_argument("--fast", action="store_true", help="compile, and convolve in bfloat16")
    parser.add_argument("-o", "--output", type=Path, default=Path("volume.pt"))
    args, rng = parser.parse_args(), np.random.default_rng(0)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    photographs = pictures(args.data)
    net = tb.BeltramiNet(1, dilations=((1, 1), (1,), (1,)), ndim=3)
    result = tb.fit(
        net,
        [volume(rng, photographs) for _ in range(min(args.updates, 300))],
        sigma=(0, 0.25),
        steps=args.updates,
        batch_size=3,
        patch_size=24,
        lr=0.01,
        validation=0.03,
        checkpoint=f"{args.output}.checkpoint",
        checkpoint_every=500,
        fast=args.fast,
    )
    print(f"Validation: {result.psnr:.2f} dB, after {result.seconds / 60:.0f} minutes")
    tb.save(net.half(), args.output)
