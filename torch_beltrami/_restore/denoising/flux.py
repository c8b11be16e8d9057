"""Giving back the light that a filter has lost."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._models.bands import CELL, cell_means, spread, whole_cells
from ..._models.estimator import Noise
from ..images import widen

_REACH = 6  # In cells. A mean over so many samples holds next to no noise.


def restore(image: Tensor, result: Tensor, found: Noise, padding: Tensor) -> Tensor:
    """Give `result` the sum of the grey `image` around each place, and exactly over the whole.

    Photon noise is skewed, and a filter that rejects outliers takes more from above than from
    below. What is lost goes back in proportion to the noise, and none of it into `padding`.
    """
    lost = (widen(image) - result)[None]
    largest = lost.abs().max().clamp(min=torch.finfo(lost.dtype).tiny)
    lost = (lost / largest).float()  # So that no sum overflows.

    def around(x: Tensor) -> Tensor:
        return spread(cell_means(whole_cells(x)), _REACH)

    def enlarged(cells: Tensor) -> Tensor:
        x = F.interpolate(cells, scale_factor=CELL, mode="bilinear")
        return x[..., : image.shape[1], : image.shape[2]]

    share = enlarged(found.total.exp().to(lost)).masked_fill_(padding, 0)
    given = enlarged(around(lost) / around(share).clamp(min=1e-12)).mul_(share)
    given += ((lost.sum() - given.sum()) / share.sum()).nan_to_num(0, 0, 0) * share
    return result.add_(largest * given[0].to(result.dtype))
