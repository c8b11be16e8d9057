"""Adjustments to Triton's interpreter, which runs the GPU kernels where there is no GPU."""

from dataclasses import replace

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


def _skip_idle_work(patch):
    """The interpreter spends much of its time on two things that have no effect.

    It patches Triton's language again at each call of a device function. And it computes each
    integer sum and product twice, for an assertion that is only made in debug mode.
    """
    from triton.runtime import interpreter

    builder, function = interpreter.interpreter_builder, interpreter.InterpretedFunction
    patch_language, run, patched = interpreter._patch_lang, function.run, set()

    def launch(*args, **options):
        patched.clear()
        return run(*args, **options)

    def once_in_a_launch(fn):
        if id(fn.__globals__) not in patched:
            patched.add(id(fn.__globals__))
            return patch_language(fn)
        return None

    patch.setattr(function, "run", launch)
    patch.setattr(interpreter, "_patch_lang", once_in_a_launch)
    options = replace(builder.options, sanitize_overflow=builder.options.debug)
    patch.setattr(builder, "options", options)


def adjust_interpreter(patch, few_programs=True):
    """Scans are combined as a tree, which is a GPU's order, and is faster here too."""
    _skip_idle_work(patch)
    patch.setattr("triton.runtime.interpreter.ScanOps.generic_scan", _scan)
    if few_programs:  # It runs them one after another, so cutting finer would only cost time.
        patch.setattr("torch_beltrami._kernels.triton.launch.ENOUGH_THREADS", 1)
