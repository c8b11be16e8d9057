"""The check that stands between `backend="auto"` and the GPU kernels."""

import io
from contextlib import redirect_stdout

import pytest
import torch

import torch_beltrami as tb
from tests.devices.helpers import assert_same, record_launches, spoil_launches
from torch_beltrami import _kernels
from torch_beltrami._cli import check as command
from torch_beltrami._cli import main
from torch_beltrami._kernels.pytorch import modes


def step(device, scale=1.0):
    u = torch.linspace(0, 9, 12, dtype=torch.float32).sin().view(1, 3, 4) * scale
    return tb.functional.beltrami_step(u.to(device), beta=2.0, dt=1.0)


def solve(device, scale=1.0, length=5):
    x = torch.linspace(1, 2, length, dtype=torch.float32).to(device)
    return tb.solve_tridiagonal(x, 2.1 * x, x, scale * x)


KERNEL = {step: "sweep", solve: "banded"}
each_call = pytest.mark.parametrize("call", [step, solve])


@each_call
def test_the_check_runs_once_and_only_the_kernels_of_the_call(call, device, patch):
    launches = record_launches(patch)
    call(device)
    first = launches.copy()
    launches.clear()
    assert_same([call(device)], [call("cpu")], 1e-5)
    assert launches and first == 2 * launches


@each_call
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_check_passes_under_any_default_dtype_and_mode(call, dtype, device):
    torch.set_default_dtype(dtype)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            call(device)
    finally:
        torch.set_default_dtype(torch.float32)
    assert len(_kernels.load("triton").check._passed) == 1


@pytest.mark.parametrize(("call", "other"), [(step, solve), (solve, step)])
@pytest.mark.parametrize("fault", ["relative error", "C compiler"])
def test_a_failing_kernel_alone_falls_back_with_one_warning(call, other, fault, device, patch):
    def spoil(x):
        if fault == "C compiler":
            raise RuntimeError("Failed to find C compiler")
        x.mul_(1.02)

    launches = record_launches(patch)
    with patch.context() as broken:
        spoil_launches(broken, KERNEL[call], spoil)
        with torch.autograd.forward_ad.dual_level():
            call(device)
        assert not _kernels.load("triton").check._passed  # No kernel ran, so none has passed.
        text = f"torch_beltrami::[a-z_]*{call.__name__} .*PyTorch path.*{fault}"
        with pytest.warns(RuntimeWarning, match=text) as caught:
            # The fault does not show on the first call's own values, which are zero.
            for scale in (0.0, 1.0):
                assert_same([call(device, scale)], [call("cpu", scale)], 1e-5)
    assert [x.category for x in caught].count(RuntimeWarning) == 1
    launches.clear()
    call(device)
    assert KERNEL[call] not in launches
    assert_same([other(device)], [other("cpu")], 1e-5)
    assert KERNEL[other] in launches


def test_a_wrong_backward_kernel_leaves_the_forward_one_on(device, patch):
    u = torch.rand(1, 1, 9, requires_grad=True)
    layer, launches = tb.BeltramiDiffusion(2.0, steps=1, ndim=1, learn=()), record_launches(patch)
    right = torch.autograd.grad(layer(u).square().sum(), u)
    loss = layer.to(device)(u.to(device)).square().sum()
    with patch.context() as broken, pytest.warns(RuntimeWarning, match="step_backward"):
        spoil_launches(broken, "sweep")
        assert_same(torch.autograd.grad(loss, u), right)
    launches.clear()
    layer(u.to(device))
    assert launches


def test_a_fault_in_the_carry_between_tiles_is_caught(device, patch):
    """Short systems fit in one tile, so their passing says nothing of longer ones."""
    patch.setattr(_kernels.load("triton").tiles, "_ALONG", [(16, 32)])
    spoil_launches(patch, "banded", lambda x: x.view(-1)[256:].mul_(1.02), lambda form: form.looped)
    solve(device, length=250)
    with pytest.warns(RuntimeWarning, match="torch_beltrami::solve"):
        assert_same([solve(device, length=600)], [solve("cpu", length=600)], 1e-5)


@pytest.mark.full
def test_right_kernels_pass_at_any_spacing_and_a_new_one_needs_no_new_check(device, patch):
    u, counts = torch.rand(2, 1, 5, 6).to(device).requires_grad_(), []
    launches = record_launches(patch)
    for h in (1e-3, 0.7):
        layer = tb.BeltramiDiffusion(0.01, 0.1, 1e-6, steps=1, spacing=h, device=device)
        layer(u).sum().backward()
        counts.append(len(launches))
    assert len(_kernels.load("triton").check._passed) == 2 and counts[1] == 1.5 * counts[0]


@pytest.mark.parametrize(
    "shape", [(4, 3, 1080, 1920), (64, 256, 4000, 4000), (10**5, 1, 3000), (64, 1, 500, 500, 500)]
)
def test_small_trials_run_a_large_calls_variants_on_its_whole_lines(shape, device, patch):
    check, trials = _kernels.load("triton").check, []

    def error(self, shapes, *rest):
        records = check.dry_run(lambda: self.plan(shapes)(*shapes))
        trials.append((shapes[0].shape, tuple(x.variant for x in records)))
        return 0.0

    patch.setattr(check.Check, "_error", error)
    u = torch.zeros((), device=device).expand(shape)
    one = u[(slice(1),) * u.ndim]
    options = (1.0,) * (u.ndim - 2), (), "douglas", "one_sided", 0.0
    assert _kernels.planned("beltrami_step", (u, None, None, one, one, one, None), options, "auto")
    sizes, variants = zip(*trials, strict=True)
    assert set(variants) == {key[-1] for key in check._passed}
    assert sum(x.numel() for x in sizes) < 600_000, sizes
    assert [max(x) for x in zip(*sizes, strict=True)][2:] == list(shape[2:]), sizes


def test_a_passing_shortage_of_memory_is_no_fault(device, patch):
    def full(*args):
        raise torch.OutOfMemoryError("CUDA out of memory")

    launches = record_launches(patch)
    with patch.context() as short:
        short.setattr(_kernels.load("triton").check.Check, "_error", full)
        assert_same([step(device)], [step("cpu")], 1e-5)
    assert not launches
    step(device)
    assert launches


def test_a_first_call_during_the_capture_of_a_graph_warns(device, patch):
    launches = record_launches(patch)
    with patch.context() as capture, pytest.warns(RuntimeWarning, match="before the capture"):
        capture.setattr(modes, "is_capturing", lambda _: True)
        assert_same([step(device)], [step("cpu")], 1e-5)
    assert not launches
    step(device)
    launches.clear()
    patch.setattr(modes, "is_capturing", lambda _: True)
    step(device)
    assert launches


@pytest.mark.full
def test_the_command_reports_each_layer_and_fails_for_a_broken_kernel(device, patch):
    def check():
        with redirect_stdout(io.StringIO()) as out:
            return main(["check", "--device", str(device), "--size", "4"]), out.getvalue()

    patch.setattr(command, "_milliseconds", lambda _: "")
    code, text = check()
    assert code == 0 and text.count(" triton ") == 19 and "agree" in text, text
    _kernels.load("triton").check._passed.clear()
    spoil_launches(patch, "banded")
    cases = {name: x for name, x in command.cases(4).items() if "adi" in name}
    patch.setattr(command, "cases", lambda _: cases)
    code, text = check()
    assert code == 1 and "FAILED adi" in text and "torch_beltrami::solve" in text, text
