"""`tb.deblur`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._kernels.modes import eagerly
from .._models.net import MAX_SIGMA
from . import channels, networks, noise_maps, white_noise
from .deblurring import alternation, flow, grain
from .deblurring.alternation import Schedule
from .deblurring.canvas import Canvas
from .deblurring.kernel import normalised
from .holes import for_each
from .images import AnyImage, ChannelAxis, Missing, Pixels, narrow, unpack, widen
from .ranges import extremes, scene_range, signal_range
from .tiling import Region, Tiling, Units, filter_tiles, part, progress_bar

_LIMIT = 1e5
_LEAST_SIDE = 1024  # Of the pieces that data steps work on.
_LEAST_SIGMA = 1e-3  # Of the range. Rounding to 8 bits alone adds this much.


@eagerly
def deblur(
    image: AnyImage,
    kernel: object,
    sigma: float | None = None,
    *,
    noise: str = "gaussian",
    missing: Missing = None,
    channel_axis: ChannelAxis = "auto",
    beta: float | None = None,
    lam: float | None = None,
    data_range: float | None = None,
    tile: int | None = 1024,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> AnyImage:
    """Undo a known blur. Steps towards the data alternate with a pretrained `BeltramiNet`.

    What lies outside the frame is taken as unknown. Returns the same kind of image with the same
    dtype, and no gradient.

    Args:
        image: As for `denoise`.
        kernel: A tensor or array, centred on index `size // 2`. It is scaled to sum to one. With
            three axes, it makes the image a volume.
        sigma: The deviation of the noise in the units of the data, or None to estimate it; an
            image with no negative sample then gets none. For counts, that of the read noise,
            by default none.
        noise: "gaussian", or "poisson" for photon counts or a multiple of them. The result is
            then never negative, and has the image's sum.
        beta, lam: Giving either selects the paper's variational flow, which mirrors the scene at
            the frame and takes the image in one piece. β is in the units of the data.
        tile: The side of the pieces that the network sees of a large image, or None for one piece.
            Those of a volume hold about as many samples.

    The other arguments are those of `denoise`.
    """
    taps = normalised(kernel)
    deblurrer = Deblurrer(taps, noise, beta, lam, data_range, tile, device, progress)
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

    def __post_init__(self) -> None:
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
        return for_each(pixels, lambda _, image, out, holes: self._image(image, out, holes, sigma))

    def _image(self, image: Tensor, out: Tensor, holes: Tensor | None, sigma: float | None) -> None:
        if self.beta or self.lam:
            self._flow(image, out, sigma)
            return
        groups = channels.by_content(image) if image.ndim == 3 else channels.separately(image)
        for group in groups if groups[0].gains is None else channels.separately(image):
            source, result = group.read(image), group.read(out)
            if (units := channels.own_units(source)) is not None:
                own = holes if holes is None or group.copies else group.read(holes)
                own = own.any(0, True) if own is not None and group.copies else own
                if self.noise == "poisson":
                    self._counts(source, result, own, sigma or 0.0)
                else:
                    self._gaussian(source, result, own, sigma, units)
            group.write(out, result)

    def _flow(self, image: Tensor, out: Tensor, sigma: float | None) -> None:
        low, high = signal_range(image)
        level = white_noise.estimate(image) if sigma is None else sigma
        scale = max(self.data_range or high - low, 4 * level) or 1.0
        beta, lam = flow.settings_for(max(level / scale, _LEAST_SIGMA))
        settings = (self.kernel, self.beta * scale if self.beta else beta, self.lam or lam)
        steady = partial(flow.steady_state, *settings)
        filter_tiles(lambda x, _: steady(x), image, out, Units(low, scale), Tiling(None, self.like))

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
        self, image: Tensor, out: Tensor, holes: Tensor | None, given: float | None, units: Units
    ) -> None:
        sigma = (
            noise_maps.for_white_filter(image, holes, units, self.like.device)
            if given is None
            else given
        )
        (low, high), (least, most) = scene_range(image, sigma), extremes(image)
        scale = max(self.data_range or high - low, 4 * sigma) or most - least
        # Left to itself, it takes an image with no negative sample for one of light.
        light = given is None and least >= 0
        floor = max(-low / scale, -_LIMIT) if light else -_LIMIT
        solve = partial(alternation.gaussian, sigma=max(sigma / scale, _LEAST_SIGMA), floor=floor)
        planar = alternation.GREY if len(image) == 1 else alternation.COLOUR
        plan = planar if image.ndim == 3 else alternation.VOLUME
        self._tiles(solve, plan, image, out, holes, Units(low, scale, _LIMIT))
        if light and out.is_floating_point():
            out.clamp_(min=0)  # Against rounding.

    def _counts(self, image: Tensor, out: Tensor, holes: Tensor | None, read_noise: float) -> None:
        gain, values = white_noise.photon_gain(image), widen(image).clone()
        # Read noise of σ is like the shot noise of σ² more photons.
        extra = read_noise**2 / gain
        low, high = (max(x + extra, 0) / gain for x in signal_range(image))
        solve = partial(alternation.poisson, span=max(high**0.5 - low**0.5, 2.0))
        units, region = Units(-extra, gain), grain.sharpest_part(values, self.kernel)
        gaps = None if holes is None else part(holes, region).to(self.like.device)
        width = grain.widest(self.kernel, units.apply(part(image, region), self.like), gaps)
        self._tiles(solve, alternation.POISSON, image, values, holes, units, width)
        values.clamp_(min=0)
        for channel, result, i in zip(image, values, range(len(image)), strict=True):
            counted = slice(None) if holes is None else ~holes[i]
            before, after = (x[counted].sum(dtype=x.dtype).item() for x in (widen(channel), result))
            result.mul_(max(before, 0) / after if after else 0)
        out.copy_(narrow(values, out.dtype))
