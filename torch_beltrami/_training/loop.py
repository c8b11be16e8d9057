"""The training loop, with checkpoints."""

import inspect
import math
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .. import _progress
from .._atomic import remove_abandoned
from .._models import archive
from .._models.bands import CELL
from .._models.convolution import full_precision
from .._models.net import BeltramiNet
from .examples import Pairs, Sampler
from .optimiser import Optimisers

# The losses of a blind network's estimate, beside the error of its result. Chosen on validation.
_ESTIMATE_WEIGHT, _CROP_WEIGHT = 1.0, 0.25
_CAUTION, _HARM_WEIGHT = 2.5, 3.0
_CAUTIOUS_SIDE = 64  # In smaller crops, caution grows as the area shrinks.
_CROPS = ((8, 8), (16, 16), (32, 32), (5, 11), (48, 48), (12, 12), (22, 27), (64, 64), (4, 64))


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


def is_blind(model: nn.Module) -> bool:
    return isinstance(model, BeltramiNet) and model.blind


def takes_sigma(model: nn.Module) -> bool:
    return "sigma" in inspect.signature(model.forward).parameters and not is_blind(model)


def _has_bfloat16(device: torch.device) -> bool:
    """Where it has to be emulated, it is slower than float32."""
    if device.type != "cpu":
        return device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
    # Older releases do not say.
    features: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return not features or any(has for name, has in features.items() if name.endswith("bf16"))


def _upgraded(stored: dict[str, list[int]], now: dict[str, list[int]]) -> dict[str, list[int]]:
    """The shapes of a checkpoint's tensors, as loading it will make them."""
    added = {name: shape for name, shape in now.items() if "estimator.structure." in name}
    return added | {
        name: [1] if not shape and now.get(name) == [1] else shape for name, shape in stored.items()
    }


class Trainer:
    def __init__(
        self, model: nn.Module, sampler: Sampler, lr: float, steps: int, fast: bool
    ) -> None:
        self.model, self.sampler, self.steps = model, sampler, steps
        self.optimisers = Optimisers(model, lr, steps)
        self.like = next(model.parameters())
        self.takes_sigma = takes_sigma(model)
        self.done, self.seconds = 0, 0.0
        self.halves = fast and _has_bfloat16(self.like.device)
        # The steps take planes, so images must not follow the convolutions into channels last.
        planar: dict[str, Any] = {"layout_optimization": False}
        self.loss = torch.compile(self._loss, options=planar) if fast else self._loss

    def _moved(self, pairs: Pairs) -> Pairs:
        return Pairs(*(x.to(self.like.device, self.like.dtype) for x in pairs))

    def _predict(self, pairs: Pairs) -> Tensor:
        if not self.takes_sigma:
            return self.model(pairs.noisy)
        span = pairs.span.view(-1, *[1] * (pairs.noisy.ndim - 1))
        return span * self.model(pairs.noisy / span, sigma=pairs.sigma / pairs.span)

    @torch.no_grad()
    def score(self, validation: Sequence[Pairs]) -> float:
        self.model.eval()
        scores = [psnr(self._predict(self._moved(x)).cpu(), x.clean) for x in validation]
        return torch.tensor(scores).mean().item()

    def _errors(self, result: Tensor, clean: Tensor, noisy: Tensor) -> Tensor:
        # The logarithm weighs all noise levels alike; the floor keeps flat patches from ruling,
        # and patches with no noise, for which a change of one level in 255 is small.
        floor = 0.08 * _mse(noisy, clean) + (255**-2 if self.sampler.noise else 1e-10)
        return (_mse(result, clean) + floor).log()

    def _loss(self, pairs: Pairs) -> Tensor:
        net, (clean, noisy, *_) = self.model, pairs
        if not (isinstance(net, BeltramiNet) and net.blind):
            return self._errors(self._predict(pairs), clean, noisy).mean()
        with full_precision(noisy):
            found = net._find(noisy)
            misjudged = _ESTIMATE_WEIGHT * net.estimator.loss(found, noisy - clean, _CAUTION)
        if not any(p.requires_grad for p in net.steering.parameters()):
            return misjudged
        # Telling noise from texture takes wide surroundings. Removing it costs more and needs less.
        side = clean.shape[-1]
        start = side // 4 // CELL * CELL
        part = (slice(start, start + (side + 1) // 2),) * 2
        clean_part, noisy_part = (x[..., part[0], part[1]].contiguous() for x in (clean, noisy))
        result = net._remove(noisy_part, found.crop(*part))
        errors = self._errors(result, clean_part, noisy_part)
        harm = (errors - self._errors(noisy_part, clean_part, noisy_part)).relu()
        return (errors + _HARM_WEIGHT * harm).mean() + misjudged

    def _loss_on_crops(self, pairs: Pairs) -> Tensor | float:
        """Teaches a blind network to assume little noise in an image too small to judge."""
        net = self.model
        if not (isinstance(net, BeltramiNet) and net.structure):
            return 0.0
        height, width = _CROPS[self.done % len(_CROPS)]
        clean, noisy = (x[..., :height, :width].contiguous() for x in pairs[:2])
        smallness = _CAUTIOUS_SIDE**2 / (height * width)
        loss = net.estimator.loss(net._find(noisy), noisy - clean, _CAUTION * smallness)
        return _CROP_WEIGHT / math.sqrt(smallness) * loss

    def update(self) -> None:
        start = time.perf_counter()
        pairs = self._moved(self.sampler.batch(self.done))
        with (
            torch.autocast(self.like.device.type, torch.bfloat16) if self.halves else nullcontext()
        ):
            loss = self.loss(pairs)
        loss = loss + self._loss_on_crops(pairs)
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
        stored = content["run"] | {
            "model": _upgraded(content["run"].get("model", {}), run["model"])
        }
        changed = [name for name, value in run.items() if stored.get(name) != value]
        if changed:
            raise ValueError(
                f"{path} is the checkpoint of a run with different {' and '.join(changed)}; "
                "repeat that run's settings, or remove the file to start again"
            )
        self.model.load_state_dict(content["model"])
        self.optimisers.load_state_dict(content["optimisers"], content["model"].keys())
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
        if checkpoint is not None:
            remove_abandoned(checkpoint.parent)
        if checkpoint is not None and checkpoint.exists():
            self.resume(checkpoint, run)
            score = self.score(validation)
        options: dict[str, Any] = {"initial": self.done, "total": self.steps, "unit": "update"}
        with _progress.bar(
            range(self.done, self.steps), progress, desc="learning", **options
        ) as bar:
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
