"""What users stored with commit 3ad0cd8, before the package's modules were rearranged."""

import shutil

import pytest
import torch
from torch import nn

import torch_beltrami as tb
from tests.helpers import ROOT, close
from tests.released.inputs import FIT, IMAGE, SMALL

FOLDER = ROOT / "tests/data/release_4"
KNOWN = IMAGE[:, :1] > 0.3
MODULES = {
    "beltrami": lambda: tb.BeltramiDiffusion(3.0, 0.2, steps=2, normalize=True),
    "masked": lambda: tb.BeltramiDiffusion(3.0, 0.2, steps=1, groups=3),
    "robust": lambda: tb.BeltramiDiffusion(3.0, 0.2, steps=2, fidelity=tb.Charbonnier()),
    "spacing": lambda: tb.NonlinearDiffusion(0.3, steps=1, spacing=nn.Parameter(torch.ones(2))),
    "nonlinear": lambda: tb.NonlinearDiffusion(0.3, steps=1),
    "steady": lambda: tb.RRE(tb.BeltramiDiffusion(3.0, 2.0, fidelity=tb.Blur([[0.3, 0.7]]))),
    "monte": lambda: tb.MONTE(0.2, steps=2),
    "propagate": lambda: tb.Propagate(beta=3.0, steps=1, refine=2),
    "upsample": lambda: tb.GuidedUpsample(steps=3, lam=0.1),
    "blind": lambda: tb.BeltramiNet(**SMALL, coarse=2),
}
EXPORTED = [name for name in MODULES if name not in ("steady", "blind")]
SHOT = IMAGE + 0.05 * torch.arange(IMAGE.numel()).view_as(IMAGE).square().remainder(101).sin()
RUNS = {
    "pairs": {"clean": IMAGE, "noisy": SHOT},
    "simulated": {"clean": IMAGE, "noise": "real"},
    "alone": {"noisy": SHOT},
}
FUNCTIONS = "fit save load denoise deblur estimate_noise fixed_point solve_tridiagonal".split()


def inputs(name):
    args = {"propagate": (IMAGE, ~KNOWN, IMAGE), "upsample": (IMAGE[..., ::4, ::4] + 0, IMAGE)}
    return args.get(name, (IMAGE,)), {"mask": KNOWN} if name == "masked" else {}


def run(module, name):
    args, keywords = inputs(name)
    return module(*args, **keywords)


def resumed(name, path, steps):
    model = MODULES["beltrami"]()
    tb.fit(model, **RUNS[name], steps=steps, checkpoint=path, **FIT | {"validation": 0.4})
    return model.state_dict()


@pytest.fixture(scope="module")
def results():
    return torch.load(FOLDER / "results.pt")


@pytest.mark.parametrize("name", MODULES)
def test_files_states_and_pickles_give_what_they_gave(name, results):
    fresh = MODULES[name]()
    fresh.load_state_dict(torch.load(FOLDER / f"{name}.pt")["state"])
    pickled = torch.load(FOLDER / "modules.pickle", weights_only=False)[name]
    for module in (tb.load(FOLDER / f"{name}.pt"), fresh, pickled):
        close(run(module, name), results[name], 2e-4)
    pickled.reset_parameters()


@pytest.mark.skipif(torch.__version__ < "2.14", reason="PyTorch reads no newer release's programs")
@pytest.mark.parametrize("name", EXPORTED)
def test_an_exported_program_gives_what_it_gave(name, results):
    close(run(torch.export.load(FOLDER / f"{name}.pt2").module(), name), results[name], 1e-5)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_ends_where_it_would_have(name, results, tmp_path):
    shutil.copy(FOLDER / f"{name}.checkpoint", path := tmp_path / "run")
    close(resumed(name, path, 5), results[name], 1e-3)


def test_pickled_functions_results_and_shipped_parts_load():
    pytest.importorskip("torchvision")
    stored = torch.load(FOLDER / "others.pickle", weights_only=False)
    assert stored["functions"] == [getattr(tb, name) for name in FUNCTIONS]
    assert repr(stored["fit"]) == repr(tb.FitResult(1, 2, 3, 4, targets="hidden pixels"))
    assert stored["solution"].converged.all() and isinstance(stored["solution"], tb.Solution)
    close(stored["transform"](IMAGE), tb.transforms.Beltrami(steps=1)(IMAGE), 0)
    assert [x.__name__ for x in stored["classes"]] == stored["names"]
