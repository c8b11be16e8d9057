"""Gaussian elimination with row exchanges in plain PyTorch: n rounds, on any device."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def eliminate(rows: Tensor) -> Tensor:
    """Solve banded systems. Each row of (..., n, 2k + 2) is its band, then its right-hand side."""
    n, k = rows.shape[-2], rows.shape[-1] // 2 - 1
    waiting = pad(rows, (0, 0, 0, k)).unbind(-2)

    def moved_on(x: Tensor, by: int) -> Tensor:
        """Drop leading columns, which are zero."""
        return torch.cat([pad(x[..., by:-1], (0, by)), x[..., -1:]], -1)

    window, finished = [moved_on(waiting[i], k - i) for i in range(k)], []
    for entering in waiting[k:]:
        top, *others = *window, entering
        for i, row in enumerate(others):
            larger = row[..., :1].abs() > top[..., :1].abs()
            top, others[i] = torch.where(larger, row, top), torch.where(larger, top, row)
        finished.append(top)
        window = [moved_on(row - row[..., :1] / top[..., :1] * top, 1) for row in others]

    known, solution = rows.new_zeros(*rows.shape[:-2], 2 * k), []
    for row in reversed(finished):
        x = (row[..., -1:] - (row[..., 1:-1] * known).sum(-1, keepdim=True)) / row[..., :1]
        known = torch.cat([x, known[..., :-1]], -1)
        solution.append(x)
    return torch.cat(solution[::-1], -1)[..., :n]
