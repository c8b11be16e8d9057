"""The loss of a blind network, which has to find the noise as well as remove it."""

import math

from torch import Tensor

from .._kernels.pytorch.modes import full_precision
from .._models.bands import CELL
from .._models.net import BeltramiNet
from .objective import Supervised
from .sampler import Pairs

# The losses of a blind network's estimate, beside the error of its result. Chosen on validation.
_ESTIMATE_WEIGHT, _CROP_WEIGHT = 1.0, 0.25
_CAUTION = 2.5
_CAUTIOUS_SIDE = 64  # In smaller crops, caution grows as the area shrinks.
_CROPS = ((8, 8), (16, 16), (32, 32), (5, 11), (48, 48), (12, 12), (22, 27), (64, 64), (4, 64))


class BlindSupervised(Supervised):
    model: BeltramiNet
    harm_weight = 3.0

    def loss(self, pairs: Pairs) -> Tensor:
        net, (clean, noisy, *_) = self.model, pairs
        with full_precision(noisy):
            found = net._find(noisy)
            misjudged = _ESTIMATE_WEIGHT * net.estimator.loss(found, noisy - clean, _CAUTION)
        if not any(p.requires_grad for p in net.steering.parameters()):
            return misjudged
        # Telling noise from texture takes wide surroundings. Removing it costs more and needs less.
        side = clean.shape[-1]
        start = side // 4 // CELL * CELL
        part = (slice(start, start + (side + 1) // 2),) * 2
        clean_part, noisy_part = (x[..., part[0], part[1]].contiguous() for x in (clean, noisy))
        result = net._remove(noisy_part, found.crop(*part))
        result = result.where(pairs.known[..., part[0], part[1]] > 0, clean_part)
        return self._mean_error(result, clean_part, noisy_part) + misjudged

    def further_loss(self, pairs: Pairs, update: int) -> Tensor | float:
        """Teaches a blind network to assume little noise in an image too small to judge."""
        net = self.model
        if not net.structure:
            return 0.0
        height, width = _CROPS[update % len(_CROPS)]
        clean, noisy = (x[..., :height, :width].contiguous() for x in pairs[:2])
        smallness = _CAUTIOUS_SIDE**2 / (height * width)
        loss = net.estimator.loss(net._find(noisy), noisy - clean, _CAUTION * smallness)
        return _CROP_WEIGHT / math.sqrt(smallness) * loss
