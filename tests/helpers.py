import os
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.version import Version

from torch_beltrami._restore.denoising.options import Options
from torch_beltrami._restore.denoising.pipeline import denoise_all
from torch_beltrami._restore.images import unpack

ROOT = Path(__file__).parent.parent
HAS_TRITON = bool(find_spec("triton")) and Version(version("triton")) >= Version("3.4")


def rand(*shape, grad=False):
    return torch.rand(shape, dtype=torch.float64, requires_grad=grad)


def close(actual, expected, tol=1e-10):
    torch.testing.assert_close(actual, expected, rtol=tol, atol=tol)


def psnr(image, clean):
    return -10 * (image.clamp(0, 1) - clean).square().mean().log10().item()


def decibels(array, clean, span=1):
    """PSNR of arrays, with no clamp."""
    return 10 * np.log10(span**2 / np.mean((np.asarray(array, float) - clean) ** 2))


def report(image, sigma=None):
    """What `denoise` chooses for one image."""
    pixels = unpack(image, "auto")
    return denoise_all(pixels, sigma, Options.checked(pixels))[1][0]


def noisy(image, sigma=0.1):
    return image + sigma * torch.randn_like(image)


def python(*args, cwd=None, **env):
    """Run Python in a new process, with the interpreter of Triton off, and return its output."""
    base = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    env = {**base, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", **env}
    command = [sys.executable, *map(str, args)]
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def torchrun(*args, **options):
    """Two processes on the loopback interface."""
    flags = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    return python("-m", "torch.distributed.run", *flags, "--local-addr=127.0.0.1", *args, **options)


def after_launches(patch, action):
    """Call `action(launch, tensors)` after each Triton kernel that really runs."""
    from torch_beltrami._kernels.triton.launch import Launch

    def start(launch, tensors, original=Launch.__call__):
        original(launch, tensors)
        if not tensors[0].is_meta:
            action(launch, tensors)

    patch.setattr(Launch, "__call__", start)


def sampled(cases, *always):
    """Parameters of a costly test. Those that are not in `always` run only in the full suite."""
    assert all(x in cases for x in always)
    return [pytest.param(x, marks=() if x in always else pytest.mark.full) for x in cases]
