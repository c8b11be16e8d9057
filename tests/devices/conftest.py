"""Runs each test of this folder in a child process that has a device, under a time limit.

The device is CUDA where there is one, and otherwise the stand-in. A test that hangs is killed.
"""

import importlib
import inspect
import multiprocessing
import traceback
import warnings

import pytest
import torch

from tests.helpers import HAS_TRITON

SECONDS = 240


@pytest.fixture
def device():
    """The child process supplies the value."""


@pytest.fixture
def patch():
    """The child process supplies a `MonkeyPatch` of its own."""


def serve(pipe):
    from tests.devices import stand_in
    from tests.interpreter import adjust_interpreter
    from torch_beltrami import _kernels

    torch.set_num_threads(1)
    torch.backends.cudnn.allow_tf32 = False  # With it, convolutions alone differ from the CPU's.
    device = torch.device("cuda", 0) if torch.cuda.is_available() else stand_in.install()
    check = _kernels.load("triton").check
    while True:
        module, name, arguments = pipe.recv()
        for cache in (_kernels._plans, check._passed, check._rejected):
            cache.clear()
        torch.manual_seed(0)
        try:
            with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                if device.type != "cuda":
                    adjust_interpreter(patch)
                test = getattr(importlib.import_module(module), name)
                given = arguments | {"device": device, "patch": patch}
                test(**{x: given[x] for x in inspect.signature(test).parameters})
            pipe.send(None)
        except BaseException:
            pipe.send(traceback.format_exc())


class Child:
    process = None

    def run(self, *test):
        if self.process is None or not self.process.is_alive():
            context = multiprocessing.get_context("spawn")
            self.pipe, theirs = context.Pipe()
            target = importlib.import_module("tests.devices.conftest").serve
            self.process = context.Process(target=target, args=(theirs,), daemon=True)
            self.process.start()
            theirs.close()
        self.pipe.send(test)
        if not self.pipe.poll(SECONDS):
            self.process.kill()
            self.process.join()
            pytest.fail(f"the test did not end within {SECONDS} s", pytrace=False)
        if failure := self.pipe.recv():
            pytest.fail(failure, pytrace=False)


CHILD = Child()


def pytest_pyfunc_call(pyfuncitem):
    has_stand_in = hasattr(getattr(torch._C, "_acc", None), "create_empty_tensor")
    if not HAS_TRITON or not (torch.cuda.is_available() or has_stand_in):
        pytest.skip("needs Triton, and a GPU or a PyTorch that takes devices written in Python")
    parameters = pyfuncitem.callspec.params if hasattr(pyfuncitem, "callspec") else {}
    CHILD.run(pyfuncitem.module.__name__, pyfuncitem.originalname, parameters)
    return True
