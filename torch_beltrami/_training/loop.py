"""The training loop, with checkpoints."""

import math
import time
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import nn

from .. import _progress
from .._atomic import remove_abandoned
from .._models import archive
from .._models.calibrated import Calibrated
from .._released.states import upgrade_shapes
from .objective import Objective
from .optimiser import Optimisers
from .ranks import Ranks
from .sampler import Pairs, Sampler


@dataclass(frozen=True)
class FitResult:
    """How a trained model did on the validation images.

    With clean images, the scores are mean PSNRs in dB. Without them, they are root mean square
    errors as a share of the data's range. A score that cannot be computed is NaN.

    Attributes:
        noisy_psnr: The PSNR of the noisy images themselves.
        initial_psnr: The PSNR of the model as it was passed in.
        psnr: The PSNR of the trained model.
        seconds: The time spent on updates, including earlier parts of a resumed run.
        initial_error: The error of the model as it was passed in.
        error: The error of the state that was kept.
        targets: What the model learned from: "clean images", "hidden pixels" or "denoised images".
            The noise of hidden pixels is part of the error.
        kept_update: The update whose state was kept, or 0 for the initial state. With clean images
            it is None, unless the model went back to an earlier state.
        model: A `Calibrated` around the trained model, for images in the units of the data.
    """

    noisy_psnr: float
    initial_psnr: float
    psnr: float
    seconds: float
    initial_error: float = math.nan
    error: float = math.nan
    targets: str = "clean images"
    kept_update: int | None = None
    model: ClassVar[Calibrated]  # Set on each result. As no field, it stays out of `asdict`.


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
        lr: float,
        steps: int,
        fast: bool,
        ranks: Ranks,
    ) -> None:
        self.model, self.objective = objective.model, objective
        self.sampler, self.steps = sampler, steps
        self.optimisers = Optimisers(self.model, lr, steps)
        self.device = next(self.model.parameters()).device
        self.done, self.seconds = 0, 0.0
        self._batch = lru_cache(1)(sampler.batch)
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

    def update(self) -> None:
        start = time.perf_counter()
        pairs, *rest = self.objective.prepare(self._batch(self.done), self.done)
        loss = self.whole_loss(Pairs(*map(self.ranks.share, pairs)), *map(self.ranks.share, rest))
        self.model.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        if self.done + 1 < self.steps:  # Now a GPU is at work, and the next line waits for it.
            self._batch(self.done + 1)
        if not self.ranks.total(loss + norm).isfinite():
            raise FloatingPointError(
                f"training diverged at update {self.done + 1}: the loss or its gradient is not "
                "finite. Any checkpoint is as it was; try a lower lr"
            )
        with torch.device("cpu"):  # Older optimisers count their steps on the default device.
            self.optimisers.step(self.done)
        self.done, self.seconds = self.done + 1, self.seconds + time.perf_counter() - start

    def save(self, path: Path, run: dict[str, Any]) -> None:
        content = {"run": run, "done": self.done, "seconds": self.seconds}
        states = {"model": self.model.state_dict(), "optimisers": self.optimisers.state_dict()}
        archive.write("checkpoint", content | states | self.objective.state_dict(), path)

    def resume(self, path: Path, run: dict[str, Any]) -> None:
        content = archive.read("checkpoint", path)
        stored = content["run"]
        stored["model"] = upgrade_shapes(stored.get("model", {}), run["model"])
        changed = [name for name in run | stored if stored.get(name) != run.get(name)]
        if changed:
            raise ValueError(
                f"{path} is the checkpoint of a run with different {' and '.join(changed)}; "
                "repeat that run's settings, or remove the file to start again"
            )
        self.model.load_state_dict(content["model"])
        self.optimisers.load_state_dict(content["optimisers"], content["model"].keys())
        self.objective.load_state_dict(content)
        self.done, self.seconds = content["done"], content["seconds"]

    def run(
        self, checkpoint: Path | None, every: int, run: dict[str, Any], progress: bool
    ) -> tuple[float, float]:
        """The first score and the last."""
        validated = bool(self.objective.validation)
        initial = score = self.score()
        if checkpoint is not None and self.ranks.leads:
            remove_abandoned(checkpoint.parent)
        if checkpoint is not None and checkpoint.exists():
            self.resume(checkpoint, run)
            score = self.score()
        self.ranks.wait()  # All have read the checkpoint before the first writes it.
        options: dict[str, Any] = {"initial": self.done, "total": self.steps, "unit": "update"}
        with _progress.bar(
            range(self.done, self.steps), progress, desc="learning", **options
        ) as bar:
            for _ in bar:
                self.model.train()
                self.update()
                if self.done % every == 0 or self.done == self.steps:
                    score = self.score()
                    if validated and not score > -1000:
                        raise FloatingPointError(
                            f"training diverged by update {self.done}: the validation result is "
                            "not finite. Any checkpoint is as it was; try a lower lr"
                        )
                    bar.set_postfix_str(self.objective.label.format(score) if validated else "")
                    if checkpoint is not None and self.ranks.leads:
                        self.save(checkpoint, run)
        self.ranks.wait()
        return initial, score
