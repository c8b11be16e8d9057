"""Pickles and exported programs that the first release wrote. They name modules and operators."""

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import ROOT, close
from tests.models.examples import MODULES, run

FOLDER = ROOT / "tests/data/objects_v1"
RESULTS = torch.load(FOLDER / "results.pt")


@pytest.mark.parametrize("name", [*MODULES, "transform"])
def test_a_pickled_module_runs_and_can_be_saved(name, tmp_path):
    pytest.importorskip("torchvision")
    module = torch.load(FOLDER / "modules.pickle", weights_only=False)[name]
    close(run(module), RESULTS[name], 2e-4)
    if name != "transform":
        tb.save(module, tmp_path / "model.pt")
        assert repr(tb.load(tmp_path / "model.pt")) == repr(module)


def test_pickled_functions_and_results_load():
    stored = torch.load(FOLDER / "others.pickle", weights_only=False)
    names = ["fit", "save", "load", "denoise", "deblur", "fixed_point", "solve_tridiagonal"]
    assert stored["functions"] == [*(getattr(tb, x) for x in names), tb.functional.beltrami_step]
    assert stored["fit"] == tb.FitResult(1, 2, 3, 4)
    close(stored["solution"].value, torch.full((1, 2), 2.0), 1e-4)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="PyTorch reads no newer release's programs")
@pytest.mark.parametrize("name", ["solve.pt2", "beltrami.pt2", "plain.pt2"])
def test_an_exported_program_runs(name):
    u = torch.arange(3 * 9 * 11.0).view(1, 3, 9, 11).mul(0.37).sin().mul(0.2)
    close(torch.export.load(FOLDER / name).module()(u), RESULTS[name], 1e-5)
