"""What users stored with commit 319617e: states, pickles, checkpoints and exported programs."""

import shutil

import pytest
import torch

import torch_beltrami as tb
from tests.helpers import ROOT, close
from tests.released.inputs import FIT, IMAGE, SMALL

FOLDER = ROOT / "tests/data/release_2"
MODULES = {
    "beltrami": lambda: tb.BeltramiDiffusion(3.0, 0.2, steps=2),
    "per_step": lambda: tb.BeltramiDiffusion([3.0], steps=1, per_step=True, learn=("dt",)),
    "half": lambda: tb.NonlinearDiffusion(0.3, steps=1, edge_dt=0.3).half(),
    "blur": lambda: tb.RRE(tb.BeltramiDiffusion(3.0, 2.0, fidelity=tb.Blur([[0.3, 0.7]]))),
    "monte": lambda: tb.MONTE(0.2, steps=2),
    "propagate": lambda: tb.Propagate(beta=3.0, steps=1),
    "blind": lambda: tb.BeltramiNet(**SMALL),
}


def arguments(name):
    return (IMAGE, IMAGE[:, :1] > 0.5, IMAGE) if name == "propagate" else (IMAGE,)


def train(model, optimiser):
    optimiser.zero_grad()
    model(IMAGE).square().mean().backward()
    optimiser.step()


@pytest.fixture(scope="module")
def results():
    return torch.load(FOLDER / "results.pt")


@pytest.mark.parametrize("name", MODULES)
def test_files_states_and_pickles_give_what_they_gave(name, results):
    fresh, pickled = (
        MODULES[name](),
        torch.load(FOLDER / "modules.pickle", weights_only=False)[name],
    )
    fresh.load_state_dict(torch.load(FOLDER / f"{name}.pt")["state"])
    for module in (tb.load(FOLDER / f"{name}.pt"), fresh, pickled):
        close(module(*arguments(name)), results[name], 2e-4)
    fresh.load_state_dict(pickled.state_dict())
    pickled.load_state_dict(fresh.state_dict())


@pytest.mark.skipif(torch.__version__ < "2.14", reason="PyTorch reads no newer release's programs")
@pytest.mark.parametrize("name", ["half", "propagate", "monte"])
def test_an_exported_program_gives_what_it_gave(name, results):
    program = torch.export.load(FOLDER / f"{name}.pt2")
    close(program.module()(*arguments(name)), results[name], 1e-5)


def test_a_training_loop_goes_on_with_its_optimisers_state(results):
    stored, model = torch.load(FOLDER / "own_loop.pt"), MODULES["beltrami"]()
    optimiser = torch.optim.Adam(model.parameters())
    model.load_state_dict(stored["model"])
    optimiser.load_state_dict(stored["optimiser"])
    train(model, optimiser)
    close(model.beta, results["own_loop"], 1e-5)


@pytest.mark.parametrize(("name", "file"), [("beltrami", "layer"), ("blind", "blind")])
def test_a_checkpoint_resumes(name, file, tmp_path):
    shutil.copy(FOLDER / f"{file}.checkpoint", path := tmp_path / "run")
    stored, model = torch.load(path), MODULES[name]()
    tb.fit(model, IMAGE, sigma=0.1, steps=stored["done"] + 1, lr=1e-6, checkpoint=path, **FIT)
    assert torch.load(path)["done"] == stored["done"] + 1
    for key, value in stored["model"].items():
        close(model.state_dict()[key].flatten(), value.flatten(), 1e-4)


def test_a_blind_network_with_the_newer_estimator_takes_the_state_of_one_without(results, tmp_path):
    net = tb.BeltramiNet(**SMALL, structure=True)
    net.load_state_dict(torch.load(FOLDER / "blind.pt")["state"])
    close(net(IMAGE), results["blind"], 2e-4)
    shutil.copy(FOLDER / "blind.checkpoint", path := tmp_path / "run")
    for steps in (3, 4):
        net = tb.BeltramiNet(**SMALL, structure=True)
        tb.fit(net, IMAGE, sigma=0.1, steps=steps, checkpoint=path, **FIT)
        assert torch.load(path)["done"] == steps and all(p.requires_grad for p in net.parameters())
