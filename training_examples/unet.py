"""The small network of the examples on depth, and the loop that trains it."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class UNet(nn.Module):
    """From a picture, a rough depth and two more cues to `outputs` maps, which start near zero."""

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

    def forward(self, picture: Tensor, depth: Tensor, cues: Tensor) -> Tensor:
        def detail(x: Tensor, size: int) -> Tensor:
            for shape in ((size, 1), (1, size)):
                x = F.avg_pool2d(x, shape, 1, [n // 2 for n in shape], count_include_pad=False)
            return x

        jumps, texture = depth - detail(depth, 15), picture - detail(picture, 7)
        x = torch.cat([(8 * texture).asinh(), (30 * jumps).asinh(), cues], 1)
        levels = [self.first(x.contiguous(memory_format=torch.channels_last)).relu()]
        for down, same in zip(self.down, self.same, strict=True):
            x = down(levels[-1]).relu()
            levels.append(x + same(x).relu())
        x = levels.pop()
        for up, skip in zip(self.up[::-1], levels[::-1], strict=True):
            x = (skip + F.interpolate(up(x), skip.shape[2:], mode="bilinear")).relu()
        return self.last(x)


def optimise(model: nn.Module, error: Callable[[], Tensor], count: int) -> None:
    """`error()` gives the errors of a new batch. `model.net` learns at half the rate of a layer."""
    logs = [p for name, p in model.named_parameters() if "log_" in name]
    groups = [{"params": model.net.parameters()}, {"params": logs}]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    length = max(count, 11)  # A warm-up of exactly one update would divide by zero.
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [0.005, 0.01], length, pct_start=0.1)
    for _ in range(count):
        optimiser.zero_grad()
        (error().square().mean((1, 2, 3)) + 1e-8).sqrt().mean().mul(50).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
