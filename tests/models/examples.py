import torch
from torch import nn

import torch_beltrami as tb

MODULES = {
    "layer": lambda: tb.BeltramiDiffusion([3.0, 9.0], 0.2, steps=2, per_step=True, scheme="lod"),
    "fixed": lambda: tb.BeltramiDiffusion(learn=("dt",), spacing=(1, 2), stencil="central"),
    "blur": lambda: tb.RRE(
        tb.BeltramiDiffusion(lam=2.0, fidelity=tb.Blur(nn.Parameter(torch.ones(2, 3) / 6))), k=3
    ),
    "impulse": lambda: tb.MPE(tb.BeltramiDiffusion(3.0, 0.1, 9.0, fidelity=tb.Charbonnier(0.01))),
    "nonlinear": lambda: tb.NonlinearDiffusion(0.3, edge_dt=0.2, presmooth=0.5, scheme="afi"),
    "monte": lambda: tb.MONTE(0.2, model="ccad", steps=3),
    "net": lambda: tb.BeltramiNet(width=4, dilations=((2,), ())),
}


def run(module):
    u = torch.arange(3 * 9 * 11.0).view(3, 9, 11).mul(0.37).sin().mul(0.2)
    return module(u, 0.1) if isinstance(module, tb.BeltramiNet) else module(u)
