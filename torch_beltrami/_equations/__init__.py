"""Equations turn an image into an operator, frozen for one time step."""
