"""One cycle of RRE or MPE (Rosman, Dascal, Sidi and Kimmel, sections 4.4 and 4.5).

Vectors are the rows of (batch, size) tensors on any device. The small matrices are float64 on
the CPU. Each item has its own.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import solve_triangular


def norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1).cpu().double()


def _rre(r: Tensor) -> Tensor:
    """Minimise ‖Uγ‖ with Σγ = 1."""
    ones = torch.ones_like(r[..., :1])
    return solve_triangular(r, solve_triangular(r.mT, ones, upper=False), upper=True)[..., 0]


def _mpe(r: Tensor) -> Tensor:
    """Minimise ‖Uc‖ with the last c = 1."""
    c = solve_triangular(r[:, :-1, :-1], -r[:, :-1, -1:], upper=True)[..., 0]
    return torch.cat([c, torch.ones_like(c[:, :1])], 1)


METHODS: dict[str, Callable[[Tensor], Tensor]] = {"rre": _rre, "mpe": _mpe}


class Cycle:
    """The QR factors of the differences u₀ … uₖ of k + 2 iterates, built as they arrive."""

    def __init__(self, batch: int, k: int) -> None:
        self.q: list[Tensor] = []
        self.r = torch.zeros(batch, k + 1, k + 1, dtype=torch.float64, device="cpu")

    @property
    def full(self) -> bool:
        return len(self.q) == self.r.shape[-1]

    def append(self, difference: Tensor) -> None:
        """Modified Gram–Schmidt, in place."""
        column = []
        for q in self.q:
            column.append(_dot(q, difference))
            difference.addcmul_(q, column[-1], value=-1)
        length = _dot(difference, difference).sqrt()
        self.q.append(difference.div_(torch.where(length > 0, length, 1)))
        self.r[:, : len(self.q), len(self.q) - 1] = torch.cat([*column, length], 1).cpu()

    def weights(self, method: str, noise: Tensor) -> Tensor:
        """γ, for which Σ γᵢxᵢ is the extrapolated point.

        The differences carry rounding errors of length `noise`, which γ would amplify. Counting
        them into the least-squares problem also gives it full rank.
        """
        identity = torch.eye(self.r.shape[-1], dtype=torch.float64, device="cpu")
        stacked = torch.cat([self.r, noise[:, None, None] * identity], 1).nan_to_num()
        c = METHODS[method](torch.linalg.qr(stacked / self.r[:, :1, :1], mode="r").R)
        return c / c.sum(1, keepdim=True)

    def residual(self, gamma: Tensor) -> Tensor:
        """‖Uγ‖, the extrapolated point's residual if the map is linear. It costs no vector."""
        return (self.r @ gamma[..., None]).norm(dim=(1, 2))

    def offset(self, gamma: Tensor) -> Tensor:
        """The extrapolated point less the last iterate, in the coordinates of Q."""
        return -(self.r @ gamma.cumsum(1)[..., None])[..., 0]

    def move(self, x: Tensor, offset: Tensor) -> Tensor:
        """x + Q · offset. Gives up the basis as it goes."""
        x = x.clone()
        for column in offset.to(x.dtype).to(x.device).unbind(1):
            x.addcmul_(self.q.pop(0), column[:, None])
        return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
