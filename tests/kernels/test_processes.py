"""Threads, forks, imports and the cache of compiled kernels."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import ROOT, close, python


def forward_and_backward(u):
    layer, u = tb.BeltramiDiffusion(lam=0.1, steps=2), u.clone().requires_grad_()
    out = layer(u)
    return [out.detach(), *torch.autograd.grad(out, [u, *layer.parameters()], u.detach())]


@pytest.mark.parametrize("shape", [(1, 3, 200, 300), (6, 3, 90, 100)])
def test_results_repeat_exactly_whatever_the_thread_count(shape, threads):
    u = torch.rand(shape)
    threads(1)
    expected = forward_and_backward(u)
    for count in (1, 2, 3, 5):
        threads(count)
        close(forward_and_backward(u), expected, 0)


def test_one_image_uses_all_of_torchs_threads(threads, monkeypatch):
    from torch_beltrami._kernels.numba import threads as pool

    submit, handed = pool._pool.submit, []
    monkeypatch.setattr(pool._pool, "submit", lambda *args: handed.append(args) or submit(*args))
    for count in (1, 4):
        threads(count)
        handed.clear()
        tb.BeltramiDiffusion(steps=1)(torch.rand(3, 512, 512))
        assert len(handed) == 2 * (count - 1)  # For the rows, and for the columns.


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
        from torch_beltrami._kernels.numba import threads as pool

        pool.share(lambda *_: None, 2, 2)  # Hangs if the parent's pool were still in use.
        return tb.BeltramiDiffusion(learn=())(self.images[i])


def test_forked_workers_run_after_the_parent_has(threads):
    threads(2)
    expected = torch.stack([Smoothed()[i] for i in range(4)])
    loader = torch.utils.data.DataLoader(
        Smoothed(), num_workers=2, multiprocessing_context="fork", timeout=60
    )
    close(torch.cat(list(loader)), expected, 0)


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
def test_an_unwritable_install_caches_for_the_user_or_not_at_all(tmp_path):
    copy = tmp_path / "torch_beltrami"
    shutil.copytree(ROOT / "torch_beltrami", copy, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = copy / "_kernels/numba/__pycache__"
    blocked.touch()  # A file in the folder's place stops even root.
    for cache, hits in ((blocked, 0), (tmp_path / "cache", 0), (tmp_path / "cache", 1)):
        output = python("-c", SOLVE, cwd=tmp_path, XDG_CACHE_HOME=str(cache), NUMBA_CACHE_DIR="")
        assert output == f"[1.0, 1.0]\n{hits}\n"
