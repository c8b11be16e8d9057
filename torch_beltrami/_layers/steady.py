"""Wrappers that run a layer to its steady state."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._extrapolation import Options, Solution, solve
from .._interop import recorded
from .._kernels.pytorch.modes import eagerly
from .._module import Module
from .base import UnrolledLayer
from .inputs import Batch


class _SteadyState(Module):
    _method: str

    def __init__(
        self,
        layer: nn.Module,
        k: int = 6,
        n: int = 0,
        tol: float = 1e-4,
        max_steps: int = 1000,
        *,
        cycles: int | None = None,
    ) -> None:
        super().__init__()
        if not (
            isinstance(layer, nn.Module) and hasattr(layer, "iteration") and hasattr(layer, "ndim")
        ):
            raise TypeError(
                "layer must be a module with `ndim` and a method `iteration`, such as a "
                f"BeltramiDiffusion, got {type(layer).__name__}; tb.fixed_point takes any map"
            )
        if isinstance(layer, UnrolledLayer) and layer.per_step:
            raise ValueError(
                "layer has per_step=True: its steps differ, so there is no one map with a steady "
                "state; use per_step=False"
            )
        if isinstance(layer, UnrolledLayer) and cycles is None and "lam" not in layer._initial:
            raise ValueError(
                "layer has lam=0, so its steady state is a flat image; give it lam > 0, or pass "
                "cycles=... for an extrapolated scale space"
            )
        Options(self._method, k, n, tol, max_steps, cycles)
        self.layer, self.k, self.n = layer, k, n
        self.tol, self.max_steps, self.cycles = tol, max_steps, cycles

    def forward(self, observed: Tensor, **keywords: Any) -> Tensor:
        """Find the steady state.

        Args:
            observed: The image, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            **keywords: Those of `solve`.

        Returns:
            The converged image, shaped like `observed`.
        """
        if not isinstance(keywords, dict):  # FX starts here, with one proxy for all keywords.
            return recorded(self._called_with, observed, keywords)
        if (node := recorded(self, observed, **keywords)) is not None:
            return node
        return self.solve(observed, **keywords).value

    def _called_with(self, observed: Tensor, keywords: dict[str, Any]) -> Tensor:
        return self(observed, **keywords)

    @eagerly
    def solve(
        self, observed: Tensor, *, initial: Tensor | None = None, **keywords: Any
    ) -> Solution:
        """Find the steady state, and report how the iteration went.

        Args:
            observed: The image, of shape `(N, C, *spatial)` or `(C, *spatial)`.
            initial: The image to start from. The default is `observed`.
            **keywords: Passed on to `layer.iteration`, for example `guide` or `mask`.

        Returns:
            A `Solution`.
        """
        solutions = []

        def run(layer: Any, u: Tensor, **given: Any) -> Tensor:
            given = {name: x for name, x in given.items() if x is not None}
            solutions.append(self._solve(layer, u, initial, keywords | given))
            return solutions[0].value

        # The whole iteration is one call of the layer. Hooks that fetch its weights, as FSDP's
        # do, then run once in every process, however many steps each takes.
        kind = type(self.layer)  # That of a wrapper passes all keywords on.
        if not hasattr(kind, "iteration") or "solver" in inspect.signature(kind.forward).parameters:
            given = {name: x for name, x in keywords.items() if name not in ("index", "previous")}
            value = self.layer(observed, **given, solver=run)
        else:
            value = run(self.layer, observed)
        return replace(solutions[0], value=value)

    def _solve(
        self, layer: Any, observed: Tensor, initial: Tensor | None, keywords: dict[str, Any]
    ) -> Solution:
        batch = Batch(observed, layer.ndim, mask=keywords.get("mask"))
        first = batch.u if initial is None else batch.image("initial", initial)
        if keywords.get("guide") is not None:
            keywords["guide"] = batch.image("guide", keywords["guide"], channels="any")
        if batch.mask is not None:
            keywords["mask"] = batch.mask > 0
        start, step = layer.iteration(batch.u, first, **keywords)
        settings = self._method, self.k, self.n, self.tol, self.max_steps, self.cycles
        options = Options(*settings, backend=getattr(layer, "backend", "auto"))
        again = torch.is_grad_enabled() and (lambda: layer.iteration(batch.u, first, **keywords)[1])
        solution = solve(step, start, options, again or None)
        return replace(solution, value=batch.restore(solution.value))

    def extra_repr(self) -> str:
        names = ("k", "n", "tol", "max_steps", "cycles")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


class RRE(_SteadyState):
    """Runs a layer to its steady state, by reduced rank extrapolation.

    The module repeats the layer's step until the image stops changing, and extrapolates from the
    iterates to get there sooner. It takes and returns the same shapes as the layer.

    First and second derivatives come from implicit differentiation, so β and λ can be learned for
    the converged result. The gradient of Δt is zero, except under "lod" and "aos", whose steady
    states depend on it.

    Args:
        layer: A module with `ndim` and a method like `BeltramiDiffusion.iteration`. A
            `BeltramiDiffusion` needs λ > 0, and one set of parameters for all steps.
        k: Each cycle extrapolates from k + 1 differences between iterates, and keeps k + 2 iterates
            in memory.
        n: The number of plain iterations at the start of each cycle.
        tol: The iteration stops when the residual has fallen to this fraction of its first value.
        max_steps: The most iterations. An item that has not converged by then gives its best
            iterate, with a warning.
        cycles: If given, stop after this many extrapolations. That gives a fast scale space, also
            for λ = 0, but has no gradient.
    """

    _method = "rre"


class MPE(_SteadyState):
    """Runs a layer to its steady state, by minimal polynomial extrapolation.

    It is used exactly as `RRE` is, and has the same derivatives.

    Args:
        layer: A module with `ndim` and a method like `BeltramiDiffusion.iteration`. A
            `BeltramiDiffusion` needs λ > 0, and one set of parameters for all steps.
        k: Each cycle extrapolates from k + 1 differences between iterates, and keeps k + 2 iterates
            in memory.
        n: The number of plain iterations at the start of each cycle.
        tol: The iteration stops when the residual has fallen to this fraction of its first value.
        max_steps: The most iterations. An item that has not converged by then gives its best
            iterate, with a warning.
        cycles: If given, stop after this many extrapolations. That gives a fast scale space, also
            for λ = 0, but has no gradient.
    """

    _method = "mpe"
