"""The optimisers of a run: Muon for convolutions and Adam for the rest."""

from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._released.states import upgrade_optimiser


class Muon(torch.optim.Optimizer):
    """Momentum whose update is orthogonalised, which trains small networks in far fewer steps.

    `torch.optim.Muon` takes no convolution weights, and works in bfloat16, which is slow on CPUs.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(
            [{"params": list(parameters)}], {"lr": lr, "momentum": 0.92, "decay": 0.02}
        )

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in (p for p in group["params"] if p.grad is not None):
                mean = self.state[weight].setdefault("mean", torch.zeros_like(weight))
                mean.lerp_(weight.grad, 1 - group["momentum"])
                update = _orthogonalise(weight.grad.lerp(mean, group["momentum"]).flatten(1))
                weight.mul_(1 - group["lr"] * group["decay"])
                weight.sub_(update.reshape(weight.shape), alpha=group["lr"])


def _orthogonalise(x: Tensor) -> Tensor:
    """Bring the singular values near one, by Jordan's quintic Newton–Schulz iteration."""
    if x.shape[0] > x.shape[1]:
        return _orthogonalise(x.T).T
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class Optimisers:
    """Rates rise briefly, hold, and fall to zero over the last 70 % of the run."""

    def __init__(self, model: nn.Module, steps: int) -> None:
        named = {name: p for name, p in model.named_parameters() if p.requires_grad}
        if not named:
            raise ValueError("model has no parameters to learn")
        self._names = {id(p): name for name, p in named.items()}
        logs = [p for name, p in named.items() if name.rpartition(".")[2].startswith("log_")]
        filters = [p for name, p in named.items() if p.ndim >= 4 and name.endswith("weight")]
        rest = [p for p in named.values() if not any(p is q for q in logs + filters)]
        adam = torch.optim.Adam([{"params": logs}, {"params": rest}], betas=(0.9, 0.99))
        self._parts: list[torch.optim.Optimizer] = [adam, Muon(filters, 0.0)]
        self._steps = steps

    def step(self, number: int, lr: float) -> None:
        warm_up = min(30, self._steps / 10)
        factor = min((number + 1) / warm_up, 1, (1 - number / self._steps) / 0.7)
        groups = [group for part in self._parts for group in part.param_groups]
        for group, rate in zip(groups, (lr, lr / 4, lr / 2), strict=True):
            group["lr"] = rate * factor
        for part in self._parts:
            part.step()

    def state_dict(self) -> list[dict[str, Any]]:
        return [part.state_dict() for part in self._parts]

    def load_state_dict(self, states: list[dict[str, Any]], stored: Collection[str]) -> None:
        """`stored` has the names in the model's state that was saved beside these."""
        for part, state in zip(self._parts, states, strict=True):
            names = [[self._names[id(p)] for p in group["params"]] for group in part.param_groups]
            upgrade_optimiser(state, names, stored)
            part.load_state_dict(state)
