"""Batched tridiagonal solves and their derivatives."""

from .solve import solve_diffusion, solve_tridiagonal

__all__ = ["solve_diffusion", "solve_tridiagonal"]
