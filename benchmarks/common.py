"""What the benchmarks share: timing side by side, data, scores and tables."""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

T = TypeVar("T")
PRELUDE = """
import time, torch
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def parser(description: str | None, *, data: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    if data:
        text = "the folder of data sets that docs/quality.md describes"
        result.add_argument("data", type=Path, help=text)
    return result


def race(runners: Mapping[str, Callable[[], object]], repeats: int = 40) -> dict[str, float]:
    """Median milliseconds. The runners take turns, so that a busy moment hits them all."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    rounds = min(repeats, 4)
    for turn in range(rounds):
        for name, run in runners.items():
            if turn == 0 or repeats > rounds:
                run()
            times[name] += [timed(run)[1] for _ in range(repeats // rounds)]
    return {name: 1e3 * statistics.median(values) for name, values in times.items()}


def timed(run: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def in_new_process(code: str, env: Mapping[str, str] | None = None) -> list[float]:
    """The numbers that `code` prints. It may call `peak()` for the process's most bytes so far."""
    output = subprocess.check_output([sys.executable, "-c", PRELUDE + code], env=env, text=True)
    return [float(word) for word in output.split()]


def tensor(array: np.ndarray) -> Tensor:
    """An 8-bit image as (1, C, H, W) in [0, 1]."""
    return torch.tensor(np.atleast_3d(array)).permute(2, 0, 1)[None].contiguous() / 255


def load(folder: Path, mode: str = "RGB") -> list[Tensor]:
    paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".jpg", ".png"))
    return [tensor(np.array(Image.open(path).convert(mode))) for path in paths]


def add_noise(images: Iterable[Tensor], sigma: float) -> list[Tensor]:
    """Seeded, and neither clipped nor rounded."""
    generator = torch.Generator().manual_seed(0)
    return [x + sigma * torch.randn(x.shape, generator=generator) for x in images]


def psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * (image.clamp(0, 1) - clean).square().mean().log10().item()


def score(results: Iterable[Tensor], cleans: Iterable[Tensor]) -> float:
    return statistics.mean(psnr(x, clean) for x, clean in zip(results, cleans, strict=True))


def on_array(function: Callable[[np.ndarray], np.ndarray], image: Tensor) -> Tensor:
    """Apply a function of (H, W, C) arrays."""
    result = function(np.ascontiguousarray(image[0].permute(1, 2, 0).numpy()))
    return torch.from_numpy(result).permute(2, 0, 1)[None].float()


def table(header: Iterable[object], rows: Iterable[Iterable[object]], digits: str = ".2f") -> None:
    """Print Markdown, each row as soon as it is known."""
    names = [str(name) for name in header]
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")
    for row in rows:
        cells = (f"{x:{digits}}" if isinstance(x, float) else str(x) for x in row)
        print("| " + " | ".join(cells) + " |", flush=True)
