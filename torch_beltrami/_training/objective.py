"""What a run minimises, and how it judges a model, when it has clean images."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._models.net import BeltramiNet
from .sampler import Pairs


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
        return self._errors(self.predict(pairs), pairs.clean, pairs.noisy).mean()
