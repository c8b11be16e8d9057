"""What users stored with commit a7186ef, which had several operators for each equation."""

import shutil

import pytest
import torch
from torch import nn

import torch_beltrami as tb
from tests.helpers import ROOT, close
from tests.released.inputs import FIT, IMAGE

FOLDER = ROOT / "tests/data/release_5"
INSIDE, COARSE = IMAGE[:, :1] > 0.25, IMAGE[..., ::4, ::4] + 0
ONE_STEP = {"steps": 1, "spacing": (0.8, 1.3)}
BELTRAMI, NONLINEAR = {"beta": 3.0, "lam": 0.2} | ONE_STEP, {"contrast": 0.3} | ONE_STEP
MODULES = {
    "beltrami": lambda: tb.BeltramiDiffusion(**BELTRAMI, normalize=True, scheme="lod"),
    "robust": lambda: tb.BeltramiDiffusion(**BELTRAMI, fidelity=tb.Charbonnier()),
    "masked beltrami": lambda: tb.BeltramiDiffusion(**BELTRAMI, fidelity=tb.Charbonnier()),
    "nonlinear": lambda: tb.NonlinearDiffusion(**NONLINEAR, presmooth=0.5, edge_dt=0.3),
    "masked nonlinear": lambda: tb.NonlinearDiffusion(**NONLINEAR),
    "solves": lambda: tb.NonlinearDiffusion(**NONLINEAR, scheme="strang"),
    "monte": lambda: tb.MONTE(0.2, model="ccad", **ONE_STEP),
    "propagate": lambda: tb.Propagate(beta=3.0, refine=1, **ONE_STEP),
    "masked propagate": lambda: tb.Propagate(beta=3.0, **ONE_STEP),
    "upsample": lambda: tb.GuidedUpsample(bounds=(0.3, None), **ONE_STEP),
    "features": lambda: tb.FeatureUpsample(steps=2),
}


class Every(nn.ModuleDict):
    def forward(self, image, coarse, inside):
        results = {}
        for name, layer in self.items():
            args = (image, image[:, :1] > 0.4, image) if "propagate" in name else (image,)
            args = (coarse, image) if name in ("upsample", "features") else args
            results[name] = layer(*args, **{"mask": inside} if "masked" in name else {})
        results["ring"] = tb.solve_tridiagonal(-image, 2 + image, -image, image, periodic=True)
        return results


def trained(path, steps):
    model = tb.RRE(MODULES["robust"]())
    tb.fit(model, IMAGE, sigma=0.1, steps=steps, checkpoint=path, **FIT)
    return model.state_dict()


@pytest.fixture(scope="module")
def results():
    return torch.load(FOLDER / "results.pt")


def test_files_states_and_pickles_give_what_they_gave(results, tmp_path):
    fresh = {name: make() for name, make in MODULES.items()}
    loaded = {name: tb.load(FOLDER / f"{name.replace(' ', '_')}.pt") for name in MODULES}
    Every(fresh).load_state_dict(torch.load(FOLDER / "state.pt"))
    pickled = torch.load(FOLDER / "modules.pickle", weights_only=False)
    for modules in fresh, loaded, pickled:
        close(Every(modules)(IMAGE, COARSE, INSIDE), results["layers"], 1e-4)
    for module in pickled.values():
        tb.save(module, tmp_path / "again.pt")
        assert repr(tb.load(tmp_path / "again.pt")) == repr(module)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="PyTorch reads no newer release's programs")
@pytest.mark.parametrize("name", ["exported", "decomposed"])
@pytest.mark.full
def test_a_program_gives_the_results_and_gradients_that_it_gave(name, results):
    image = IMAGE.clone().requires_grad_()
    found = torch.export.load(FOLDER / f"{name}.pt2").module()(image, COARSE, INSIDE)
    close(found, results["layers"], 1e-4)
    grad = torch.autograd.grad(sum(x.square().sum() for x in found.values()), image)[0]
    close(grad, results[name], 2e-3)


def test_a_checkpoint_of_a_steady_state_ends_where_it_would_have(results, tmp_path):
    shutil.copy(FOLDER / "steady.checkpoint", path := tmp_path / "run")
    close(trained(path, 4), results["trained"], 1e-3)


def test_a_former_backward_operator_gives_the_gradients_in_its_own_order():
    ops, inside, z = torch.ops.torch_beltrami, INSIDE.float(), IMAGE.clone().requires_grad_()
    result = ops.differences(inside, z, 1e-36, "auto")
    found = ops.differences_backward(inside, inside, IMAGE, 1e-36, "auto", [False, True])
    close(found[1], torch.autograd.grad(result, z, inside)[0], 1e-6)
    assert found[0].numel() == 0
