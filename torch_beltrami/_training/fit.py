"""`tb.fit`: from folders or lists of images to a trained model."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .. import _checks
from .._atomic import PathLike
from .._layers.beltrami import BeltramiDiffusion
from .._models import archive
from .._models.calibrated import Calibrated
from .._models.net import BeltramiNet
from .._restore.images import ChannelAxis, Missing
from . import self_supervised
from .blind import BlindSupervised
from .example import Example
from .examples import Examples, Part, evenly, split
from .loop import FitResult, Trainer
from .objective import Supervised, is_blind, known_samples, mean_psnr, takes_sigma
from .ranks import Ranks
from .sampler import Sampler
from .simulation import KINDS
from .sources import Images, Reader

_FEW = 24  # Of data beyond memory, this many examples stand for the rest.


def fit(
    model: nn.Module,
    clean: Images | None = None,
    noisy: Images | None = None,
    *,
    pairs: Any = None,
    sigma: float | tuple[float, float] | None = None,
    noise: str | Sequence[str] | None = None,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    channel_axis: ChannelAxis = "auto",
    missing: Missing = None,
    align: bool = True,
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
    """Train a model in place, on its own device, to turn noisy images into clean ones.

    The model sees patches that are scaled to about [0, 1]. If its `forward` has an argument named
    `sigma`, it is also given their noise level; with pairs, that is the estimate which `denoise`
    will give it later. A blind `BeltramiNet` estimates the noise itself, in patches of twice the
    side. A model with `ndim=3` learns from volumes.

    The clean and the noisy images may differ by a gain and an offset in each channel. If the run
    goes wrong, the model ends in the state that did best on the validation images. Under
    `torchrun`, the processes share each batch.

    With `noisy` alone, the targets are what `denoise` makes of the images, or pixels that are
    hidden from the model, whichever suits the model and the noise.

    Args:
        model: A layer of this package, or any module from images to images of the same shape.
        clean: A folder, a file, an image or stack of any kind that `denoise` takes, a memory map,
            or a list of those. A second, independent noisy shot of each scene also serves.
        noisy: Their noisy versions, in the same order. In two folders the names must match, except
            for words that all names in one folder share, such as "_gt".
        pairs: In place of `clean` and `noisy`, a `Dataset` or a list whose items are `(noisy,
            clean)`.
        sigma: In place of `noisy`, add Gaussian noise with this standard deviation, or one from
            this range, in the units of the data.
        noise: In place of `noisy`, simulate noise. "real" stands for all kinds, which are "camera",
            "raw", "photons", "grain", "luminance", "uneven", "white" and "none".
        loss: A function `loss(result, clean)` that gives the number to minimise, for batches in
            about [0, 1]. The default is the logarithm of the mean squared error.
        channel_axis: The axis of the channels, None if there is none, or "auto". That takes the
            usual axis, and raises an error if the shape makes it doubtful.
        missing: A value that marks missing samples, or a boolean mask of them. They are left out of
            the loss, as is NaN.
        align: Whether to find and undo a shift between the two images of each pair, with a warning.
        steps: The number of updates. The default is 500, or 300 without clean images.
        batch_size: The number of patches in each update.
        patch_size: The side of the patches. The default is 48, or 20 for a layer on volumes.
        lr: The learning rate for logarithms such as that of β. Convolutions take half of it, and
            other weights a quarter. The default is 0.02; without clean images it is 0.15 for a
            layer and 0.002 for a network.
        validation: The share of the images that is held out for validation, from 0 to below 1.
        augment: "none"; "flips", which includes quarter turns; or "all", which with simulated noise
            also changes the scale, hue and saturation.
        data_range: The difference between white and black. By default it is judged from the images.
        seed: The seed of the patches and of the simulated noise.
        checkpoint: A file to keep the run's state in. If it exists, the run resumes from it.
        checkpoint_every: The number of updates between validations and checkpoints.
        fast: Whether to compile the model and, on hardware that has the type, convolve in bfloat16.
            That pays for a long run of a network.
        progress: Whether to show a progress bar in a terminal.

    Returns:
        A `FitResult` with the validation scores. Its `model` takes images in the units of the noisy
        ones, and gives them in the units of the clean ones.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {model!r}")
    if pairs is not None and any(x is not None for x in (clean, noisy, sigma, noise)):
        raise ValueError("pairs holds both kinds of image, so pass no clean, noisy, sigma or noise")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of a result and a clean image, got {loss!r}")
    alone = clean is None and pairs is None
    if alone and (noisy is None or sigma is not None or noise is not None):
        raise ValueError("pass clean images, or noisy images alone, without sigma or noise")
    if sum(x is not None for x in (pairs, noisy, sigma, noise)) != 1:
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
        lr = 0.02 if not alone else 0.002 if self_supervised.is_network(model) else 0.15
    if steps is None:
        steps = 300 if alone else 500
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

    if (ranks := Ranks()).count > batch_size:
        raise ValueError(f"batch_size must be at least the {ranks.count} ranks, got {batch_size}")
    progress = progress and ranks.leads

    with closing(Reader(ndim, channel_axis, missing, data_range)) as reader:
        examples = Examples(reader, clean, noisy, pairs, bool(align))
        examples.estimates_noise = takes_sigma(model)
        for text in _objections(model, examples, settings["sigma"][1]) if ranks.leads else ():
            _checks.warn(text)
        training, held_out = split(examples, validation)
        whole = examples.at_once == len(examples) and pairs is None
        side = 2 * patch_size if is_blind(model) else patch_size
        surveyed = len(examples) if whole else _FEW
        settings["patch_size"] = min(side, *(n for x in _some(training, surveyed) for n in x.size))
        # What a checkpoint must agree on. Rate and length may change, to rescue or extend a run.
        shapes = {name: list(value.shape) for name, value in model.state_dict().items()}
        run = {**settings, "images": _fingerprint(training, path), "model": shapes}
        kind: Any = BlindSupervised if is_blind(model) and loss is None else Supervised
        if alone:  # Targets are costly, so they are made only for what fits in memory.
            some = list(_some(examples, examples.at_once))
            kind, some = self_supervised.choose(some, model, progress)
            training, held_out = split(some, validation)
            whole, surveyed, run["targets"] = True, len(some), kind.targets
        at_once = None if whole or pairs is not None else examples.at_once
        sampler = Sampler(training, **settings, at_once=at_once)
        batches = sampler.validation(_some(held_out, surveyed))
        objective = kind(model, batches, *[bool(noise)] * (not alone))
        objective.own_loss = loss
        trainer = Trainer(objective, sampler, lr, steps, bool(fast), ranks)
        result = _train(trainer, path, every, run, progress)
    (out, own), dtype = examples.units, str(examples.dtypes[-1]).removeprefix("torch.")
    units = own.offset, own.scale, out.offset, out.scale
    vars(result)["model"] = Calibrated(model, *units, ndim=ndim, trained_on=dtype)
    return result


def _train(
    trainer: Trainer, path: Path | None, every: int, run: dict[str, Any], progress: bool
) -> FitResult:
    model, objective, sampler = trainer.model, trainer.objective, trainer.sampler
    mode = model.training
    try:
        first, last = trainer.run(path, every, run, progress)
        if isinstance(objective, self_supervised.WithoutClean):
            errors, update = objective.keep_best(trainer.done)
            unknown = (math.nan, math.nan, math.nan)
            return FitResult(*unknown, trainer.seconds, *errors, objective.targets, update)
        assert isinstance(objective, Supervised)
        kept = objective.keep_best(lambda: sampler.validation(_some(sampler.examples, _FEW)))
    except FloatingPointError:
        if objective.best:
            model.load_state_dict(objective.best["model"])
        raise
    finally:
        model.train(mode)
    before = mean_psnr(known_samples(x.noisy, x) for x in objective.validation)
    last = last if kept is None else objective.best["psnr"]
    return FitResult(before, first, last, trainer.seconds, kept_update=kept)


def _some(examples: Examples | Part, count: int) -> Iterator[Example]:
    """Evenly spaced examples, each read when its turn comes."""
    return (examples[i] for i in evenly(range(len(examples)), count))


def _fingerprint(training: Part, checkpoint: Path | None) -> str:
    """Of a few examples; or of all, if the checkpoint was made that way."""
    if checkpoint is None:
        return ""
    few = training.examples.fingerprint(evenly(training.chosen, _FEW), training.rows)
    if checkpoint.exists() and archive.read("checkpoint", checkpoint)["run"].get("images") != few:
        return training.examples.fingerprint(training.chosen, training.rows)
    return few


def _objections(model: nn.Module, examples: Examples, sigma: float) -> Iterator[str]:
    """What looks like a mistake, although training can go on."""
    yield from examples.findings
    span = float(examples.units[0].scale)
    if sigma > 2 * span or 0 < sigma < min(1, span / 400):
        yield (
            f"sigma={sigma:g} seems to be in the wrong units: the images span about {span:g}, and "
            f"sigma is in their units, so a tenth of their range is sigma={span / 10:g}"
        )
    layers = [x for x in model.modules() if isinstance(x, BeltramiDiffusion)]
    if any("lam" in x.learn and "lam" not in x._initial for x in layers):
        yield (
            "lam starts at zero, which has no logarithm, so it cannot be learned; start from "
            "lam=0.05, or pass learn=('beta', 'dt') to do without it"
        )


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
