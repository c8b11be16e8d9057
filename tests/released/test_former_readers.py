"""What users stored with commit 7e1bb76, before `FeatureUpsample` had a floor."""

import shutil

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import ROOT, close
from tests.released import lab
from tests.released.inputs import IMAGE

FOLDER = ROOT / "tests/data/release_6"


@pytest.fixture(scope="module")
def results():
    return torch.load(FOLDER / "results.pt")


def test_a_stored_upsampler_keeps_its_preconditioner(results):
    fresh, args = tb.FeatureUpsample(steps=3, periodic=(False, True)), (IMAGE[..., ::4, ::4], IMAGE)
    assert (fresh(*args) - results["features"]).abs().max() > 1e-3
    fresh.load_state_dict(torch.load(FOLDER / "features.pt")["state"])
    pickled = torch.load(FOLDER / "features.pickle", weights_only=False)
    modules = [fresh, pickled, tb.load(FOLDER / "features.pt")]
    if torch.__version__ >= "2.14":
        modules.append(torch.export.load(FOLDER / "features.pt2").module())
    for module in modules:
        close(module(*args), results["features"], 1e-5)


@pytest.mark.parametrize("name", lab.WRITERS)
def test_a_run_on_a_labs_files_ends_where_it_would_have(name, results, tmp_path):
    shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path / "run")
    close(lab.run(name, tmp_path, 5), results[name], 1e-4)
