"""The fused 2-D step: its memory and its launches. Nothing here waits for the device."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from ..layout import as_map, filled, summed
from ..settings import AOS, EXPLICIT, LOD, Settings, make_settings
from . import backward, forward
from .launch import launch
from .tridiagonal import solve_arranged

_BLOCK = 256


class _Step:
    """A step up to its two solves, which is also what the backward pass recomputes."""

    def __init__(self, tensors: Sequence[Tensor], settings: Settings) -> None:
        u, target, guide = (x.contiguous() for x in tensors[:3])
        self.settings, self.pulled, self.guided = settings, target.numel() > 0, guide.numel() > 0
        self.u, self.target, self.guide = (
            u,
            target if self.pulled else u,
            guide if self.guided else u,
        )
        self.maps = [as_map(p, u) for p in tensors[3:]]
        self.strides = tuple(
            (p[0].numel() * (len(p) > 1), int(p[0].numel() > 1)) for p in self.maps
        )
        images, channels, height, width = u.shape
        self.surface = u.new_empty(images, 5, height, width)
        self.bands = u.new_empty(4, images, 1, height, width)
        across = torch.empty_like(u)
        down = torch.empty_like(u) if settings.scheme == AOS else across
        inputs = (self.guide, *self.maps, self.strides)
        self.launch(forward.fill_surface, *inputs, self.surface, self.guide.shape[1])
        inputs = (u, self.target, self.maps[1], self.strides, self.surface)
        outputs = (self.bands, across, down)
        self.launch(forward.fill_systems, *inputs, *outputs, images, channels, PULLED=self.pulled)
        self.y1 = self.solve(0, across)
        self.y2 = self.solve(1, down if settings.scheme == AOS else self.y1)

    def launch(self, kernel: Any, *args: Any, **constants: Any) -> None:
        images, _, height, width = self.u.shape
        programs = images * triton.cdiv(height * width, _BLOCK)
        launch(kernel, programs, *args, height, width, S=self.settings, BLOCK=_BLOCK, **constants)

    def solve(self, axis: int, rhs: Tensor) -> Tensor:
        """Along the rows (0) or the columns (1)."""
        if self.settings.scheme == EXPLICIT:
            return rhs
        lower, upper, rhs = (
            x.unsqueeze(2 if axis else 4) for x in (*self.bands[2 * axis : 2 * axis + 2], rhs)
        )
        return solve_arranged(lower, torch.ones_like(lower), upper, rhs, True).view(self.u.shape)


def step(*args: Any) -> Tensor:
    """One step from (u, target, guide, beta, lam, dt, scheme, stencil, spacing)."""
    tensors = filled(args[:6])
    if len(args[8]) == 3:
        return NotImplemented
    settings = make_settings(*args[6:], args[0].dtype, backward=False)
    state = _Step(tensors, settings)
    return state.u + (state.y1 + state.y2 if settings.scheme == AOS else state.y2)


def step_backward(grad: Tensor, *args: Any) -> list[Tensor | None]:
    if len(args[8]) == 3:
        return NotImplemented
    tensors, settings = filled(args[:6]), make_settings(*args[6:], grad.dtype, backward=True)
    state, grad = _Step(tensors, settings), grad.contiguous()
    u, guide, surface = state.u, state.guide, state.surface
    images, channels, height, width = u.shape
    scaled = surface[:, 3:4] * grad
    p2 = state.solve(1, scaled)
    p1 = state.solve(0, scaled if settings.scheme == AOS else p2)
    split = [p1] * 4
    if settings.scheme in (LOD, AOS):
        split = [torch.empty_like(u) for _ in split]
        state.launch(backward.split_adjoint, u, p1, p2, surface, *split, channels)

    to_u, to_target, to_guide = (u.new_empty(x.shape) for x in tensors[:3])
    to_maps = [u.new_empty(images, 1, height, width) for _ in state.maps]
    to_structure = u.new_empty(images, 3, height, width)
    state.launch(
        backward.fill_gradients,
        *(u, state.target, guide, *state.maps, state.strides, surface, grad),
        *(state.y1, state.y2, p1, p2, *split),
        *(to_u, to_target if state.pulled else to_u, *to_maps, to_structure),
        *(channels, guide.shape[1]),
        PULLED=state.pulled,
    )
    out, add = (to_guide, False) if state.guided else (to_u, True)
    state.launch(backward.guide_gradient, guide, to_structure, out, guide.shape[1], ADD=add)
    return summed([to_u, to_target, to_guide, *to_maps], args[:6])
