"""`tb.fit`: from folders or lists of images to a trained model."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

from .. import _checks
from .._atomic import PathLike
from .._models.net import BeltramiNet
from . import self_supervised
from .blind import BlindSupervised
from .examples import Images, fingerprint, read_examples, split, with_estimated_noise
from .loop import FitResult, Trainer
from .objective import Supervised, is_blind, mean_psnr, takes_sigma
from .sampler import Sampler
from .simulation import KINDS


def fit(
    model: nn.Module,
    clean: Images | None = None,
    noisy: Images | None = None,
    *,
    sigma: float | tuple[float, float] | None = None,
    noise: str | Sequence[str] | None = None,
    steps: int | None = None,
    batch_size: int = 8,
    patch_size: int | None = None,
    lr: float | None = None,
    validation: float = 0.1,
    augment: str = "flips",
    data_range: float | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 100,
    fast: bool = False,
    progress: bool = True,
) -> FitResult:
    """Train `model` in place, on its own device, to turn noisy images into clean ones.

    The model sees patches scaled to [0, 1], and their noise level if its `forward` has an
    argument named `sigma`. With pairs, that level is the estimate that `denoise` will give it.
    A blind `BeltramiNet` finds the noise itself, in patches of twice the side. A model with
    `ndim=3` learns from volumes.

    With `noisy` alone, the targets are what `tb.denoise` makes of the images, or pixels that are
    hidden from the model, whichever suits the model and the noise. The model ends in the state
    that did best on the validation images, which may be the one that it came in.

    Args:
        clean: A folder of image files, or images of any kind that `denoise` takes. A second,
            independent noisy shot of each scene serves too.
        noisy: Their noisy versions: a folder with the same names, or images in the same order.
        sigma: In place of `noisy`, add Gaussian noise of this deviation, or from this range, in
            the units of the data.
        noise: In place of either, simulate "real" noise of all kinds, or of some: "camera",
            "raw", "photons", "grain", "luminance", "uneven", "white" and "none".
        steps: The number of updates: 500, or 300 without clean images.
        patch_size: The side of the patches: 48, or 20 for a layer on volumes.
        lr: The learning rate of logarithms such as β. Convolutions take half, the rest a quarter.
            It is 0.02; without clean images, 0.15 for a layer and 0.002 for a network.
        validation: The share of the images to hold out.
        augment: "none", "flips" (and quarter turns), or "all": with synthetic noise, also
            changes of scale, hue and saturation.
        data_range: The span from black to white. By default it is judged from each image.
        checkpoint: A file to keep the run's state in. If it exists, the run resumes from it.
        checkpoint_every: The updates between validations and checkpoints.
        fast: Compile the model and, on hardware that has the type, convolve in bfloat16. That
            pays for a long run of a network.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {model!r}")
    if clean is None and (noisy is None or sigma is not None or noise is not None):
        raise ValueError("pass clean images, or noisy images alone, without sigma or noise")
    if sum(x is not None for x in (noisy, sigma, noise)) != 1:
        raise ValueError(
            "pass either noisy images or sigma, for white noise, or noise='real', for simulated "
            "noise; and only one of them"
        )
    if not _checks.number("validation", validation, zero=True) < 1:
        raise ValueError(f"validation must be a share below 1, got {validation!r}")
    ndim = 3 if takes_volumes(model) else 2
    if ndim == 3 and noise is not None:
        raise ValueError("noise is simulated for pictures; for volumes, pass sigma or noisy")
    if patch_size is None:
        patch_size = 20 if ndim == 3 and not isinstance(model, BeltramiNet) else 48
    if lr is None:
        lr = 0.02 if clean is not None else 0.002 if self_supervised.is_network(model) else 0.15
    if steps is None:
        steps = 300 if clean is None else 500
    lr, steps = _checks.number("lr", lr), _checks.integer("steps", steps)
    settings: dict[str, Any] = {
        "sigma": _noise_range(sigma),
        "batch_size": _checks.integer("batch_size", batch_size),
        "patch_size": _checks.integer("patch_size", patch_size),
        "augment": _checks.choice("augment", augment, ("none", "flips", "all")),
        "seed": _checks.integer("seed", seed, 0),
        "noise": _kinds(noise),
    }
    path = None if checkpoint is None else Path(checkpoint)
    if path is not None and not path.parent.is_dir():
        raise FileNotFoundError(f"checkpoint is in the folder {path.parent}, which does not exist")
    every = _checks.integer("checkpoint_every", checkpoint_every)

    examples = list(read_examples(clean, noisy, data_range, ndim))
    if noisy is not None and takes_sigma(model):
        examples = [with_estimated_noise(example, data_range) for example in examples]
    training, held_out = split(examples, validation)
    side = 2 * patch_size if is_blind(model) else patch_size
    settings["patch_size"] = min(side, *(n for x in training for n in x.clean.shape[1:]))
    # What a checkpoint must agree on. Rate and length may change, to rescue or extend a run.
    shapes = {name: list(value.shape) for name, value in model.state_dict().items()}
    run = {**settings, "images": fingerprint(training), "model": shapes}
    if clean is None:
        kind, examples = self_supervised.choose(examples, model, progress)
        training, held_out = split(examples, validation)
        run["targets"] = kind.targets
    sampler = Sampler(training, **settings)
    pairs = sampler.validation(held_out)
    supervised = BlindSupervised if is_blind(model) else Supervised
    objective = kind(model, pairs) if clean is None else supervised(model, pairs, bool(noise))
    trainer, mode = Trainer(objective, sampler, lr, steps, bool(fast)), model.training
    try:
        first, last = trainer.run(path, every, run, progress)
    finally:
        model.train(mode)
    if isinstance(objective, self_supervised.WithoutClean):
        errors, kept = objective.keep_best(trainer.done)
        unknown = (math.nan, math.nan, math.nan)
        return FitResult(*unknown, trainer.seconds, *errors, objective.targets, kept)
    before = mean_psnr((x.noisy, x.clean) for x in pairs)
    return FitResult(before, first, last, trainer.seconds)


def takes_volumes(model: nn.Module) -> bool:
    """Whether it is a layer or network with `ndim=3`, or wraps one."""
    return any(getattr(part, "ndim", None) == 3 for part in model.modules())


def _kinds(noise: str | Sequence[str] | None) -> list[str] | None:
    if noise is None:
        return None
    names = noise if isinstance(noise, list | tuple) and noise else [noise]
    chosen = {_checks.choice("noise", name, ["real", *KINDS]) for name in names}  # type: ignore[arg-type]
    return [name for name in KINDS if chosen & {name, "real"}]


def _noise_range(sigma: float | tuple[float, float] | None) -> tuple[float, float]:
    if sigma is None:
        return 0.0, 0.0
    bounds = sigma if isinstance(sigma, tuple | list) and len(sigma) == 2 else (sigma, sigma)
    low, high = _checks.number("sigma", bounds[0], zero=True), _checks.number("sigma", bounds[1])
    if low > high:
        raise ValueError(f"sigma must be a number or (low, high), got {sigma!r}")
    return low, high
