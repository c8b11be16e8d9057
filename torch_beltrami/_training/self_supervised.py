"""Learning from noisy images alone.

There are two kinds of target. One is what `tb.denoise` makes of the images. The other is hidden
pixels: if the noise of each pixel is independent, a model that predicts a pixel from the others can
predict only its clean value (Krull, Buchholz and Jug, 2019; Batson and Royer, 2019).

Hidden pixels need no knowledge of the noise, and can teach a network what `tb.denoise` does not
know. But with correlated noise they teach a model to keep it, and they never teach it to use a
pixel's own value, which costs a layer up to 1 dB.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .. import _progress
from .._restore.denoise import denoise
from .._restore.holes import fill
from .._restore.images import widen
from . import correlation
from .example import Example
from .objective import Objective, moved, mse
from .sampler import Pairs

_HIDDEN = 0.06  # The share of the pixels.
_REACH = 2  # A hidden pixel shows the value of another that is at most this far away.
_VALIDATION_PIXELS = 20_000  # Masks are drawn until this many were hidden, or up to `_MOST_MASKS`.
_MOST_MASKS = 8
_NUDGE = 0.1  # The perturbation that measures a model's sensitivity, in deviations of the noise.
_NOISE_SHARES = (0.5, 1.0)  # The noise is between these shares of the error at hidden pixels.
_MOST_LEFT = 0.25  # If `denoise` leaves more of the noise's energy, it does not know this noise.
_TEACHER_ERROR = 0.1  # About the share of the noise's energy by which `denoise` itself is wrong.


def is_network(model: nn.Module) -> bool:
    """Whether it has learned filters, with which it could tell which pixels are hidden."""
    return any(name.endswith("weight") for name, _ in model.named_parameters())


class WithoutClean(Objective):
    """Remembers the best state that it has scored, starting with the first.

    The score is a stand-in for the true error, and a network can improve on the one while it gets
    worse on the other. So a network's state must also pass a second test against the first state.
    """

    label = "error {:.3%}"
    targets: str

    def _squared_error(self) -> float:
        raise NotImplementedError

    def _cautious_errors(self, squared: float) -> list[float]:
        """Figures that are all below the first state's only if the model is surely better."""
        raise NotImplementedError

    def score(self, update: int) -> float:
        if not self.validation:
            return math.nan
        error = math.sqrt(squared := self._squared_error())
        if not self.best:
            bounds = self._cautious_errors(squared) if is_network(self.model) else []
            self.best = {"initial": error, "bounds": bounds}
        elif not error < self.best["error"]:
            return error
        elif self.best["bounds"]:
            pairs = zip(self._cautious_errors(squared), self.best["bounds"], strict=True)
            if not all(now < first for now, first in pairs):
                return error
        self.remember(update, error=error)
        return error

    def keep_best(self, updates: int) -> tuple[tuple[float, float], int]:
        """Put the model in its best state. Gives the first error and that one's, and its update."""
        if not self.best:
            return (math.nan, math.nan), updates
        self.model.load_state_dict(self.best["model"])
        return (self.best["initial"], self.best["error"]), self.best["update"]

    def load_state_dict(self, content: dict[str, Any]) -> None:
        self.best = content["best"] or self.best


def hide(images: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The images with some pixels replaced by a near one, in all channels; and where those are."""
    generator, size = torch.Generator().manual_seed(seed), images.shape[2:]
    area, draw = math.prod(size), partial(torch.randint, generator=generator, device="cpu")
    hidden = draw(area, (len(images), math.ceil(_HIDDEN * area)))
    side = 2 * _REACH + 1
    count = side ** len(size)
    choice = draw(count - 1, hidden.shape)
    choice += choice >= count // 2  # Never the pixel itself.
    source, stride = hidden.clone(), 1
    for n in reversed(size):
        place, move = hidden // stride % n, choice % side - _REACH
        move = move.where((place + move >= 0) & (place + move < n), -move)
        source += stride * ((place + move).clamp(0, n - 1) - place)
        choice, stride = choice // side, stride * n
    everywhere = torch.arange(area, device="cpu").expand(len(images), -1)
    index = everywhere.scatter(1, hidden, source)
    shown = images.flatten(2).gather(2, index[:, None].expand(-1, images.shape[1], -1))
    return shown.view_as(images), (index != everywhere).view(-1, 1, *size)


class HiddenPixels(WithoutClean):
    targets = "hidden pixels"

    def __init__(self, model: nn.Module, validation: Sequence[Pairs]) -> None:
        super().__init__(model, validation)
        pixels = _HIDDEN * sum(x.noisy[:, 0].numel() for x in validation)
        self._masks = min(_MOST_MASKS, math.ceil(_VALIDATION_PIXELS / max(pixels, 1)))
        self._variances: list[Tensor] = []

    def _hidden(self, pairs: Pairs, seed: int) -> tuple[Pairs, Tensor]:
        shown, where = hide(pairs.noisy, seed)
        pairs = moved(pairs._replace(noisy=shown), self.model)
        return pairs, where.to(pairs.noisy)

    def prepare(self, pairs: Pairs, update: int) -> tuple[Any, ...]:
        return self._hidden(pairs, _MOST_MASKS + update)

    def _squares(self, pairs: Pairs, where: Tensor) -> Tensor:
        return where * (self.predict(pairs) - pairs.clean).square()

    def loss(self, pairs: Pairs, where: Tensor) -> Tensor:
        if self.own_loss is not None:
            return self.own_loss(self.predict(pairs).where(where > 0, pairs.clean), pairs.clean)
        return (self._squares(pairs, where).flatten(1).mean(1) + 1e-12).log().mean()

    def _squared_error(self) -> float:
        errors, variances = [], []
        for pairs in self.validation:
            draws = [self._hidden(pairs, seed) for seed in range(self._masks)]
            squares = torch.stack([self._squares(*draw) for draw in draws]).sum(0)
            counts = torch.stack([where for _, where in draws]).sum(0)
            errors.append((squares.mean() / counts.mean().clamp(min=1e-9)).item())
            variances.append(_local_mean(squares) / _local_mean(counts).clamp(min=1e-9))
        self._variances = self._variances or variances
        return sum(errors) / len(errors)

    def _cautious_errors(self, squared: float) -> list[float]:
        """Stein's estimate of the error with no pixel hidden, at both bounds on the noise."""
        residual = following = 0.0
        for pairs, variance in zip(self.validation, self._variances, strict=True):
            generator = torch.Generator().manual_seed(0)
            signs = torch.randn(pairs.noisy.shape, generator=generator, device="cpu")
            pairs = moved(pairs, self.model)
            noise, result = signs.sign().to(variance) * variance.sqrt(), self.predict(pairs)
            response = self.predict(pairs, pairs.noisy + _NUDGE * noise) - result
            residual += mse(result, pairs.noisy).item()
            following += (noise * response).mean().item() / _NUDGE
        return [residual + 2 * share * following for share in _NOISE_SHARES]


def _local_mean(x: Tensor) -> Tensor:
    """Over blocks of about 256 samples."""
    side = 16 if x.ndim == 4 else 6
    return F.interpolate(
        F.interpolate(x.cpu(), [-(-n // side) for n in x.shape[2:]], mode="area"), x.shape[2:]
    ).to(x.device)


class Denoised(WithoutClean):
    targets = "denoised images"

    def loss(self, pairs: Pairs) -> Tensor:
        if self.own_loss is not None:
            return self.own_loss(self.predict(pairs), pairs.clean)
        floor = _TEACHER_ERROR * mse(pairs.noisy, pairs.clean) + 1e-10
        return (mse(self.predict(pairs), pairs.clean) + floor).log().mean()

    def _squared_error(self) -> float:
        batches = (moved(pairs, self.model) for pairs in self.validation)
        return torch.cat([mse(self.predict(x), x.clean) for x in batches]).mean().item()

    def _cautious_errors(self, squared: float) -> list[float]:
        """Coming closer to the targets says nothing within their own error."""
        removed = torch.cat([mse(x.noisy, x.clean) for x in self.validation]).mean().item()
        return [squared + _TEACHER_ERROR * removed * bool(self.best)]


def choose(
    examples: Sequence[Example], model: nn.Module, progress: bool
) -> tuple[type[WithoutClean], list[Example]]:
    """The objective that suits the noise, and the examples with its targets."""
    images = [fill(x.clean, x.clean.isnan()) for x in examples]
    correlated = correlation.is_correlated(images)
    if is_network(model) and not correlated:
        return HiddenPixels, list(examples)
    device = next((p.device for p in model.parameters()), None)

    def target(image: Tensor) -> Tensor:
        ndim = image.ndim - 1
        return denoise(widen(image), ndim=ndim, channel_axis=0, device=device, progress=False)

    shown = _progress.bar(images, progress, desc="making targets", unit="image", leave=False)
    targets = [target(image) for image in shown]
    if not correlated and correlation.share_left(images, targets) > _MOST_LEFT:
        return HiddenPixels, list(examples)
    return Denoised, [replace(x, clean=y) for x, y in zip(examples, targets, strict=True)]
