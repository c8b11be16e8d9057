"""What whole tasks ask of a device: launches, waits and uploads. They need the stand-in."""

import re
from contextlib import contextmanager

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torch_beltrami as tb
from tests.devices import stand_in
from tests.helpers import ROOT, after_launches, close, sampled
from torch_beltrami import _kernels
from torch_beltrami._training.sampler import Sampler

on_the_stand_in = pytest.mark.skipif(torch.cuda.is_available(), reason="counts on the stand-in")


def kind_of(operator, args):
    name = operator.overloadpacket.__name__
    if name in ("_local_scalar_dense", "nonzero", "equal") or (name == "copy_" and args[0].is_cpu):
        return "wait"
    if name == "copy_" and args[1].is_cpu:
        return "upload"
    return None if name.startswith(("empty", "set_", "resize_")) else "operation"


def watch(patch):
    """A list that gets the kind of everything that the device does from now on."""
    events = []

    def observe(operator, args, *_):
        events.extend(filter(None, [kind_of(operator, args)]))

    patch.setattr(stand_in, "observers", [observe])
    after_launches(patch, lambda *_: events.append("kernel"))
    return events


@on_the_stand_in
@pytest.mark.parametrize("batch", sampled([1, 5]))
@pytest.mark.parametrize("wrapper", ["RRE", "MPE"])
def test_extrapolation_launches_little_beside_its_steps(wrapper, batch, device, patch):
    layer = tb.BeltramiDiffusion(10.0, 0.2, 10.0, backend="triton", device=device)
    u = (torch.rand(batch, 2, 4, 5) * torch.logspace(0, -2, batch).view(-1, 1, 1, 1)).to(device)
    events = watch(patch)
    with torch.no_grad():
        solution = getattr(tb, wrapper)(layer).solve(u)
    assert solution.steps >= 14 and len(events) <= 9 * solution.steps, len(events)
    assert events.count("wait") == solution.steps // 7 + 1
    assert solution.converged.all()


@on_the_stand_in
@pytest.mark.parametrize(
    ("name", "most"),
    [("FeatureUpsample", 200), ("GuidedUpsample", 300), ("Propagate", 50), ("Refine", 200)],
)
@torch.no_grad()
def test_a_guided_layer_launches_little_in_any_batch(name, most, device, patch):
    layer, events = getattr(tb, name)(backend="triton", device=device), watch(patch)
    patch.setattr(
        _kernels.load("triton").launch.Launch, "__call__", lambda *_: events.append("kernel")
    )
    counts = []
    for batch in 1, 4:
        values, guide = (torch.rand(batch, 3, *x).to(device) for x in ((7, 9), (100, 130)))
        inputs = (guide, guide[:, :1] > 0.9, guide) if name == "Propagate" else (values, guide)
        inputs = (guide, guide) if name == "Refine" else inputs
        layer(*inputs)
        events.clear()
        layer(*inputs)
        assert set(events) == {"kernel", "operation"}
        counts.append(len(events))
    # `Refine` takes one more operation for any batch than for a single image.
    assert counts[1] - (name == "Refine") <= counts[0] <= most, counts


@on_the_stand_in
@pytest.mark.full
def test_fit_draws_the_next_batch_before_it_waits_and_uploads_it_once(device, patch):
    clean, layer = torch.rand(1, 10, 8), tb.BeltramiDiffusion(backend="torch", device=device)
    events, batch = watch(patch), Sampler.batch
    patch.setattr(Sampler, "batch", lambda self, i: events.append(i) or batch(self, i))
    layer.register_forward_hook(lambda *_: events.append("forward"))
    tb.fit(layer, [clean], [clean + 0.1 * torch.randn(1, 10, 8)], steps=4, progress=False)
    marks = [x for x in events[events.index(1) : events.index(3) + 1] if x != "operation"]
    marks = [
        x for x, before in zip(marks, [None, *marks], strict=False) if (x, before) != ("wait",) * 2
    ]
    assert marks == [1, "wait", "upload", "forward", 2, "wait", "upload", "forward", 3]


def imitate_graphs(patch):
    """As a CUDA graph does, it repeats the device's work on the same memory, without Python's."""
    capturing = []

    class Graph(list):
        def replay(self):
            for repeat in self:
                repeat()

    @contextmanager
    def capture(graph):
        capturing.append(graph)
        yield
        capturing.clear()

    def observe(operator, args, on_host, result):
        def repeat():
            again = tree_leaves(operator(*on_host[0], **on_host[1]))
            for kept, new in zip(tree_leaves(result), again, strict=True):
                kept.copy_(new)

        if capturing and (kind := kind_of(operator, args)):
            assert kind == "operation", f"{operator} cannot be captured"
            capturing[0].append(repeat)

    patch.setattr(stand_in, "observers", [observe])
    after_launches(patch, lambda start, xs: capturing and capturing[0].append(lambda: start(xs)))
    patch.setattr(torch.cuda, "CUDAGraph", Graph)
    patch.setattr(torch.cuda, "graph", capture)


MODULES = {
    "layer": lambda: (tb.BeltramiDiffusion(3.0, 0.1, steps=1), [(1, 2, 4, 5)]),
    "features": lambda: (tb.FeatureUpsample(steps=1), [(1, 2, 2, 2), (1, 3, 4, 5)]),
    "guided": lambda: (tb.GuidedUpsample(steps=1), [(1, 1, 2, 2), (1, 3, 4, 5)]),
}


@pytest.mark.parametrize("name", sampled(MODULES, "layer"))
def test_the_manuals_recipe_replays_a_graph_on_new_values(name, device, patch):
    page = (ROOT / "docs/deployment.md").read_text("utf-8")
    names = {"torch": torch, "device": "none"}
    exec(re.search(r"```python\n(@torch.no_grad\(\)\ndef as_graph.*?)```", page, re.S)[1], names)
    if device.type != "cuda":
        imitate_graphs(patch)
    module, shapes = MODULES[name]()
    first, second = ([torch.rand(x).to(device) for x in shapes] for _ in range(2))
    replay = names["as_graph"](module.to(device), *first)
    results = [replay(*second), replay(*first)]
    for found, inputs in zip(results, (second, first), strict=True):
        close(found.cpu(), module(*inputs).detach().cpu(), 1e-5)
