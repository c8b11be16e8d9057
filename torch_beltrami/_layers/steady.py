"""Wrappers that run a layer to its steady state."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._extrapolation import Options, Solution, solve
from .._interop import recorded
from .._kernels.pytorch.modes import eagerly
from .._module import Module
from .beltrami import BeltramiDiffusion
from .beltrami_flow import without_gaps
from .inputs import Batch, Value
from .nonlinear import NonlinearDiffusion

Layer = BeltramiDiffusion | NonlinearDiffusion

_EXACT = ("douglas", "explicit")  # The schemes whose steady state does not depend on Δt.


class _SteadyState(Module):
    _method: str

    def __init__(
        self,
        layer: Layer,
        k: int = 6,
        n: int = 0,
        tol: float = 1e-4,
        max_steps: int = 1000,
        *,
        cycles: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            raise TypeError(
                "layer must be a BeltramiDiffusion or NonlinearDiffusion, "
                f"got {type(layer).__name__}; tb.fixed_point takes any map"
            )
        if layer.per_step:
            raise ValueError(
                "layer has per_step=True: its steps differ, so there is no one map with a steady "
                "state; use per_step=False"
            )
        if cycles is None and getattr(layer, "log_lam", None) is None:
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
            **keywords: Passed on to `layer.step`, for example `guide` or `mask`.

        Returns:
            A `Solution`.
        """
        solutions = []

        def run(layer: Layer, u: Tensor, **given: Any) -> Tensor:
            given = {name: x for name, x in given.items() if x is not None}
            solutions.append(self._solve(layer, u, initial, keywords | given))
            return solutions[0].value

        # The whole iteration is one call of the layer. Hooks that fetch its weights, as FSDP's
        # do, then run once in every process, however many steps each takes.
        forwards = (BeltramiDiffusion.forward, NonlinearDiffusion.forward)
        if isinstance(self.layer, Layer) and type(self.layer).forward not in forwards:
            value = run(self.layer, observed)
        else:
            given = {name: x for name, x in keywords.items() if name not in ("index", "previous")}
            value = self.layer(observed, **given, solver=run)
        return replace(solutions[0], value=value)

    def _solve(
        self, layer: Layer, observed: Tensor, initial: Tensor | None, keywords: dict[str, Any]
    ) -> Solution:
        mask = keywords.get("mask")
        batch = Batch(observed, layer.ndim, mask=mask)
        start = batch.u if initial is None else batch.image("initial", initial)
        if keywords.get("guide") is not None:
            keywords["guide"] = batch.image("guide", keywords["guide"], channels="any")
        if batch.mask is not None:
            keywords["mask"] = batch.mask > 0
        prepare = None
        if isinstance(layer, BeltramiDiffusion):
            keywords["observed"] = batch.u
            grouped = layer._batch(batch.u, keywords.get("mask"))
            covered = without_gaps(grouped, grouped.image("initial", start), keywords.get("lam"))[1]
            start = start if covered is None else grouped.restore(covered)
            if layer.scheme in _EXACT and self.cycles is None and torch.is_grad_enabled():
                if keywords.get("dt") is None:  # The steps will see only a tensor.
                    layer._check_steps(guided=keywords.get("guide") is not None)
                own = layer.dt.view(-1, *[1] * layer.ndim)
                keywords["dt"] = _with_zero_gradient(keywords.get("dt"), own)
            # A subclass may do anything in a step, and gaps under a map of λ follow the iterate.
            is_own = getattr(layer.step, "__func__", None) is BeltramiDiffusion.step
            if is_own and not isinstance(keywords.get("lam"), Tensor):
                prepare = partial(layer._repeated_step, **keywords)
        settings = self._method, self.k, self.n, self.tol, self.max_steps, self.cycles
        options = Options(*settings, backend=layer.backend)
        solution = solve(partial(layer.step, **keywords), start, options, prepare)
        return replace(solution, value=batch.restore(solution.value))

    def extra_repr(self) -> str:
        names = ("k", "n", "tol", "max_steps", "cycles")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


def _with_zero_gradient(given: Value | None, own: Tensor) -> Value:
    """Δt's true gradient is zero, but Adam would blow the rounding of a computed one up.

    It still gets one, since `torch.autograd.grad` and DDP expect that of every parameter.
    """
    dt = own if given is None else given
    return dt.where(dt < 0, dt.detach()) if isinstance(dt, Tensor) else dt


class RRE(_SteadyState):
    """Runs a layer to its steady state, by reduced rank extrapolation.

    The module repeats `layer.step` until the image stops changing, and extrapolates from the
    iterates to get there sooner. It takes and returns the same shapes as the layer.

    First and second derivatives come from implicit differentiation, so β and λ can be learned for
    the converged result. The gradient of Δt is zero, except under "lod" and "aos", whose steady
    states depend on it.

    Args:
        layer: A layer with a `step` method and one set of parameters for all steps. A
            `BeltramiDiffusion` needs λ > 0, since its steady state is otherwise flat.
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
        layer: A layer with a `step` method and one set of parameters for all steps. A
            `BeltramiDiffusion` needs λ > 0, since its steady state is otherwise flat.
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
