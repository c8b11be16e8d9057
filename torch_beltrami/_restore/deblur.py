"""`tb.deblur`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._kernels.pytorch.modes import eagerly
from .._models.net import MAX_SIGMA
from . import channels, networks
from .classes import warn_of_new_classes
from .deblurring import (
    alternation,
    counts,
    diagnostics,
    flow,
    highlights,
    outliers,
    sieve,
    strength,
)
from .deblurring import gamma as curves
from .deblurring.alternation import Schedule
from .deblurring.canvas import Canvas
from .deblurring.kernel import normalised
from .holes import fill, for_each, put_back
from .images import AnyImage, ChannelAxis, Missing, Pixels, by_strips, narrow, unpack, widen
from .noise import patches
from .summary import Summary, sample
from .tiling import Region, Tiling, filter_tiles, part, progress_bar
from .units import LIMIT, Units, nominal_range

_LEAST_SIDE = 1024  # Of the pieces that data steps work on.
_LEAST_SIGMA = 1e-3  # Of the range. Rounding to 8 bits alone adds this much.


@eagerly
def deblur(
    image: AnyImage,
    kernel: object,
    sigma: float | None = None,
    *,
    noise: str = "gaussian",
    gamma: float | str | None = None,
    missing: Missing = None,
    channel_axis: ChannelAxis = "auto",
    beta: float | None = None,
    lam: float | None = None,
    data_range: float | None = None,
    tile: int | None = 1024,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> AnyImage:
    """Undo a known blur, by alternating steps towards the data with a pretrained denoiser.

    The scene outside the frame is treated as unknown, and so are clipped highlights, hot pixels and
    cosmic rays.

    Args:
        image: A tensor with its channels first, a NumPy array that is grey or has its channels
            last, or a PIL image. It may have any range of values. Further leading axes are a batch.
        kernel: The point spread function, as a tensor or array that is centred on index
            `size // 2`. It is scaled to sum to one. With three axes, it makes the image a volume.
        sigma: The standard deviation of the noise, in the units of the data. By default it is
            estimated, with an allowance for whatever else keeps the image from being an exact blur,
            and an image without negative values gets none. For photon counts it is the read noise,
            by default zero.
        noise: "gaussian", or "poisson" for photon counts or a multiple of them. The result is then
            never negative, and has the image's sum unless some of that was clipped.
        gamma: The tone curve of the image. A camera blurs linear light and then encodes it, so pass
            "srgb" for an ordinary photograph, or an exponent such as 2.2. None means linear data.
        missing: A value that marks missing samples, or a boolean mask of them. NaN and the mask of
            a `MaskedArray` always count as missing. Such samples are returned unchanged, and affect
            no others.
        channel_axis: The axis of the channels, None if there is none, or "auto". That takes the
            usual axis, and raises an error if the shape makes it doubtful.
        beta: β of the paper's variational flow, in the inverse units of the data. Giving it or
            `lam` selects that flow, which mirrors the scene at the frame and takes the image in one
            piece.
        lam: λ of that flow. If only one of the two is given, the other is chosen from the noise.
        data_range: The difference between white and black. By default it is judged from the image.
        tile: The side of the tiles that the network sees of a large image, at least 16, or None for
            one piece. The tiles of a volume hold about as many samples.
        device: The device to compute on. The default is the image's own.
        progress: Whether to show a progress bar in a terminal, once an image has taken a few
            seconds.

    Returns:
        The same kind of image, with the same shape and type, and without a gradient. Integers are
        rounded and clipped, and a palette image comes back as RGB.
    """
    taps = normalised(kernel)
    deblurrer = Deblurrer(taps, noise, beta, lam, data_range, tile, device, progress, gamma)
    return deblurrer(unpack(image, channel_axis, missing, taps.ndim), sigma)


@dataclass
class Deblurrer:
    """The options of `deblur`, with its kernel normalised."""

    kernel: Tensor
    noise: str = "gaussian"
    beta: float | None = None
    lam: float | None = None
    data_range: float | None = None
    tile: int | None = 1024
    device: torch.device | str | None = None
    progress: bool = True
    gamma: curves.Gamma | None = None

    def __post_init__(self) -> None:
        self.gamma = curves.checked(self.gamma)
        _checks.choice("noise", self.noise, ("gaussian", "poisson"))
        for name in ("beta", "lam", "data_range"):
            if getattr(self, name) is not None:
                _checks.number(name, getattr(self, name))
        if self.tile is not None:
            _checks.integer("tile", self.tile, 16)
        if self.noise == "poisson" and (self.beta or self.lam):
            raise ValueError(
                "beta and lam select the paper's flow, which takes noise='gaussian' alone"
            )

    def __call__(self, pixels: Pixels, sigma: float | None) -> Any:
        sigma = None if sigma is None else _checks.number("sigma", sigma, zero=True)
        shape, size = tuple(self.kernel.shape), tuple(pixels.values.shape[2:])
        if any(k > n for k, n in zip(shape, size, strict=True)):
            raise ValueError(
                f"kernel of shape {shape} is larger than the image, {size}; "
                "it may be at most as large"
            )
        place = pixels.values.device if self.device is None else self.device
        self.like = torch.empty(0, dtype=torch.float32, device=place)
        work = self._image if self.gamma is None else partial(self._in_linear_light, self.gamma)
        return for_each(pixels, lambda _, image, out, holes: work(image, out, holes, sigma))

    def _in_linear_light(
        self,
        gamma: curves.Gamma,
        image: Tensor,
        out: Tensor,
        holes: Tensor | None,
        sigma: float | None,
    ) -> None:
        """White keeps its value, so that `data_range` and β keep their meaning."""
        white = nominal_range(image, self.data_range)
        if sigma is not None:
            sigma = white * curves.linear_deviation(
                sigma / white, widen(sample(image)) / white, gamma
            )
        light = curves.decode(widen(image) / white, gamma).mul_(white)
        self._image(light, result := light.clone(), holes, sigma)
        by_strips(lambda x: curves.encode(x / white, gamma).mul_(white), result, out=out)

    def _image(self, image: Tensor, out: Tensor, holes: Tensor | None, sigma: float | None) -> None:
        if self.beta or self.lam:
            self._flow(image, out, sigma)
            return
        summary = Summary.of(image)
        groups = (
            channels.by_content(image, summary) if image.ndim == 3 else channels.separately(image)
        )
        for group in groups if groups[0].gains is None else channels.separately(image):
            source, result = group.read(image), group.read(out)
            if (units := Units.for_blind_network(group.summary(summary))) is not None:
                own = holes if holes is None or group.copies else group.read(holes)
                own = own.any(0, True) if own is not None and group.copies else own
                self._group(source, result, own, sigma, units)
            group.write(out, result)
        warn_of_new_classes(image, out, summary)

    def _group(
        self, image: Tensor, out: Tensor, holes: Tensor | None, sigma: float | None, units: Units
    ) -> None:
        """Channels that are deblurred together. Samples that break the model are left out."""
        tiling = self._tilings()[0]
        photon = patches.photon_gain(image) if self.noise == "poisson" else 0.0
        image, wrong = outliers.repair(image, self.kernel, units, tiling, photon)
        bright = highlights.find(image, self.kernel, tiling)
        if self.noise == "poisson":  # Its result is never negative, so lamps get no black rings.
            unknown = _union(holes, wrong, bright and bright.clipped)
            self._counts(image, out, holes, unknown, sigma or 0.0, keep_sum=bright is None)
        elif bright is None:
            self._gaussian(image, out, holes, _union(holes, wrong), sigma, units)
        else:
            unknown = _union(holes, wrong, bright.clipped, bright.glare)
            self._gaussian(fill(image, bright.glare), out, holes, unknown, sigma, units)
            put_back(out, torch.full_like(out, bright.top), bright.lamps)

    def _flow(self, image: Tensor, out: Tensor, sigma: float | None) -> None:
        level = patches.estimate(image) if sigma is None else sigma
        units = Units.spanning(Summary.of(image).signal_range, self.data_range, 4 * level)
        scale = float(units.scale)
        beta, lam = flow.settings_for(max(level / scale, _LEAST_SIGMA))
        settings = (self.kernel, self.beta * scale if self.beta else beta, self.lam or lam)
        steady = partial(flow.steady_state, *settings)
        filter_tiles(lambda x, _: steady(x), image, out, units, Tiling(None, self.like))

    def _tilings(self) -> tuple[Tiling, Tiling]:
        """For the steps towards the data, and within each of those pieces for the network.

        What is unknown beyond a cut costs accuracy for several widths of the kernel. The data
        steps need much less memory than the network, so they can have fewer cuts.
        """
        if self.tile is None:
            return Tiling(None, self.like), Tiling(None, self.like)
        outer, reach = max(3 * self.tile // 2, _LEAST_SIDE), max(self.kernel.shape)
        if self.kernel.ndim == 3:
            outer, side = (max(16, round(1.25 * n ** (2 / 3))) for n in (outer, self.tile))
            return Tiling(outer, self.like, max(16, reach // 2 * 2)), Tiling(side, self.like, 12)
        return Tiling(outer, self.like, max(48, 6 * reach)), Tiling(self.tile, self.like, 24)

    def _tiles(
        self,
        solve: Callable[..., Tensor],
        plan: Schedule,
        image: Tensor,
        out: Tensor,
        holes: Tensor | None,
        units: Units,
        width: float = 0.0,
    ) -> None:
        """`solve(canvas, piece, prior, plan=plan)` gives the sharp piece."""
        tiling, inner = self._tilings()
        net = networks.shipped(len(image), self.like.device, blind=False, ndim=self.kernel.ndim)

        def prior(x: Tensor, level: float, number: int) -> Tensor:
            # The network is not quite symmetric, so flipping spreads its errors.
            axes = [axis for axis in range(2, x.ndim) if number >> (axis - 2) & 1]
            result, sigma = torch.empty_like(x), min(level, MAX_SIGMA)
            for read, keep, write in inner.pieces(x.shape[2:]):
                denoised = net(part(x, read).flip(axes), sigma).flip(axes)
                part(result, write).copy_(part(denoised, keep))
            bar.update()
            return result

        def sharpen(x: Tensor, region: Region) -> Tensor:
            gaps = None if holes is None else part(holes, region).to(x.device)
            return solve(Canvas(self.kernel, x, gaps, width), x, prior, plan=plan)

        rounds = range(plan.rounds * len(list(tiling.pieces(image.shape[1:]))))
        with progress_bar(rounds, "round", self.progress) as bar:
            filter_tiles(sharpen, image, out, units, tiling)

    def _gaussian(
        self,
        image: Tensor,
        out: Tensor,
        holes: Tensor | None,
        unknown: Tensor | None,
        given: float | None,
        units: Units,
    ) -> None:
        place = self.like.device
        sigma = strength.deviation(image, self.kernel, holes, unknown, given, units, place)
        summary = Summary.of(image)
        least, most = summary.extremes
        diagnostics.check_stars(summary.quantiles(0.25, 0.75), most)
        units = Units.spanning(summary.scene_range(sigma), self.data_range, 4 * sigma, most - least)
        # Left to itself, it takes an image with no negative sample for one of light.
        light, scale = given is None and least >= 0, float(units.scale)
        floor = max(-float(units.offset) / scale, -LIMIT) if light else -LIMIT
        solve = partial(alternation.gaussian, sigma=max(sigma / scale, _LEAST_SIGMA), floor=floor)
        planar = alternation.GREY if len(image) == 1 else alternation.COLOUR
        plan = planar if image.ndim == 3 else alternation.VOLUME
        self._tiles(solve, plan, image, out, unknown, units)
        if light and out.is_floating_point():
            out.clamp_(min=0)  # Against rounding.

    def _counts(
        self,
        image: Tensor,
        out: Tensor,
        holes: Tensor | None,
        unknown: Tensor | None,
        read_noise: float,
        keep_sum: bool,
    ) -> None:
        gain, values = patches.photon_gain(image), widen(image).clone()
        # Read noise of σ is like the shot noise of σ² more photons.
        extra = read_noise**2 / gain
        low, high = (max(x + extra, 0) / gain for x in Summary.of(image).signal_range)
        solve = partial(counts.poisson, span=max(high**0.5 - low**0.5, 2.0))
        units, region = Units(-extra, gain), sieve.sharpest_part(values, self.kernel)
        gaps = None if unknown is None else part(unknown, region).to(self.like.device)
        piece = units.apply(part(image, region), self.like)
        width = sieve.best_width(self.kernel, piece, gaps)
        plan = counts.SPARSE if sieve.is_sparse(piece) else counts.PICTURE
        self._tiles(solve, plan, image, values, unknown, units, width)
        values.clamp_(min=0)
        for i in range(len(image)) if keep_sum else ():
            channel = image[i]
            result = values[i]
            counted = slice(None) if holes is None else ~holes[i]
            before, after = (x[counted].sum(dtype=x.dtype).item() for x in (widen(channel), result))
            result.mul_(max(before, 0) / after if after else 0)
        out.copy_(narrow(values, out.dtype))


def _union(*masks: Tensor | None) -> Tensor | None:
    present = [mask for mask in masks if mask is not None]
    return reduce(torch.logical_or, present) if present else None
