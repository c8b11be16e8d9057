"""Whether an image's noise is correlated in a way that the networks do not know."""

from typing import NamedTuple

import torch
from torch import Tensor

from .samples import Patches
from .shared import Shared
from .smear import Smear


class Correlation(NamedTuple):
    smear: Smear | None
    unsmeared: Tensor
    """The image, split into phases if its noise is smeared."""
    shared: Shared | None

    @classmethod
    def of(cls, image: Tensor, device: torch.device) -> "Correlation":
        """Of (C, *spatial)."""
        patches = Patches.of(image)
        if (smear := Smear.find(image, patches, device)) is not None:
            image = smear.polyphase_split(image)
            patches = Patches.of(image)
        return cls(smear, image, Shared.find(image, patches, device))
