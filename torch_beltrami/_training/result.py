"""What `fit` returns."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._models.calibrated import Calibrated


class Record(NamedTuple):
    """One validation."""

    update: int
    loss: float
    """The mean of the training loss since the record before. In the first, it is NaN."""
    score: float


@dataclass(frozen=True)
class FitResult:
    """How a trained model did on the validation images.

    With clean images, the scores are mean PSNRs in dB. Without them, they are root mean square
    errors as a share of the data's range. A score that cannot be computed is NaN.

    Attributes:
        noisy_psnr: The PSNR of the noisy images themselves.
        initial_psnr: The PSNR of the model as it was passed in.
        psnr: The PSNR of the trained model.
        seconds: The time spent on updates, including earlier parts of a resumed run.
        initial_error: The error of the model as it was passed in.
        error: The error of the state that was kept.
        targets: What the model learned from: "clean images", "hidden pixels" or "denoised images".
            The noise of hidden pixels is part of the error.
        kept_update: The update whose state was kept, or 0 for the initial state. With clean images
            it is None, unless the model went back to an earlier state.
        history: One named tuple `(update, loss, score)` for each validation. The loss is the mean
            since the validation before.
        baselines: The PSNR of the best Gaussian blur, as "gaussian", and that of `denoise`, as
            "denoise". A model that does not clearly beat the first has learned little.
        model: A `Calibrated` around the trained model, for images in the units of the data.
    """

    noisy_psnr: float
    initial_psnr: float
    psnr: float
    seconds: float
    initial_error: float = math.nan
    error: float = math.nan
    targets: str = "clean images"
    kept_update: int | None = None
    history: tuple[Record, ...] = field(default=(), repr=False)
    baselines: dict[str, float] = field(default_factory=dict, repr=False, hash=False)
    model: ClassVar[Calibrated]  # Set on each result. As no field, it stays out of `asdict`.
    _sample: ClassVar[list[Tensor]]
    """A validation crop: noisy, result and target. It is empty if there is none."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"history": (), "baselines": {}} | state)
