"""What a run minimises, and how it judges a model, when it has clean images."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._kernels.pytorch.modes import full_precision
from .._models.bands import CELL
from .._models.net import BeltramiNet
from .examples import Pairs

# The losses of a blind network's estimate, beside the error of its result. Chosen on validation.
_ESTIMATE_WEIGHT, _CROP_WEIGHT = 1.0, 0.25
_CAUTION, _HARM_WEIGHT = 2.5, 3.0
_CAUTIOUS_SIDE = 64  # In smaller crops, caution grows as the area shrinks.
_CROPS = ((8, 8), (16, 16), (32, 32), (5, 11), (48, 48), (12, 12), (22, 27), (64, 64), (4, 64))


def mse(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).square().flatten(1).mean(1)


def psnr(image: Tensor, clean: Tensor) -> float:
    """The mean over a batch, after clamping to the range, which is [0, 1] or the clean image's."""
    image = image.clamp(min(0, clean.min().item()), max(1, clean.max().item()))
    return -10 * mse(image, clean).log10().mean().item()


def mean_psnr(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    """NaN if there are no pairs."""
    return torch.tensor([psnr(*pair) for pair in pairs], device="cpu").mean().item()


def is_blind(model: nn.Module) -> bool:
    return isinstance(model, BeltramiNet) and model.blind


def takes_sigma(model: nn.Module) -> bool:
    return "sigma" in inspect.signature(model.forward).parameters and not is_blind(model)


def moved(pairs: Pairs, model: nn.Module) -> Pairs:
    like = next(model.parameters())
    return Pairs(*(x.to(like.device, like.dtype) for x in pairs))


class Objective:
    """The loss of a model on a batch, and its score on the validation images."""

    loss: Callable[..., Tensor]
    """The part of the loss that `fast=True` compiles."""
    label = "{:.2f} dB"
    """Formats a score for the progress bar."""

    def __init__(self, model: nn.Module, validation: Sequence[Pairs]) -> None:
        self.model, self.validation, self.takes_sigma = model, validation, takes_sigma(model)

    def predict(self, pairs: Pairs, image: Tensor | None = None) -> Tensor:
        """The model's result for the noisy images, or for `image` in their place."""
        image = pairs.noisy if image is None else image
        if not self.takes_sigma:
            return self.model(image)
        span = pairs.span.view(-1, *[1] * (image.ndim - 1))
        return span * self.model(image / span, sigma=pairs.sigma / pairs.span)

    def prepare(self, pairs: Pairs, update: int) -> tuple[Any, ...]:
        """The arguments of `loss`."""
        return (moved(pairs, self.model),)

    def further_loss(self, pairs: Pairs, update: int) -> Tensor | float:
        return 0.0

    def score(self, update: int) -> float:
        """Of the model as it is now; NaN without validation images."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        """Further keys of a checkpoint."""
        return {}

    def load_state_dict(self, content: dict[str, Any]) -> None:
        pass


class Supervised(Objective):
    """The logarithm of the squared error, and the PSNR."""

    def __init__(self, model: nn.Module, validation: Sequence[Pairs], simulated: bool) -> None:
        super().__init__(model, validation)
        self._least_error = 255**-2 if simulated else 1e-10

    def score(self, update: int) -> float:
        results = ((self.predict(moved(x, self.model)).cpu(), x.clean) for x in self.validation)
        return mean_psnr(results)

    def _errors(self, result: Tensor, clean: Tensor, noisy: Tensor) -> Tensor:
        # The logarithm weighs all noise levels alike; the floor keeps flat patches from ruling,
        # and patches with no noise, for which a change of one level in 255 is small.
        floor = 0.08 * mse(noisy, clean) + self._least_error
        return (mse(result, clean) + floor).log()

    def loss(self, pairs: Pairs) -> Tensor:
        net, (clean, noisy, *_) = self.model, pairs
        if not (isinstance(net, BeltramiNet) and net.blind):
            return self._errors(self.predict(pairs), clean, noisy).mean()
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

    def further_loss(self, pairs: Pairs, update: int) -> Tensor | float:
        """Teaches a blind network to assume little noise in an image too small to judge."""
        net = self.model
        if not (isinstance(net, BeltramiNet) and net.structure):
            return 0.0
        height, width = _CROPS[update % len(_CROPS)]
        clean, noisy = (x[..., :height, :width].contiguous() for x in pairs[:2])
        smallness = _CAUTIOUS_SIDE**2 / (height * width)
        loss = net.estimator.loss(net._find(noisy), noisy - clean, _CAUTION * smallness)
        return _CROP_WEIGHT / math.sqrt(smallness) * loss
