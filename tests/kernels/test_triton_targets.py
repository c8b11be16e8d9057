"""Ahead-of-time compilation for real GPUs, and the check that guards `backend="auto"`."""

import pytest
import torch

from tests.helpers import ROOT, python
from torch_beltrami import _kernels
from torch_beltrami._equations import beltrami_step as _step
from torch_beltrami._tridiagonal import api

pytest.importorskip("triton")
DEVICE = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")


@pytest.mark.slow
@pytest.mark.parametrize("target", ["cuda 80 32", "cuda 90 32", "hip gfx942 64"])
def test_every_kernel_compiles(target):
    built = set(python(ROOT / "tests/kernels/compile_triton.py", *target.split()).split())
    expected = {"factorise", "substitute", "fill_surface", "fill_systems", "split_adjoint"}
    assert built == expected | {"fill_gradients", "guide_gradient"}


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(_kernels, "_verdicts", {})


@pytest.mark.slow
@pytest.mark.parametrize("check", [api._check_triton, _step._check_triton])
def test_sound_kernels_pass_their_check_under_any_mode(check, unchecked):
    with torch.inference_mode():
        assert _kernels.triton_works(check, DEVICE)


@pytest.mark.parametrize(
    ("check", "name"), [(api._check_triton, "solve"), (_step._check_triton, "step")]
)
def test_wrong_kernels_are_checked_once_and_refused_with_a_warning(
    check, name, unchecked, monkeypatch
):
    calls = []

    def wrong(*args):
        calls.append(args)
        return torch.zeros_like(args[3] if name == "solve" else args[0][0])

    monkeypatch.setattr(_kernels.load("triton"), name, wrong)
    monkeypatch.setattr(
        _kernels.load("triton"), "step_backward", lambda g, xs, s: [0 * x for x in xs]
    )
    with pytest.warns(RuntimeWarning, match="(?s)PyTorch path.*not close"):
        assert not _kernels.triton_works(check, DEVICE)
    assert not _kernels.triton_works(check, DEVICE)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("device", "works", "expected"),
    [
        ("cpu", True, "numba"),
        ("cuda", True, "triton"),
        ("cuda", False, "torch"),
        ("mps", True, "torch"),
    ],
)
def test_auto_chooses_by_device(device, works, expected, monkeypatch):
    monkeypatch.setattr(_kernels, "triton_works", lambda *_: works)
    tensor = type("Stand-in", (), {"device": torch.device(device)})
    assert _kernels.choose("auto", tensor, None) == expected
