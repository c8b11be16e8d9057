"""`benchmarks/gpu.py`, with small images."""

import importlib
import io
import json
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from tests.devices.helpers import spoil_launches
from tests.helpers import ROOT


def benchmark(device, patch, *parts, names=None, minutes=100):
    """The exit code and the rows. With `names`, only such rows of each part are run."""
    patch.syspath_prepend(ROOT / "benchmarks")
    gpu = importlib.import_module("gpu")
    patch.setattr(gpu.Setup, "microseconds", lambda _, call: float(call().numel() > 0))
    if device.type != "cuda":
        patch.setattr(gpu.Setup, "captured", lambda _, call: call)
    for part, (rows, share) in gpu.PARTS.items() if names else ():

        def chosen(setup, rows=rows):
            return [x for x in rows(setup) if x.name in names]

        patch.setitem(gpu.PARTS, part, (chosen, share))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as out:
        path = Path(folder, "rows.json")
        options = ["--size=4", "--compiler=eager", f"--minutes={minutes}", f"--json={path}"]
        code = gpu.main([f"--device={device}", *options, "--only", *parts])
        rows = json.loads(path.read_text())["rows"]
    assert len(out.getvalue().splitlines()) == len(rows) + 2
    return code, rows


@pytest.mark.full
@pytest.mark.parametrize(
    ("part", "count"), [("agreement", 23), ("graph", 18), ("times", 24), ("plain", 4)]
)
def test_every_row_runs(part, count, device, patch):
    code, rows = benchmark(device, patch, part)
    others = [x for x in rows if x["status"] != "ok" and "CuPy is not" not in x["reason"]]
    assert (code, others, len(rows)) == (0, [], count)


@pytest.mark.full
def test_a_failure_is_reported_and_the_run_goes_on(device, patch):
    spoil_launches(patch, "banded")
    names = ["adi, by solve_tridiagonal", "MONTE"]
    code, rows = benchmark(device, patch, "agreement", "compile", names=names)
    assert code == 1 and [x["status"] for x in rows] == ["FAILED", "ok", "ok", "ok"], rows
    assert "torch_beltrami::solve" in rows[0]["reason"]


def test_rows_that_the_time_leaves_no_room_for_are_listed(device, patch):
    code, rows = benchmark(device, patch, "plain", minutes=0)
    assert code == 0 and len(rows) == 4 and all("out of time" in x["reason"] for x in rows)
