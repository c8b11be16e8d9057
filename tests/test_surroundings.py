"""Interrupts, full disks and packaged applications."""

import compileall
import os
import shutil
import zipfile

import pytest

from tests.helpers import ROOT, python

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="signals and fork")]

INTERRUPTED = """
import os, signal, sys, threading, time, torch, torch_beltrami as tb
signal.signal(signal.SIGINT, signal.default_int_handler)
main, pending = threading.get_ident(), [True]
def press(event, args):
    if event == "import" and args[0] == "numba.core.compiler" and pending:
        signal.pthread_kill(main, pending.clear() or signal.SIGINT)
        time.sleep(0.5)
sys.addaudithook(press)
layer, image = tb.BeltramiDiffusion(backend="numba"), torch.ones(1, 3, 16, 16)
try:
    layer(image)
except KeyboardInterrupt:
    print("interrupted", flush=True)
if (child := os.fork()) == 0:
    signal.alarm(120)
    os._exit(int(layer(image).mean().round()))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), int(layer(image).mean().round()))
"""

FULL_DISK = """
import resource, torch_beltrami as tb
net = tb.BeltramiNet.pretrained()
tb.save(tb.BeltramiDiffusion(), "model.pt")
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    tb.save(net, "model.pt")
except OSError as error:
    print(error.filename, type(tb.load("model.pt")).__name__)
"""

PACKAGED = """
import sys, torch, torch_beltrami as tb
assert tb.__file__.startswith(sys.argv[1])
image = torch.rand(1, 3, 16, 16)
torch.testing.assert_close(*(tb.BeltramiDiffusion(backend=x)(image) for x in ("numba", "torch")))
print(sum(x.numel() for x in tb.BeltramiNet.pretrained().parameters()) > 0)
"""


@pytest.mark.full
def test_ctrl_c_in_the_first_call_and_a_fork_after_it_leave_both_processes_working():
    assert python("-c", INTERRUPTED) == "interrupted\n1 1\n"


@pytest.mark.full
def test_a_full_disk_names_the_file_and_leaves_the_former_one(tmp_path):
    assert python("-c", FULL_DISK, cwd=tmp_path) == "model.pt BeltramiDiffusion\n"
    assert os.listdir(tmp_path) == ["model.pt"]


@pytest.mark.full
@pytest.mark.parametrize(("zipped", "sources"), [(True, True), (True, False), (False, False)])
def test_the_kernels_run_from_a_zip_and_without_source_files(zipped, sources, tmp_path):
    place, ignore = tmp_path / "app", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "torch_beltrami", place / "torch_beltrami", ignore=ignore)
    if not sources:
        compileall.compile_dir(place, quiet=1, legacy=True)
        for path in list(place.rglob("*.py")):
            path.unlink()
    if zipped:
        with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
            for path in filter(os.path.isfile, place.rglob("*")):
                archive.write(path, path.relative_to(place))
        shutil.rmtree(place)
        place = tmp_path / "app.zip"
    folders = {"PYTHONPATH": str(place), "XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    assert python("-c", PACKAGED, place, cwd=tmp_path, **folders) == "True\n"
