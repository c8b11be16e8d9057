"""The checked options of one call."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import nn

from ... import _checks
from ..._grid import Periodic
from ..._models.bands import CELL
from ..._models.calibrated import Calibrated
from ..._models.net import BeltramiNet
from .. import networks
from ..images import Pixels
from ..tiling import Tiling
from .artefacts import REMOVERS
from .calibration import suited

TILE, SMEAR = 640, "smear"
REMOVABLE = *REMOVERS, SMEAR
_MARGIN, _NETWORK_MARGIN = 48, 32  # A network reaches less far than a layer with a long time step.
_VOLUME_MARGIN = 12  # A wider one would multiply the work on all three axes.


@dataclass(frozen=True)
class Options:
    """See `tb.denoise`."""

    strength: float
    remove: tuple[str, ...]
    ndim: int
    spacing: tuple[float, ...] | None
    periodic: tuple[bool, ...]
    model: nn.Module | None
    data_range: float | None
    tile: int | None
    device: torch.device
    progress: bool

    @classmethod
    def checked(
        cls,
        pixels: Pixels,
        *,
        strength: float = 1.0,
        remove: str | Iterable[str] = (),
        spacing: float | Sequence[float] | None = None,
        periodic: Periodic = False,
        model: nn.Module | None = None,
        data_range: float | None = None,
        tile: int | None = TILE,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> "Options":
        ndim, place = pixels.layout.ndim, torch.device(device or pixels.values.device)
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, such as one from tb.load, got {model!r}")
        distances = None if spacing is None else _checks.spacing(spacing, ndim)
        span = None if data_range is None else _checks.number("data_range", data_range)
        if model is not None:
            model = copy.deepcopy(suited(model, pixels.values, span)).eval().to(place)
            if distances and networks.spacing_differs(model, distances):
                own, given = (
                    ", ".join(f"{h:.3g}" for h in x) for x in (networks.grid_of(model), distances)
                )
                _checks.warn(
                    f"the spacing ({given}) is not used, since the model has its own ({own})"
                )
        if isinstance(model, BeltramiNet | Calibrated) and model.ndim != ndim:
            raise ValueError(f"ndim must be {model.ndim}, like the model's, got {ndim}")
        names = remove if isinstance(remove, Iterable) and not isinstance(remove, str) else [remove]
        return cls(
            strength=_checks.number("strength", strength, zero=True),
            remove=tuple(_checks.choice("remove", name, REMOVABLE) for name in names),
            ndim=ndim,
            spacing=distances,
            periodic=_checks.periodic(periodic, ndim),
            model=model,
            data_range=span,
            tile=None if tile is None else _checks.integer("tile", tile, 16),
            device=place,
            progress=progress,
        )

    def tiling(self, model: nn.Module) -> Tiling:
        """Tiles that start on the coarsest grid that `model` works on."""
        coarse = 4 if getattr(model, "coarse", 0) else 2
        multiple = CELL if getattr(model, "blind", False) else coarse
        like = networks.like(model, self.device)
        if self.ndim == 2:
            margin = _NETWORK_MARGIN if isinstance(model, BeltramiNet) else _MARGIN
            return Tiling(self.tile, like, margin, multiple, self.progress)
        # A cube of this side holds five times as many samples as a square tile.
        side = self.tile and max(16, round(1.7 * self.tile ** (2 / 3)))
        return Tiling(side, like, _VOLUME_MARGIN, multiple, self.progress)
