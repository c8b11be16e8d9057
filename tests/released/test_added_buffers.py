"""What users stored with commit 2f801fd, whose `GuidedUpsample` had no `local`."""

import shutil

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import ROOT, close
from tests.layers.models import Enlarging
from tests.released.inputs import FIT, IMAGE

FOLDER = ROOT / "tests/data/release_3"
INPUTS = IMAGE[..., ::4, ::4].contiguous(), IMAGE**3


@pytest.fixture(scope="module")
def result():
    return torch.load(FOLDER / "result.pt")


def test_files_states_and_pickles_give_what_they_gave_also_when_saved_again(result, tmp_path):
    fresh = tb.GuidedUpsample(steps=4)
    assert (fresh(*INPUTS) - result).abs().max() > 1e-2
    fresh.load_state_dict(torch.load(FOLDER / "upsample.pt")["state"])
    pickled = torch.load(FOLDER / "upsample.pickle", weights_only=False)
    for module in (tb.load(FOLDER / "upsample.pt"), fresh, pickled):
        close(module(*INPUTS), result, 1e-5)
        tb.save(module, tmp_path / "again.pt")
        close(tb.load(tmp_path / "again.pt")(*INPUTS), result, 1e-5)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="PyTorch reads no newer release's programs")
def test_an_exported_program_gives_what_it_gave(result):
    close(torch.export.load(FOLDER / "upsample.pt2").module()(*INPUTS), result, 1e-5)


def test_a_checkpoint_resumes(tmp_path):
    shutil.copy(FOLDER / "upsample.checkpoint", path := tmp_path / "run")
    for steps in (3, 4):
        tb.fit(model := Enlarging(), IMAGE, sigma=0.1, steps=steps, checkpoint=path, **FIT)
        assert torch.load(path)["done"] == steps and model.layer.local == 0
