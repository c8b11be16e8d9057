import pytest
import torch
from torch import nn

import torch_beltrami as tb
from tests.helpers import ROOT, close
from tests.models.examples import MODULES, run


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_comes_back_with_its_settings_and_weights(name, dtype, tmp_path):
    module = MODULES[name]().to(dtype)
    for parameter in module.parameters():
        parameter.data += 0.01 * torch.rand_like(parameter)
    tb.save(module, tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 1
    loaded = tb.load(tmp_path / "model.pt")
    assert repr(loaded) == repr(module)
    close(dict(loaded.named_parameters()), dict(module.named_parameters()), 0)
    assert all(p.requires_grad for p in loaded.parameters())
    close(run(loaded), run(module), 0)


@pytest.mark.parametrize("name", MODULES)
def test_files_and_state_dicts_of_the_first_format_still_load(name):
    path = ROOT / f"tests/data/v1/{name}.pt"
    expected = torch.load(path.with_name("results.pt"))[name]
    close(run(tb.load(path)), expected, 2e-4)
    fresh = MODULES[name]()
    fresh.load_state_dict(torch.load(path)["state"])
    close(run(fresh), expected, 2e-4)


@pytest.fixture
def saved(tmp_path):
    tb.save(tb.BeltramiDiffusion(7.0), path := tmp_path / "model.pt")
    return path


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "text"])
def test_a_damaged_file_is_refused(saved, damage):
    data, weight = saved.read_bytes(), tb.load(saved).log_beta.detach().numpy().tobytes()
    flipped = data.replace(weight, bytes([weight[0] ^ 1]) + weight[1:])
    saved.write_bytes({"empty": b"", "cut": data[:900], "flipped": flipped, "text": b"hi"}[damage])
    with pytest.raises(ValueError, match="model.pt is damaged"):
        tb.load(saved)


def test_newer_and_foreign_files_are_refused(saved):
    torch.save({**torch.load(saved), "version": 99}, saved)
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        tb.load(saved)
    for foreign in (tb.BeltramiDiffusion().state_dict(), nn.ReLU()):
        torch.save(foreign, saved)
        with pytest.raises(ValueError, match="not a torch-beltrami model"):
            tb.load(saved)


def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    def fail(content, file):
        file.write(b"half")
        raise OSError("disk full")

    with pytest.raises(TypeError, match="save the state_dict"):
        tb.save(tb.NonlinearDiffusion(diffusivity=torch.exp), saved)
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        tb.save(tb.BeltramiDiffusion(), saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert tb.load(saved).beta.item() == pytest.approx(7.0)
