import gc
import os
from importlib.util import find_spec

import pytest
import torch
from hypothesis import settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
# A machine that is borrowed for its GPU often lacks the codecs, which only files need.
collect_ignore = [] if find_spec("imagecodecs") else ["cli", "files"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Sets torch's thread count, and restores it afterwards."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def photo():
    """A (1, 3, 96, 128) crop of a photograph, in [0, 1]."""
    data = pytest.importorskip("skimage.data")
    return (
        torch.from_numpy(data.astronaut()[64:160, 160:288]).permute(2, 0, 1).contiguous()[None]
        / 255
    )


@pytest.fixture(scope="session")
def scene():
    """A 160² grey array in [0, 1]."""
    data = pytest.importorskip("skimage.data")
    return data.camera().reshape(256, 2, 256, 2).mean((1, 3))[20:180, 50:210] / 255


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `first_case`, all other cases are left to the full suite.

    Where there is a GPU, the tests of devices are fast, and none of them is left out.
    """
    seen = set()
    for item in items:
        if torch.cuda.is_available() and item.path.parent.name == "devices":
            item.own_markers[:] = [x for x in item.own_markers if x.name != "full"]
        if item.get_closest_marker("first_case"):
            if item.function in seen:
                item.add_marker(pytest.mark.full)
            seen.add(item.function)


def pytest_collection_finish():
    """Tracers and compilers make many objects, and each collection would walk all of PyTorch."""
    gc.freeze()
    gc.set_threshold(100_000)
