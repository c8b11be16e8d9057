"""The training loop, with checkpoints."""

import math
import statistics
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import nn

from .. import _progress
from .checkpoints import Checkpoint
from .objective import Objective
from .optimiser import Optimisers
from .ranks import Ranks
from .result import FitResult as FitResult  # Pickles name it here.
from .result import Record
from .sampler import Pairs, Sampler
from .steady import Steadier


def _has_bfloat16(device: torch.device) -> bool:
    """Where it has to be emulated, it is slower than float32."""
    if device.type != "cpu":
        return device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
    # Older releases do not say.
    features: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return not features or any(has for name, has in features.items() if name.endswith("bf16"))


class Trainer:
    def __init__(
        self,
        objective: Objective,
        sampler: Sampler,
        rate: Callable[[float], float],
        steps: int,
        fast: bool,
        ranks: Ranks,
        steadies: bool,
    ) -> None:
        """`rate` gives the learning rate for the first validation score."""
        self.model, self.objective = objective.model, objective
        self.sampler, self.steps = sampler, steps
        self.optimisers, self._rate = Optimisers(self.model, steps), rate
        self.device = next(self.model.parameters()).device
        self.done, self.seconds = 0, 0.0
        self._batch = lru_cache(1)(sampler.batch)
        self.history: list[Record] = []
        self._losses: list[float] = []
        self._steady = Steadier(self.model, self._batch(0).noisy) if steadies else lambda: None
        self.halves = fast and _has_bfloat16(self.device)
        # The steps take planes, so images must not follow the convolutions into channels last.
        planar: dict[str, Any] = {"layout_optimization": False}
        self.loss = torch.compile(objective.loss, options=planar) if fast else objective.loss
        self.ranks, self.whole_loss = ranks, ranks.parallel(self.model, self._whole_loss)

    def _whole_loss(self, pairs: Pairs, *rest: Any) -> torch.Tensor:
        with torch.autocast(self.device.type, torch.bfloat16) if self.halves else nullcontext():
            loss = self.loss(pairs, *rest)
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1 or not loss.requires_grad:
            raise ValueError(f"loss must give one number that has a gradient, got {loss!r:.80}")
        share = len(pairs.clean) * self.ranks.count / self.sampler.batch_size
        return share * (loss + self.objective.further_loss(pairs, self.done))

    @torch.no_grad()
    def score(self) -> float:
        self.model.eval()
        return self.objective.score(self.done)

    def record(self) -> float:
        loss = statistics.fmean(self._losses or [math.nan])
        self.history.append(Record(self.done, loss, score := self.score()))
        self._losses.clear()
        return score

    def update(self) -> None:
        start = time.perf_counter()
        pairs, *rest = self.objective.prepare(self._batch(self.done), self.done)
        loss = self.whole_loss(Pairs(*map(self.ranks.share, pairs)), *map(self.ranks.share, rest))
        self.model.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        if self.done + 1 < self.steps:  # Now a GPU is at work, and the next line waits for it.
            self._batch(self.done + 1)
        # A gradient that is not finite makes it NaN.
        self._losses.append(self.ranks.total(loss + 0 * norm).item() / self.ranks.count)
        if not math.isfinite(self._losses[-1]):
            raise FloatingPointError(
                f"training diverged at update {self.done + 1}: the loss or its gradient is not "
                "finite. Any checkpoint is as it was; try a lower lr"
            )
        with torch.device("cpu"):  # Older optimisers count their steps on the default device.
            self.optimisers.step(self.done, self.lr)
        self._steady()
        self.done, self.seconds = self.done + 1, self.seconds + time.perf_counter() - start

    def _state(self) -> dict[str, Any]:
        content = {
            "done": self.done,
            "seconds": self.seconds,
            "history": [*map(list, self.history)],
        }
        states = {"model": self.model.state_dict(), "optimisers": self.optimisers.state_dict()}
        return content | states | self.objective.state_dict()

    def _resume(self, content: dict[str, Any]) -> None:
        self.objective.load_state_dict(content)
        self.model.load_state_dict(content["model"])
        self.optimisers.load_state_dict(content["optimisers"], content["model"].keys())
        self.done, self.seconds = content["done"], content["seconds"]
        self.history = [Record(*x) for x in content.get("history", self.history)]

    def run(
        self, checkpoint: Checkpoint, identity: dict[str, Any], every: int, progress: bool
    ) -> tuple[float, float]:
        """The first score and the last. `identity` is stored with each checkpoint."""
        validated = bool(self.objective.validation)
        self._steady()
        initial = score = self.record()
        self.lr = self._rate(initial)
        if checkpoint.stored:
            self._resume(checkpoint.stored)
            score = self.score()
        options: dict[str, Any] = {"initial": self.done, "total": self.steps, "unit": "update"}
        with _progress.bar(
            range(self.done, self.steps), progress, desc="learning", **options
        ) as bar:
            for _ in bar:
                self.model.train()
                self.update()
                if self.done % every == 0 or self.done == self.steps:
                    score = self.record()
                    if validated and not score > -1000:
                        raise FloatingPointError(
                            f"training diverged by update {self.done}: the validation result is "
                            "not finite. Any checkpoint is as it was; try a lower lr"
                        )
                    bar.set_postfix_str(self.objective.label.format(score) if validated else "")
                    checkpoint.write(identity | self._state())
        self.ranks.wait()
        return initial, score
