"""The 2-D Beltrami step, written by hand. `plans.py` is the way in."""
