"""The compiled GPU kernels: the work that they do, their addresses, and their launches."""

import shutil

import pytest

from tests.helpers import ROOT, python

pytest.importorskip("triton", "3.6")
pytestmark = pytest.mark.full
BENCHMARKS = f"import sys; sys.path.insert(0, {str(ROOT / 'benchmarks')!r})\n"


def counted(*arguments):
    """The figures of the forward pass and of the backward pass."""
    rows = python(ROOT / "benchmarks/gpu_counts.py", *arguments).splitlines()[3:]
    return [[float(x) for x in row.split("|")[4:-1]] for row in rows]


@pytest.mark.parametrize(
    ("shape", "most", "images"),
    [
        ("1x3x1024x1024", 300, 30),
        ("1x3x2160x3840", 300, 30),
        ("4x3x481x321", 300, 30),
        ("32x64x56x56", 150, 30),
        ("32x256x14x14", 150, 30),
        ("1x1x129x131x133", 700, 70),
    ],
)
def test_a_step_stays_within_its_limits(shape, most, images):
    forward, backward = counted(shape)
    assert 30 < forward[0] <= most and forward[0] < backward[0] <= 3 * most
    assert 2 <= forward[2] <= forward[1] <= images
    for *_, warps, _, spilt in forward, backward:
        assert warps >= 1000 and spilt == 0


@pytest.mark.parametrize(("layer", "most"), [("perona_malik", 130), ("propagate", 650)])
def test_other_equations_stay_within_theirs(layer, most):
    assert counted("1x3x1024x1024", "--forward", "--layer", layer)[0][0] <= most


COPY = """
import ptx, torch, triton, triton.language as tl
from gpu_counts import A100

@triton.jit
def copy(source, target, stride, turns):
    i = tl.arange(0, 64)
    for turn in range(turns):
        tl.store(target + i, tl.load(source + (i + 64 * turn) * stride), i < 40)

signature = dict(source="*fp32", target="*fp32", stride="i32", turns="i32")
code = triton.compile(triton.compiler.ASTSource(copy, signature), A100, dict(num_warps=2))
for stride, turns in (1, 1), (8, 1), (1, 64), (1, 128):
    print(*ptx.trace(code.asm["ptx"], [1 << 20, 1 << 30, stride, turns, 0, 0], 0, 64)[:2])
"""


def test_the_counter_counts_sectors_and_turns_of_a_loop(tmp_path):
    (script := tmp_path / "copying.py").write_text(BENCHMARKS + COPY)
    rows = [[int(x) for x in line.split()] for line in python(script).splitlines()]
    instructions, fetched = zip(*rows, strict=True)
    assert fetched == (32 * (8 + 5), 32 * (64 + 5), 64 * 32 * 13, 128 * 32 * 13)
    assert 2 <= (instructions[3] - instructions[2]) / (64 * 64) <= 10


HUGE = """
import gpu_counts, torch
from torch_beltrami import _kernels

for shape in (1, 1, 1700, 1700, 1700), (3000, 3, 512, 1024), (1, 8, 1024, 1024, 1024):
    u = torch.empty(shape, device="meta")
    u = u.to(memory_format=torch.channels_last_3d) if shape[1] > 3 else u
    tensors = u, None, None, *[u.new_empty([1] * u.ndim)] * 3, None
    options = (1.0,) * (u.ndim - 2), (), "douglas", "one_sided", 0.0
    step = _kernels.planned("beltrami_step", tensors, options, "triton")
    for record in gpu_counts.dry_run(lambda: step(*tensors)):
        touched = gpu_counts.trace(record, record.launch.programs - 1).touched
        print(int((touched * 32 % gpu_counts.APART).max()) / u.nbytes)
"""


def test_the_last_program_reaches_the_end_of_more_than_2_to_the_32_samples():
    ends = [float(x) for x in python("-c", BENCHMARKS + HUGE).split()]
    assert len(ends) == 13 and all(0.99 < x < 1 for x in ends), ends


LAUNCHES = """
import ctypes, pathlib, gpu_stub, torch, torch_beltrami as tb
library = gpu_stub.install(pathlib.Path.cwd())
from torch_beltrami._kernels.triton.launch import dry_run

count, last = ctypes.c_uint.in_dll(library, "count"), (ctypes.c_uint * 256).in_dll(library, "last")
for dtype in torch.float32, torch.float64:
    layer = tb.NonlinearDiffusion(steps=1, backend="triton", spacing=0.7)
    for launch, tensors in dry_run(lambda: layer(torch.zeros(2, 3, 9, 40, dtype=dtype))):
        count.value = len(tensors) + len(launch.fixed) - 1
        launch.kernel[(launch.programs,)](*tensors, *launch.fixed, **launch.options())
        usual = last[:]
        for _ in range(2):
            last[:] = [0] * 256
            launch(tensors)
            print(last[:] == usual and last[7] == tensors[0].data_ptr() % 2**32)
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_direct_launch_gives_the_driver_what_tritons_own_does(tmp_path):
    assert python("-c", BENCHMARKS + LAUNCHES, cwd=tmp_path).split() == ["True"] * 12
