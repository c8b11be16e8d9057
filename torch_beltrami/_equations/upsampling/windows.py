"""Each pixel as a weighted sum of the 5×5 cells around its own, by matrix products."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._grid import Grid
from ..._kernels import fused
from ..._kernels.pytorch import memory, modes
from ..._kernels.pytorch.declaration import arguments_of
from ..._kernels.pytorch.operators import TorchOperator
from ..cells import Cells

SIDE = 5
_AT_ONCE = 1 << 28  # Up to this many samples, a GPU saves launches and not memory.


def nearest(cells: Tensor) -> Tensor:
    """(5, n): for these cells of an axis, the nearest one whose number is 0, 1, ... modulo 5."""
    colours, first = torch.arange(SIDE, device=cells.device)[:, None], cells - SIDE // 2
    return first + (colours + (SIDE - 1) * first + SIDE * SIDE) % colours.new_full((), SIDE)


def _places(features: Tensor, periodic: Sequence[bool]) -> Tensor:
    """(h, w, 25): each window's cells in the flat map. Those beyond a border have no weight."""

    def along(n: int, wraps: bool) -> Tensor:
        cells = nearest(torch.arange(n, device=features.device)).T
        return (
            (cells + SIDE * n) % cells.new_full((), n)
            if wraps
            else cells.clamp(min=0).clamp(max=n - 1)
        )

    rows, columns = map(along, features.shape[2:], periodic or (False, False))
    return (features.shape[3] * rows[:, None, :, None] + columns[:, None]).flatten(2)


def _flat(features: Tensor, like: Tensor) -> Tensor:
    """(N, h·w, C)."""
    return features.to(like.dtype).flatten(2).mT.contiguous()


def _windows(flat: Tensor, places: Tensor) -> Tensor:
    """(N, ..., 25, C)."""
    return flat.index_select(1, places.flatten()).unflatten(1, places.shape)


def _blocks(x: Tensor, cells: Cells) -> Tensor:
    """From (N, C, H, W) to (N, h, w, C, rows of a cell, columns of a cell)."""
    return cells.split(cells.split(x, -1), -2, 2).permute(0, 2, 4, 1, 3, 5)


def _pixels(blocks: Tensor, cells: Cells) -> Tensor:
    """Undo `_blocks`."""
    return cells.join(cells.join(blocks.permute(0, 3, 1, 4, 2, 5), -1, 4), -2, 2)


def _product(a: Tensor, b: Tensor) -> Tensor:
    with modes.full_precision(a):
        return a @ b


def _mixed(matrices: Tensor, blocks: Tensor) -> Tensor:
    """Each block's channels, mixed by its own matrix."""
    return _product(matrices, blocks.flatten(-2)).unflatten(-1, blocks.shape[-2:])


def _definition(
    features: Tensor,
    weights: Tensor,
    channels_last: bool,
    backend: str,
    periodic: Sequence[bool] = (),
) -> Tensor:
    cells = Cells(weights, features.shape[2:], None)
    windows = _windows(_flat(features, weights), _places(features, periodic))
    result = _pixels(_mixed(windows.mT, _blocks(weights, cells)), cells).to(features.dtype)
    return (result.movedim(1, -1) if channels_last else result).contiguous()


class _Blend(TorchOperator):
    """Takes features (N, C, h, w) and weights (N, 25, H, W), and sums in the weights' precision.

    The result is (N, C, H, W), or (N, H, W, C) with `channels_last`.
    """

    definition = staticmethod(_definition)

    def _shape(self, features: Tensor, weights: Tensor, channels_last: bool) -> list[int]:
        shape = [features.shape[0], *weights.shape[2:]]
        shape.insert(3 if channels_last else 1, features.shape[1])
        return shape

    def _empty_result(self, *args: Any) -> Tensor:
        return args[0].new_empty(self._shape(*args[:3]))

    def follows_definition(self) -> bool:
        return modes.under_transform()

    def forward(self, features: Tensor, weights: Tensor, channels_last: bool, *rest: Any) -> Tensor:
        """One row of cells at a time, so that nothing else is as large as the result."""
        shape = self._shape(features, weights, channels_last)
        if not features.is_cpu and math.prod(shape) <= _AT_ONCE:
            with torch.no_grad():
                return fused(_definition, features, weights, channels_last, *rest, backend=rest[0])
        result = memory.allocate(features, shape)
        cells = Cells(weights, features.shape[2:], None)
        flat, out = _flat(features, weights), result.movedim(-1, 1) if channels_last else result
        heights, widths = cells.lengths(-2), cells.lengths(-1)
        bands = zip(
            _places(features, rest[1]),
            weights.split(heights, 2),
            out.split(heights, 2),
            strict=True,
        )
        for places, own, band in bands:
            windows, blocks = _windows(flat, places), cells.split(own, -1).permute(0, 3, 1, 2, 4)
            if channels_last:
                blocks = _product(blocks.flatten(-2).mT, windows).mT.unflatten(3, blocks.shape[3:])
            else:
                blocks = _mixed(windows.mT, blocks)
            if len(set(widths)) == 1:
                band.unflatten(3, (-1, widths[0])).copy_(blocks.permute(0, 2, 3, 1, 4))
            else:
                parts = [x[..., :n] for x, n in zip(blocks.unbind(1), widths, strict=True)]
                band.copy_(torch.cat(parts, 3))
        return result

    def save(self, ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.channels_last, ctx.periodic = inputs[2], inputs[4]

    def backward(self, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (features, weights), of_features, of_weights = ctx.saved_tensors, None, None
        cells = Cells(weights, features.shape[2:], None)
        grad = (grad.movedim(-1, 1) if ctx.channels_last else grad).to(weights.dtype)
        grad = _blocks(grad, cells).contiguous()
        flat, places = _flat(features, weights), _places(features, ctx.periodic)
        if ctx.needs_input_grad[0]:
            parts = _product(_blocks(weights, cells).flatten(-2), grad.flatten(-2).mT)
            sums = flat.new_zeros(flat.shape).index_add(1, places.flatten(), parts.flatten(1, 3))
            of_features = sums.mT.unflatten(2, features.shape[2:]).to(features.dtype)
        if ctx.needs_input_grad[1]:
            of_weights = _pixels(_mixed(_windows(flat, places), grad), cells)
        return of_features, of_weights, None, None, None


_blend = _Blend(
    "blend_windows",
    arguments_of(_definition),
    flops=lambda features, weights, *_: 2 * features.shape[1] * weights.numel(),
)


def blend(
    features: Tensor, weights: Tensor, channels_last: bool, grid: Grid, backend: str
) -> Tensor:
    """(N, C, H, W), in the features' dtype, and in that memory format if it is asked for."""
    result = _blend(features, weights, channels_last, backend, grid.periodic)
    return result.movedim(-1, 1) if channels_last else result
