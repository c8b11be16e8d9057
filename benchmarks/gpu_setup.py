"""What the rows of `gpu.py` share: the device, the sizes, graphs and the clock."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Call = Callable[[], Tensor]
_ROUND = 0.02  # Seconds of calls between two waits for the device.


class Skipped(Exception):
    """Says what a row needs, and this machine lacks."""


class Row(NamedTuple):
    name: str
    measure: Callable[[], dict[str, Any]]


class Setup(NamedTuple):
    device: torch.device
    side: int
    compiler: str

    def scaled(self, *shape: int) -> tuple[int, ...]:
        """A shape that is given for the default side of 1024. Three channels stay three."""
        return tuple(max(min(n, 3), n * self.side // 1024) for n in shape)

    def rand(self, *shape: int) -> Tensor:
        return torch.rand(shape).to(self.device)

    def wait(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def captured(self, call: Call) -> Call:
        """The call as the replay of a CUDA graph."""
        if self.device.type != "cuda":
            raise Skipped("this device has no graphs")
        call()
        with torch.cuda.device(self.device), torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            result = call()
        return lambda: graph.replay() or result

    def microseconds(self, call: Call) -> float:
        """Of one call in a stream of many, as the median of five rounds."""

        def seconds(count: int) -> float:
            self.wait()
            start = time.perf_counter()
            for _ in range(count):
                call()
            self.wait()
            return (time.perf_counter() - start) / count

        call()
        first = seconds(1)
        rounds = [seconds(1 + int(_ROUND / first)) for _ in range(5 * (first < 10 * _ROUND))]
        return 1e6 * statistics.median(rounds or [first])


def relative_error(found: list[Tensor], right: list[Tensor], limit: float) -> dict[str, float]:
    """The largest among the pairs. It raises if that is above the limit."""
    pairs = [(a.cpu().double(), b.cpu().double()) for a, b in zip(found, right, strict=True)]
    error = torch.stack([(a - b).norm() / b.norm() for a, b in pairs]).max().item()
    if not error <= limit:
        raise ArithmeticError(f"the relative error is {error:.2g}, and the limit {limit}")
    return {"error": error}
