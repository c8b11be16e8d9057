"""Threads, forks, imports and the cache of compiled kernels."""

import shutil
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_beltrami as tb
from tests.helpers import ROOT, close, python, rand


def forward_and_backward(u):
    layer, u = tb.BeltramiDiffusion(lam=0.1, steps=2), u.clone().requires_grad_()
    out = layer(u)
    return [out.detach(), *torch.autograd.grad(out, [u, *layer.parameters()], u.detach())]


@pytest.mark.parametrize("shape", [(1, 3, 200, 300), (6, 3, 90, 100)])
def test_results_repeat_exactly_and_to_rounding_on_other_thread_counts(shape, threads):
    u = rand(*shape)
    threads(1)
    expected = forward_and_backward(u)
    for count in (1, 2, 3, 5):
        threads(count)
        close(result := forward_and_backward(u), expected, 1e-6)  # The parameters are float32.
        close(result[:2], expected[:2], 1e-12)
        close(forward_and_backward(u), result, 0)


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("count", [2, 4])
def test_one_image_uses_all_of_torchs_threads_at_once(count, openmp, threads, monkeypatch):
    from tests.kernels.meeting import meet
    from torch_beltrami._kernels import _plans
    from torch_beltrami._kernels.numba.runtime import team
    from torch_beltrami._kernels.numba.runtime import threads as sharing

    threads(count)
    monkeypatch.setattr(team, "_openmp", team._openmp if openmp else None)
    launcher, planned = sharing.launcher, []
    monkeypatch.setattr(sharing, "launcher", lambda *x: planned.append(x) or launcher(*x))
    _plans.clear()
    u = torch.rand(3, 256, 256)
    close(*(tb.BeltramiDiffusion(steps=1, backend=b)(u) for b in ("numba", "torch")), 1e-5)
    assert planned and all(min(x[0].tasks_per_image, x[-1]) == count for x in planned)

    arrived, seen = np.zeros((2, count), np.int64)
    launcher(sharing.Stage(meet, (arrived, seen), 0, count), 1, np.dtype("f4"), 1, count)((0,))
    assert (seen == count).all()


def test_an_error_on_another_thread_reaches_the_caller(threads):
    from torch_beltrami._kernels.numba.runtime.threads import share

    threads(2)
    with pytest.raises(ZeroDivisionError):
        share(lambda first, last: 1 / (1 - first), 2, 2)


def test_python_threads_do_not_disturb_each_other(threads):
    threads(2)
    images = [torch.rand(1, 3, 150 + i, 200 - i) for i in range(12)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(forward_and_backward, images))
    close(results, [forward_and_backward(u) for u in images], 0)


def test_kernels_leave_the_handling_of_denormals_as_it_was():
    forward_and_backward(torch.rand(1, 1, 9, 9))
    assert torch.tensor(1e-40) * 2 > 0


class Smoothed(torch.utils.data.Dataset):
    images = torch.rand(4, 3, 200, 200)

    def __len__(self):
        return 4

    def __getitem__(self, i):
        from torch_beltrami._kernels.numba.runtime import threads as pool

        pool.share(lambda *_: None, 2, 2)  # Hangs if the parent's threads were still in use.
        return tb.BeltramiDiffusion(learn=())(self.images[i])


def test_forked_workers_run_after_the_parent_has(threads):
    threads(2)
    expected = torch.stack([Smoothed()[i] for i in range(4)])
    loader = torch.utils.data.DataLoader(
        Smoothed(), num_workers=2, multiprocessing_context="fork", timeout=60
    )
    close(torch.cat(list(loader)), expected, 0)


@pytest.mark.full
@pytest.mark.slow
def test_importing_loads_no_heavy_dependency():
    loaded = python("-c", "import sys, torch_beltrami; print(*sys.modules)").split()
    assert not {"numba", "torchvision", "triton", "imagecodecs", "torch._dynamo"} & set(loaded)


SOLVE = """
import torch, torch_beltrami as tb
from torch_beltrami._kernels.numba.tridiagonal import _along_rows
print(tb.solve_tridiagonal(*torch.tensor([[0, 1.], [2, 2], [1, 0], [3, 3]])).tolist())
print(len(_along_rows.stats.cache_hits))
"""


@pytest.mark.slow
@pytest.mark.full
def test_an_unwritable_install_caches_for_the_user_or_not_at_all(tmp_path):
    copy = tmp_path / "torch_beltrami"
    shutil.copytree(ROOT / "torch_beltrami", copy, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = copy / "_kernels/numba/__pycache__"
    blocked.touch()  # A file in the folder's place stops even root.
    for cache, hits in ((blocked, 0), (tmp_path / "cache", 0), (tmp_path / "cache", 1)):
        output = python("-c", SOLVE, cwd=tmp_path, XDG_CACHE_HOME=str(cache), NUMBA_CACHE_DIR="")
        assert output == f"[1.0, 1.0]\n{hits}\n"
    # Only the files that kernels are compiled from make the cache stale.
    plumbing = ["__init__.py", "pytorch/operators.py", "numba/runtime/threads.py"]
    for names, hits in ((plumbing, "1"), (["settings.py"], "0")):
        for path in (copy / "_kernels" / name for name in names):
            path.write_text(path.read_text("utf-8") + "# A comment.\n", "utf-8")
        output = python("-c", SOLVE, cwd=tmp_path, XDG_CACHE_HOME=str(cache), NUMBA_CACHE_DIR="")
        assert output[-2] == hits


def double(x):
    return 2 * x


def test_a_cache_that_cannot_be_written_or_read_costs_only_time(tmp_path, monkeypatch):
    import numba

    from torch_beltrami._kernels.numba import jit

    def loads_and_result(x):
        kernel = jit.kernel(types.FunctionType(double.__code__, globals()))
        return kernel(x), len(kernel.stats.cache_hits)

    def full(path, data):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert loads_and_result(1) == (2, 0)
    assert [loads_and_result(x) for x in (1, 1, 0.25)] == [(2, 0), (2, 1), (0.5, 0)]
    # Each type has a file of its own, so no two processes can mix theirs up.
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) == 2
    for path, length in zip(files, (0, 500), strict=True):
        path.write_bytes(path.read_bytes()[:length])
    assert [loads_and_result(x) for x in (1, 0.25, 1)] == [(2, 0), (0.5, 0), (2, 1)]


INTERRUPTS = """
import random, signal, threading, atexit, torch, torch_beltrami as tb
torch.set_num_threads(2)
layer, u, pressed, lost = tb.BeltramiDiffusion(learn=()), torch.rand(1, 3, 384, 384), [], 0
expected = layer(u)

def press(number, frame):
    pressed.append(number)
    raise KeyboardInterrupt

signal.signal(signal.SIGALRM, press)
for _ in range(100):
    pressed.clear()
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(0.001, 0.01))
        while not pressed:
            layer(u)
        lost += 1
    except KeyboardInterrupt:
        pass
print("lost", lost)

def late(name):
    from torch_beltrami._kernels.numba.runtime import team
    team._openmp = None
    print(name, layer(u).equal(expected))

atexit.register(late, "at exit")
threading.Thread(target=lambda: (threading.main_thread().join(), late("after main"))).start()
"""


@pytest.mark.full
@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer signal")
def test_ctrl_c_always_arrives_and_any_thread_can_call_at_any_time():
    assert python("-c", INTERRUPTS).splitlines() == ["lost 0", "after main True", "at exit True"]


FORK = """
import multiprocessing, torch, torch_beltrami as tb
torch.set_num_threads(2)
u, layer = torch.rand(1, 3, 400, 400), tb.BeltramiDiffusion(steps=1, learn=())
u.exp()  # This starts OpenMP's threads, which a child does not inherit.
child = multiprocessing.get_context("fork").Process(target=layer, args=(u,), daemon=True)
child.start()
child.join(120)
print(child.exitcode)
"""


@pytest.mark.full
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_may_be_the_first_to_use_a_kernel():
    assert python("-c", FORK, OMP_NUM_THREADS="2") == "0\n"
