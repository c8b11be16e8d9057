"""The training loop, with checkpoints."""

import inspect
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import trange

from .._models import archive
from .examples import Pairs, Sampler
from .optimiser import Optimisers


@dataclass(frozen=True)
class FitResult:
    """Mean PSNR in dB on the validation images, or NaN without any.

    Attributes:
        noisy_psnr: Of the noisy images themselves.
        initial_psnr: Of the model as it was passed in.
        psnr: Of the trained model.
        seconds: The time spent on updates, earlier parts of a resumed run included.
    """

    noisy_psnr: float
    initial_psnr: float
    psnr: float
    seconds: float


def _mse(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).square().flatten(1).mean(1)


def psnr(image: Tensor, clean: Tensor) -> float:
    """The mean over a batch, after clamping to the range, which is [0, 1] or the clean image's."""
    image = image.clamp(min(0, clean.min().item()), max(1, clean.max().item()))
    return -10 * _mse(image, clean).log10().mean().item()


class Trainer:
    def __init__(self, model: nn.Module, sampler: Sampler, lr: float, steps: int) -> None:
        self.model, self.sampler, self.steps = model, sampler, steps
        self.optimisers = Optimisers(model, lr, steps)
        self.like = next(model.parameters())
        self.takes_sigma = "sigma" in inspect.signature(model.forward).parameters
        self.done, self.seconds = 0, 0.0

    def _predict(self, pairs: Pairs) -> tuple[Tensor, Pairs]:
        pairs = Pairs(*(x.to(self.like.device, self.like.dtype) for x in pairs))
        extra = {"sigma": pairs.sigma} if self.takes_sigma else {}
        return self.model(pairs.noisy, **extra), pairs

    @torch.no_grad()
    def score(self, validation: Sequence[Pairs]) -> float:
        self.model.eval()
        scores = [psnr(self._predict(pairs)[0].cpu(), pairs.clean) for pairs in validation]
        return torch.tensor(scores).mean().item()

    def update(self) -> None:
        start = time.perf_counter()
        result, pairs = self._predict(self.sampler.batch(self.done))
        # The logarithm weighs all noise levels alike; the floor keeps flat patches from ruling.
        floor = 0.08 * _mse(pairs.noisy, pairs.clean) + 1e-10
        loss = (_mse(result, pairs.clean) + floor).log().mean()
        self.model.zero_grad()
        loss.backward()
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        if not (loss + norm).isfinite():
            raise FloatingPointError(
                f"training diverged at update {self.done + 1}: the loss or its gradient is not "
                "finite. Any checkpoint is as it was; try a lower lr"
            )
        self.optimisers.step(self.done)
        self.done, self.seconds = self.done + 1, self.seconds + time.perf_counter() - start

    def save(self, path: Path, run: dict[str, Any]) -> None:
        content = {"run": run, "done": self.done, "seconds": self.seconds}
        states = {"model": self.model.state_dict(), "optimisers": self.optimisers.state_dict()}
        archive.write("checkpoint", content | states, path)

    def resume(self, path: Path, run: dict[str, Any]) -> None:
        content = archive.read("checkpoint", path)
        changed = [name for name, value in run.items() if content["run"].get(name) != value]
        if changed:
            raise ValueError(
                f"{path} is the checkpoint of a run with different {' and '.join(changed)}; "
                "repeat that run's settings, or remove the file to start again"
            )
        self.model.load_state_dict(content["model"])
        self.optimisers.load_state_dict(content["optimisers"])
        self.done, self.seconds = content["done"], content["seconds"]

    def run(
        self,
        validation: Sequence[Pairs],
        checkpoint: Path | None,
        every: int,
        run: dict[str, Any],
        progress: bool,
    ) -> FitResult:
        noisy = torch.tensor([psnr(pairs.noisy, pairs.clean) for pairs in validation]).mean().item()
        initial = score = self.score(validation)
        if checkpoint is not None and checkpoint.exists():
            self.resume(checkpoint, run)
            score = self.score(validation)
        options: dict[str, Any] = {"initial": self.done, "total": self.steps, "unit": "update"}
        with trange(self.done, self.steps, desc="learning", disable=not progress, **options) as bar:
            for _ in bar:
                self.model.train()
                self.update()
                if self.done % every == 0 or self.done == self.steps:
                    score = self.score(validation)
                    if validation and not score > -1000:
                        raise FloatingPointError(
                            f"training diverged by update {self.done}: the validation result is "
                            "not finite. Any checkpoint is as it was; try a lower lr"
                        )
                    bar.set_postfix_str(f"{score:.2f} dB" if validation else "")
                    if checkpoint is not None:
                        self.save(checkpoint, run)
        return FitResult(noisy, initial, score, self.seconds)
