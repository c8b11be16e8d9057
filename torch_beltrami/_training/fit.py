"""`tb.fit`: from folders or lists of images to a trained model."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._atomic import PathLike
from .._models.calibrated import STORED, Calibrated
from .._restore.images import ChannelAxis, Missing
from .._restore.networks import grid_of
from . import baselines, defaults, self_supervised, survey
from .blind import BlindSupervised
from .checkpoints import Checkpoint, describe
from .examples import Examples
from .loop import Trainer
from .objective import Objective, Supervised, is_blind, known_samples, mean_psnr, takes_sigma
from .ranks import Ranks
from .reader import Images, Reader
from .result import FitResult
from .sampler import Sampler
from .simulation import KINDS
from .source import Source
from .split import Part, split, useless
from .survey import FEW, evenly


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
    gain: bool = True,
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
    `torchrun`, the processes share each batch. Under `RRE` or `MPE`, a layer with the default
    scheme is given a Δt at which its solves converge.

    With `noisy` alone, the targets are what `denoise` makes of the images, or pixels that are
    hidden from the model, whichever suits the model and the noise.

    Args:
        model: A layer of this package, or any module from images to images of the same shape.
        clean: A folder, a file, an image or stack of any kind that `denoise` takes, a memory map,
            or a list of those. A second, independent noisy shot of each scene also serves.
        noisy: Their noisy versions, in the same order. In two folders the names must match, except
            for words that all names in one folder share, such as "_gt". A clean image may have
            several shots: a stack, a folder with its name, or files whose names begin like its own.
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
        gain: Whether to fit a gain and an offset between the clean and the noisy images, where
            their exposures differ.
        steps: The number of updates. The default is 1,000 for a model of at most 200 parameters,
            500 for a larger one, and 300 without clean images.
        batch_size: The number of patches in each update.
        patch_size: The side of the patches. The default is 48, 64 for `AdaptiveBeltrami`, or 20
            for either that or a layer on volumes.
        lr: The learning rate for logarithms such as that of β. Convolutions take half of it, and
            other weights a quarter. The default is 0.1 for a layer, 0.02 for a steady state or a
            new network, and 0.002 for a network that is already about as good as `denoise`. Without
            clean images it is 0.15 for a layer and 0.002 for a network.
        validation: The share of the images that is held out for validation, from 0 to below 1.
            Unless it is 0, at least three are, or a quarter of them if that is fewer.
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
    _check_arguments(model, clean, noisy, pairs, sigma, noise, loss, validation)
    alone, ndim, ranks = clean is None and pairs is None, len(grid_of(model)), Ranks()
    patch_size = defaults.patch_size(model) if patch_size is None else patch_size
    settings: dict[str, Any] = {
        "sigma": _noise_range(sigma),
        "batch_size": _checks.integer("batch_size", batch_size),
        "patch_size": _checks.integer("patch_size", patch_size) * (1 + is_blind(model)),
        "augment": _checks.choice("augment", augment, ("none", "flips", "all")),
        "seed": _checks.integer("seed", seed, 0),
        "noise": _kinds(noise),
    }
    lr = None if lr is None else _checks.number("lr", lr)
    steps = None if steps is None else _checks.integer("steps", steps)
    every = _checks.integer("checkpoint_every", checkpoint_every)
    if ranks.count > batch_size:
        raise ValueError(f"batch_size must be at least the {ranks.count} ranks, got {batch_size}")
    store, progress = Checkpoint(checkpoint, ranks), progress and ranks.leads
    if (early := store.is_early) and not alone:
        lr, steps = lr or defaults.EARLY_RATE, steps or defaults.EARLY_STEPS
    takes = cache(lambda channels: not early and defaults.takes(model, channels))
    reader = Reader(ndim, channel_axis, missing, data_range, takes, reads_alpha=not early)

    with closing(reader), torch.inference_mode(False), torch.enable_grad():
        # What the data are.
        source = Source(reader, clean, noisy, pairs)
        found = survey.of_images(source)
        if source.is_paired:
            found = survey.of_pairs(source, found, bool(align), bool(gain))
        examples = Examples(source, found, takes_sigma(model))
        seen = len(examples) if examples.are_cached else FEW
        looks = examples.looks()
        left_out = {} if early else useless(looks, settings["patch_size"])
        for text in _warnings(model, examples, settings["sigma"][1], left_out) * ranks.leads:
            _checks.warn(text)

        # What is trained on, and what is held out.
        usable = Part(examples, [i for i in range(len(examples)) if i not in left_out])
        divided = partial(split, share=validation, outvoting=not early)
        training, held_out = divided(usable, source.scenes)
        sides = [n for x in training.some(seen) for n in x.size]
        settings["patch_size"] = min(settings["patch_size"], *sides)
        shapes = {name: list(value.shape) for name, value in model.state_dict().items()}
        run = {**settings, "images": _fingerprint(training, store), "model": shapes}
        kind: Any = BlindSupervised if is_blind(model) and loss is None else Supervised
        at_once = None if examples.are_cached or not source.repeats else examples.at_once
        if alone:  # Targets are costly, so they are made only for what fits in memory.
            kind, some = self_supervised.choose([*usable.some(examples.at_once)], model, progress)
            training, held_out = divided(Part(some, range(len(some))), range(len(some)))
            at_once, seen, run["targets"] = None, len(some), kind.targets
        description = describe(model, loss, align=bool(align), gain=bool(gain))
        store.check(run, description)

        # The run.
        varies = defaults.is_adaptive(model) and found.has_clean_targets and not alone
        sampler = Sampler(training, **settings, at_once=at_once, varies_noise=varies)
        objective = kind(
            model, sampler.validation(held_out.some(seen)), *[bool(noise)] * (not alone)
        )
        objective.own_loss = loss
        if varies:  # With these two, it learns to leave a far cleaner image alone.
            objective.harm_weight = 1.0
        rivals = baselines.baselines([] if alone else objective.validation, grid_of(model))
        schedule = (lambda _: lr) if lr else partial(defaults.rate, model, alone, rivals)
        steps = steps or defaults.steps(model, alone)
        trainer = Trainer(objective, sampler, schedule, steps, bool(fast), ranks, not early)
        identity = {"run": run, "description": description}
        result = _train(trainer, partial(trainer.run, store, identity, every, progress))
        result = replace(result, history=tuple(trainer.history), baselines=rivals)
        vars(result).update(model=_calibrated(model, found, ndim), _sample=objective.sample())
    return result


def _check_arguments(
    model: nn.Module,
    clean: object,
    noisy: object,
    pairs: object,
    sigma: object,
    noise: object,
    loss: object,
    validation: float,
) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {model!r}")
    if any(x.is_inference() for x in model.parameters()):
        raise ValueError("model was built under torch.inference_mode, so it cannot be trained")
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
    if len(grid_of(model)) == 3 and noise is not None:
        raise ValueError("noise is simulated for pictures; for volumes, pass sigma or noisy")


def _warnings(
    model: nn.Module, examples: Examples, sigma: float, left_out: dict[int, str]
) -> list[str]:
    texts = [*defaults.objections(model, examples.survey, sigma)]
    if reasons := [
        *dict.fromkeys(f"{examples.source.name(i)}, as {x}" for i, x in left_out.items())
    ]:
        more = f"; and {len(reasons) - 3} more" * (len(reasons) > 3)
        texts.append(f"left out of the training: {'; '.join(reasons[:3])}{more}")
    return texts


def _train(trainer: Trainer, run: Callable[[], tuple[float, float]]) -> FitResult:
    model, sampler, mode = trainer.model, trainer.sampler, trainer.model.training
    objective: Objective = trainer.objective
    try:
        first, last = run()
        if isinstance(objective, self_supervised.WithoutClean):
            errors, update = objective.keep_best(trainer.done)
            unknown = (math.nan, math.nan, math.nan)
            return FitResult(*unknown, trainer.seconds, *errors, objective.targets, update)
        assert isinstance(objective, Supervised)
        kept = objective.keep_best(lambda: sampler.validation(sampler.examples.some(FEW)))
    except FloatingPointError:
        if objective.best:
            model.load_state_dict(objective.best["model"])
        raise
    finally:
        model.train(mode)
    before = mean_psnr(known_samples(x.noisy, x) for x in objective.validation)
    last = last if kept is None else objective.best["psnr"]
    return FitResult(before, first, last, trainer.seconds, kept_update=kept)


def _calibrated(model: nn.Module, found: survey.Survey, ndim: int) -> Calibrated:
    vars(model).pop(STORED, None)  # That of an earlier run no longer holds.
    (out, own), dtype = found.units, str(found.dtypes[-1]).removeprefix("torch.")
    units = own.offset, own.scale, out.offset, out.scale
    return Calibrated(model, *units, ndim=ndim, trained_on=dtype, channels=found.channels)


def _fingerprint(training: Part, store: Checkpoint) -> str:
    """Of a few examples; or of all, if the checkpoint was made that way."""
    if store.path is None:
        return ""
    examples, rows = training.examples, training.rows
    of = partial(examples.source.fingerprint, rows=rows, channels=examples.survey.channels)
    few = of(evenly(training.chosen, FEW))
    return of(training.chosen) if store.stored and store.stored["run"].get("images") != few else few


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
