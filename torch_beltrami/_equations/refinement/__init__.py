"""Snapping a segmentation to the edges of its picture."""
