"""Layers: parameters, argument checks and unrolling."""
