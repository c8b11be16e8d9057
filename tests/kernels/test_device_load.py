"""What a call would ask of a GPU, counted without one."""

from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

import torch_beltrami as tb
from tests.helpers import noisy, report
from tests.layers.models import MODELS, Blind
from torch_beltrami import _kernels


def step_and_back(shape, **options):
    """The records of the two passes' launches. None is run."""
    pytest.importorskip("triton", "3.4")
    from torch_beltrami._kernels.triton.launch import dry_run

    _kernels._plans.clear()
    u, results = torch.empty(shape, requires_grad=True), []
    layer = tb.BeltramiDiffusion(steps=1, ndim=len(shape) - 2, backend="triton", **options)
    forward = dry_run(lambda: results.append(layer(u)))
    return forward, dry_run(lambda: results[0].backward(torch.empty(shape)))


@pytest.mark.parametrize(
    "shape",
    [
        *[(1, 3, 1024, 1024), (1, 3, 480, 640), (8, 3, 256, 256), (1, 3, 4000, 300)],
        *[(1, 64, 128, 128), (32, 256, 14, 14), (32, 512, 7, 7), (1, 384, 37, 37)],
        (1, 1, 128, 128, 128),
    ],
)
def test_every_launch_fills_the_device(shape):
    assert min(x.programs * x.form.threads // 32 for x, _ in sum(step_and_back(shape), [])) >= 1000


def test_the_backward_step_touches_at_most_300_megabytes():
    sizes = [{x.data_ptr(): x.nbytes for x in xs} for _, xs in step_and_back((1, 3, 1024, 1024))[1]]
    assert sum(sum(x.values()) for x in sizes) <= 300e6


def test_a_new_spacing_needs_no_new_kernel():
    kernels = [
        {x.variant for x in sum(step_and_back((1, 3, 30, 40), spacing=h), [])} for h in (0.7, 0.71)
    ]
    assert kernels[0] == kernels[1]


READS = {"item", "tolist", "cpu", "numpy", "nonzero", "unique", "equal", "masked_select"}
READS |= {"__bool__", "__int__", "__float__", "__index__"}
COPIES = {"new_tensor", "tensor", "as_tensor"}
# These raise on CUDA in deterministic mode, or on MPS.
LACKING = {"kthvalue", "nanmedian", "histc", "adaptive_avg_pool2d", "put_"}


class Device(TorchFunctionMode):
    """Takes every tensor to be on a device, unless it was put on the CPU by name."""

    def __init__(self):
        super().__init__()
        self.host, self.waits, self.lacking = WeakIdKeyDictionary(), [], []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        result = function(*args, **kwargs)
        on_host = all(x in self.host for x in tensors)
        if name == "to":
            on_host = all(x in self.host for x in tensors) and not any(
                isinstance(x, torch.device) for x in args
            )
        if not on_host:
            masked = name == "__getitem__" and any(x.dtype == torch.bool for x in tensors[1:])
            self.waits += [name] * (name in READS | COPIES or masked)
            along = name == "median" and len(args) > 1 or kwargs.get("mode") in ("area", "linear")
            summed = name == "cumsum" and result.is_floating_point()
            self.lacking += [name] * (name in LACKING or along or summed)
        result = result.clone() if name == "cpu" else result
        if name == "cpu" or kwargs.get("device") == "cpu" or (tensors and on_host):
            self.host.update((x, True) for x in tree_leaves(result) if torch.is_tensor(x))
        return result


@pytest.fixture
def device(monkeypatch):
    def from_numpy(array, original=torch.from_numpy):
        mode.host[result := original(array)] = True
        return result

    mode = Device()
    monkeypatch.setattr(torch, "from_numpy", from_numpy)
    return mode


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("coarse", [False, True])
def test_denoise_waits_for_the_device_at_most_ten_times(photo, channels, coarse, device):
    noise = torch.nn.functional.avg_pool2d(torch.randn(1, channels, 97, 129), 1 + coarse, 1)
    image = photo[:, :channels] + 0.1 * noise[..., :96, :128]
    tb.denoise(image)  # Loads the networks.
    with device:
        tb.denoise(image)
    assert 3 <= len(device.waits) <= 10, device.waits


@pytest.mark.first_case
@pytest.mark.parametrize(
    "restore",
    [
        partial(tb.denoise, remove=("stripes", "hot_pixels")),
        lambda x: tb.denoise(x[..., :1, :]),
        lambda x: tb.denoise(x[0], ndim=3, channel_axis=None),
        tb.estimate_noise,
        partial(tb.deblur, kernel=[[1, 2, 1]]),
        partial(tb.deblur, kernel=[[1, 2, 1]], beta=10.0),
        lambda x: tb.deblur(100 * x[:, :1], [[1, 2, 1]], noise="poisson"),
    ],
)
def test_the_restorations_use_no_operation_that_a_device_lacks(photo, restore, device):
    image = noisy(photo[..., :25, :31])
    with device:
        restore(image)
        assert device.lacking == []
        image.kthvalue(1)
    assert device.lacking


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_upsampling_uses_no_operation_that_a_device_lacks(ndim, device):
    layer = tb.GuidedUpsample(ndim=ndim, steps=1, backend="torch")
    with device:
        layer(torch.rand(1, 1, *[2] * ndim), torch.rand(1, 1, *[5] * ndim))
    assert device.lacking == []


@pytest.mark.parametrize("name", [*MODELS, "blind"])
def test_forward_copies_nothing_from_the_host(name, no_grad):
    model, u = (
        (MODELS | {"blind": Blind})[name]().to("meta"),
        torch.empty(1, 3, 40, 48, device="meta"),
    )

    class Copies(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            names.add(getattr(function, "__name__", ""))
            return function(*args, **(kwargs or {}))

    names = set()
    with Copies():
        model(u)
    assert names and not names & (COPIES | READS)


@pytest.mark.parametrize("kind", ["smeared", "shared"])
def test_correlated_noise_needs_no_operation_that_a_device_lacks(photo, kind, device):
    clean = photo[..., :96, :128]
    if kind == "shared":
        image = clean * (0.3 * torch.randn(96, 128)).exp()
    else:
        image = clean + 0.2 * torch.nn.functional.avg_pool1d(torch.randn(3, 96, 131), 4, 1)
    assert len(report(image).encodings) == 1
    with device:
        tb.denoise(image)
        tb.denoise(image[:, :1], remove="smear")
    assert device.lacking == []
