"""Batched tridiagonal solves and their derivatives."""

from .api import solve_diffusion, solve_tridiagonal

__all__ = ["solve_diffusion", "solve_tridiagonal"]
