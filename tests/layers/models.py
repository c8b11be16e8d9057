import pytest
import torch
from torch import nn

import torch_beltrami as tb


class Solve(nn.Module):
    def __init__(self):
        super().__init__()
        self.coupling = nn.Parameter(torch.tensor(-0.5))

    def forward(self, u):
        return tb.solve_tridiagonal(self.coupling, 2 + u[:, :1], self.coupling, u, -2)


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = tb.BeltramiNet(width=4, dilations=((1,), ()))

    def forward(self, u):
        return self.net(u, 0.1)


class Blind(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = tb.BeltramiNet(
            width=4, dilations=((),), steps=1, coarse=4, blind=True, structure=True
        )

    def forward(self, u):
        return self.net(u)


class Sparse(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = tb.Propagate(beta=3.0, steps=1, **options)

    def forward(self, u):
        return self.layer(u, u[:, :1].relu(), u)


class Features(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = tb.BeltramiDiffusion(3.0, 0.2, steps=1, normalize=True, groups=3)

    def forward(self, u):
        return self.layer(u, mask=u[:, :1].detach() > 0.1)


class Enlarging(nn.Module):
    def __init__(self, kind=tb.GuidedUpsample, **options):
        super().__init__()
        self.layer = kind(beta=10.0, **{"steps": 2} | options)

    def forward(self, u):
        return self.layer(u[..., ::2, ::2], u)


class Refining(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = tb.Refine(beta=10.0, **options)

    def forward(self, u):
        return self.layer(u, u.flip(1))


MODELS = {
    "solve": Solve,
    "beltrami": lambda **kw: tb.BeltramiDiffusion(3.0, 0.2, steps=2, per_step=True, **kw),
    "plain": lambda **kw: tb.BeltramiDiffusion(3.0, 0.2, steps=1, backend="torch", **kw),
    "blur": lambda **kw: tb.BeltramiDiffusion(
        3.0, 0.2, steps=1, fidelity=tb.Blur(torch.ones(3, 4) / 12), **kw
    ),
    "nonlinear": lambda **kw: tb.NonlinearDiffusion(0.3, steps=1, presmooth=0.4, **kw),
    "implicit": lambda **kw: tb.BeltramiDiffusion(3.0, 0.2, 9.0, 1, scheme="implicit", **kw),
    "periodic": lambda **kw: tb.BeltramiDiffusion(3.0, 0.2, steps=1, periodic=True, **kw),
    "monte": lambda **kw: tb.MONTE(0.3, steps=2, **kw),
    "propagate": Sparse,
    "features": Features,
    "upsample": Enlarging,
    "backbone": lambda **kw: Enlarging(tb.FeatureUpsample, **kw),
    "refine": Refining,
    "adaptive": lambda **kw: tb.AdaptiveBeltrami(steps=1, **kw),
    "net": Net,
}


def in_onnxruntime(model, example, u, path, **options):
    onnxruntime, onnx = map(pytest.importorskip, ("onnxruntime", "onnx"))
    torch.onnx.export(model.eval(), (example,), path := str(path / "model.onnx"), **options)
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    session = onnxruntime.InferenceSession(path)
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: u.numpy()})[0])


def with_gradients(run, model, u):
    u = u.clone().requires_grad_()
    out = run(u)
    return out, torch.autograd.grad(out.square().mean(), [u, *model.parameters()])


def saved_images(model, u):
    storages = {}

    def keep(x):
        # Holding the storage keeps its address from being given to another.
        storages[x.untyped_storage().data_ptr()] = x.untyped_storage()
        return x

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        out = model(u)
    assert out.requires_grad
    return sum(x.nbytes() for x in storages.values()) / u.nbytes
