"""Adjustments to Triton's interpreter, which runs the GPU kernels where there is no GPU."""

import numpy as np


def _scan(self, inputs):
    values, gap = [x.handle.data.copy() for x in inputs], 1
    assert self.axis == 1
    while gap < values[0].shape[1]:
        operands = [np.roll(x, gap, 1) for x in values] + values
        joined = self.combine_fn.fn(*(self.to_tensor(x, inputs[0].dtype) for x in operands))
        values = [
            np.hstack([old[:, :gap], new.handle.data[:, gap:]])
            for old, new in zip(values, joined, strict=True)
        ]
        gap *= 2
    return [self.to_tensor(x, inputs[0].dtype) for x in values]


def combine_scans_as_a_tree(patch, few_programs=True):
    """A GPU combines them in that order. It is faster in the interpreter, too."""
    patch.setattr("triton.runtime.interpreter.ScanOps.generic_scan", _scan)
    if few_programs:  # It runs them one after another, so cutting finer would only cost time.
        patch.setattr("torch_beltrami._kernels.triton.launch.ENOUGH_THREADS", 1)
