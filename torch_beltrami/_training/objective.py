"""What a run minimises, and how it judges a model, when it has clean images."""

import inspect
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._models.net import BeltramiNet
from .sampler import Pairs

_CLEARLY = 0.01  # Of the validation error: 0.04 dB. Smaller differences are mostly chance.
_FEW_PARAMETERS = 200
_EXACT = 1e-16  # About the squared rounding error of float32. It keeps a PSNR finite.


def mse(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).square().flatten(1).mean(1)


def psnr(image: Tensor, clean: Tensor) -> float:
    """The mean over a batch, after clamping to the range, which is [0, 1] or the clean image's."""
    image = image.clamp(min(0, clean.min().item()), max(1, clean.max().item()))
    return -10 * mse(image, clean).clamp(min=_EXACT).log10().mean().item()


def mean_psnr(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    """NaN if there are no pairs."""
    return torch.tensor([psnr(*pair) for pair in pairs], device="cpu").mean().item()


def known_samples(result: Tensor, pairs: Pairs) -> tuple[Tensor, Tensor]:
    """Those of `result` and of the clean image, for a batch of one."""
    known = (pairs.known > 0).expand_as(result).cpu()
    return result.cpu()[known][None], pairs.clean.cpu()[known][None]


def _excess(costs: Sequence[float], others: Sequence[float]) -> float:
    """By what share the costs of the images exceed their others. No single image decides it."""
    pairs = zip(costs, others, strict=True)
    shares = sorted((a - b) / (max(abs(a), abs(b)) or 1) for a, b in pairs)
    return statistics.fmean(shares[1:-1] or shares)


def is_small(model: nn.Module) -> bool:
    return sum(x.numel() for x in model.parameters()) <= _FEW_PARAMETERS


def is_blind(model: nn.Module) -> bool:
    return isinstance(model, BeltramiNet) and model.blind


def takes_sigma(model: nn.Module) -> bool:
    return "sigma" in inspect.signature(model.forward).parameters and not is_blind(model)


def moved(pairs: Pairs, model: nn.Module) -> Pairs:
    """To the model's type and device, with one copy to another device."""
    like = next(model.parameters())
    if pairs.clean.device == like.device:
        return Pairs(*(x.to(like.dtype) for x in pairs))
    packet = torch.cat([x.flatten().to(like.dtype) for x in pairs]).to(like.device)
    parts = packet.split([x.numel() for x in pairs])
    return Pairs(*(part.view(x.shape) for part, x in zip(parts, pairs, strict=True)))


def _copied_state(model: nn.Module) -> dict[str, Tensor]:
    return {name: x.detach().cpu().clone() for name, x in model.state_dict().items()}


class Objective:
    """The loss of a model on a batch, and its score on the validation images."""

    loss: Callable[..., Tensor]
    """The part of the loss that `fast=True` compiles."""
    label = "{:.2f} dB"
    """Formats a score for the progress bar."""
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """The caller's loss of a result and its target, in place of the usual one."""

    def __init__(self, model: nn.Module, validation: Sequence[Pairs]) -> None:
        self.model, self.validation, self.takes_sigma = model, validation, takes_sigma(model)
        self.best: dict[str, Any] = {}
        """The best state so far, as "model", with its "update" and its scores."""

    def remember(self, update: int, **scores: Any) -> None:
        self.best |= {"update": update, "model": _copied_state(self.model), **scores}

    def predict(self, pairs: Pairs, image: Tensor | None = None) -> Tensor:
        """The model's result for the noisy images, or for `image` in their place."""
        image = pairs.noisy if image is None else image
        if self.takes_sigma:
            span = pairs.span.view(-1, *[1] * (image.ndim - 1))
            result = span * self.model(image / span, sigma=pairs.sigma / pairs.span)
        else:
            result = self.model(image)
        return result.where(pairs.known > 0, pairs.clean)  # So missing samples add no error.

    @torch.no_grad()
    def sample(self) -> list[Tensor]:
        """The first validation image, the model's result and the target; or nothing."""
        mode, pairs = self.model.training, [moved(x, self.model) for x in self.validation[:1]]
        self.model.eval()
        images = [y.cpu() for x in pairs for y in (x.noisy, self.predict(x), x.clean)]
        self.model.train(mode)
        return images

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
        return {"best": self.best}

    def load_state_dict(self, content: dict[str, Any]) -> None:
        self.best = content.get("best", {})


class Supervised(Objective):
    """The logarithm of the squared error, and the PSNR."""

    harm_weight = 0.0
    """Of the amount by which a patch gets worse than it was."""

    def __init__(self, model: nn.Module, validation: Sequence[Pairs], simulated: bool) -> None:
        super().__init__(model, validation)
        self._least_error = 255**-2 if simulated else 1e-10

    def _judge(self, batches: Iterable[Pairs]) -> tuple[float, list[float]]:
        """The PSNR, and for each image a cost that follows the caller's loss if there is one."""
        scores, losses = [], []
        for pairs in (moved(x, self.model) for x in batches):
            scores.append(psnr(*known_samples(result := self.predict(pairs), pairs)))
            losses += [float(self.own_loss(result, pairs.clean))] if self.own_loss else []
        return statistics.fmean(scores or [math.nan]), losses or [10 ** (-x / 10) for x in scores]

    def score(self, update: int) -> float:
        score, self._costs = self._judge(self.validation)
        if math.isfinite(score) and (not self.best or _excess(self._costs, self.best["costs"]) < 0):
            self.remember(update, costs=self._costs, psnr=score)
        return score

    @torch.no_grad()
    def load_state_dict(self, content: dict[str, Any]) -> None:
        """It leaves the model in the best state, which is judged anew if it has no costs."""
        super().load_state_dict(content)
        if self.best and "costs" not in self.best:
            self.model.load_state_dict(self.best["model"])
            self.best["psnr"], self.best["costs"] = self._judge(self.validation)

    @torch.no_grad()
    def keep_best(self, seen: Callable[[], Sequence[Pairs]]) -> int | None:
        """If the last state is clearly worse, go back to the best one, and give its update.

        A model with a few parameters cannot memorise its training images, so they judge it as
        fairly as the validation images do, and there are more of them. `seen` makes their batches.
        """
        if not self.best or _excess(self._costs, self.best["costs"]) <= _CLEARLY:
            return None
        batches = [*self.validation, *seen()] if is_small(self.model) else []
        last, costs = _copied_state(self.model), self._judge(batches)[1]
        self.model.load_state_dict(self.best["model"])
        if costs and _excess(costs, self._judge(batches)[1]) < 0:
            self.model.load_state_dict(last)
            return None
        return int(self.best["update"])

    def _errors(self, result: Tensor, clean: Tensor, noisy: Tensor) -> Tensor:
        # The logarithm weighs all noise levels alike; the floor keeps flat patches from ruling,
        # and patches with no noise, for which a change of one level in 255 is small.
        floor = 0.08 * mse(noisy, clean) + self._least_error
        return (mse(result, clean) + floor).log()

    def _mean_error(self, result: Tensor, clean: Tensor, noisy: Tensor) -> Tensor:
        errors = self._errors(result, clean, noisy)
        if self.harm_weight:
            errors = errors + self.harm_weight * (errors - self._errors(noisy, clean, noisy)).relu()
        return errors.mean()

    def loss(self, pairs: Pairs) -> Tensor:
        if self.own_loss is not None:
            return self.own_loss(self.predict(pairs), pairs.clean)
        return self._mean_error(self.predict(pairs), pairs.clean, pairs.noisy)
