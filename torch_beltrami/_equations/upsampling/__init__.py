"""Enlarging a coarse map along the edges of a guide."""
