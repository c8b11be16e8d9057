"""`tb.deblur`."""

import torch

from .. import _checks
from .._equations.fidelity import Blur
from .._layers.beltrami import BeltramiDiffusion
from .._layers.steady import RRE
from . import white_noise
from .images import AnyImage, ChannelAxis, unpack
from .ranges import signal_range
from .tiling import Tiling, Units, filter_tiles

_LEAST_SIGMA = 1e-3  # Of the range. Rounding to 8 bits alone adds this much.


def settings_for(sigma: float) -> tuple[float, float]:
    """β and λ for an image that spans [0, 1]; see benchmarks/tune_deblur.py."""
    return 30.0, 21.0 * (0.01 / sigma) ** 1.5


def deblur(
    image: AnyImage,
    kernel: object,
    sigma: float | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    beta: float | None = None,
    lam: float | None = None,
    data_range: float | None = None,
    device: torch.device | str | None = None,
) -> AnyImage:
    """Undo a known blur: the steady state of the Beltrami flow with a `Blur` term.

    Returns the same kind of image with the same dtype, and no gradient.

    Args:
        image: As for `denoise`.
        kernel: A 2-D tensor or array, centred on index `size // 2`. It is scaled to sum to one.
        sigma: The deviation of the noise in the units of the data, or None to estimate it.
        beta, lam: Replace the values that follow from the noise. β is in the units of the data.

    The other arguments are those of `denoise`.
    """
    taps = _checks.blur_kernel(kernel).detach().cpu().double()
    blur = Blur((taps / taps.sum()).float())
    sigma = None if sigma is None else _checks.number("sigma", sigma, zero=True)
    beta = None if beta is None else _checks.number("beta", beta)
    lam = None if lam is None else _checks.number("lam", lam)
    data_range = None if data_range is None else _checks.number("data_range", data_range)
    values, rebuild, *_ = unpack(image, channel_axis)
    like = torch.empty(0, dtype=torch.float32, device=values.device if device is None else device)
    out = torch.empty_like(values)
    for source, result in zip(values, out, strict=True):
        low, high = signal_range(source)
        level = white_noise.estimate(source) if sigma is None else sigma
        scale = max(data_range or high - low, 4 * level) or 1.0
        usual_beta, usual_lam = settings_for(max(level / scale, _LEAST_SIGMA))
        layer = BeltramiDiffusion(
            usual_beta if beta is None else beta * scale, lam or usual_lam, 20.0, fidelity=blur
        )
        steady = RRE(layer.to(like.device), tol=1e-3)
        filter_tiles(
            lambda x, _, f=steady: f(x), source, result, Units(low, scale), Tiling(None, like)
        )
    return rebuild(out)
