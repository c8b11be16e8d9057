"""A time step beyond a scheme's safe range gets a warning, however it arrives as a number."""

import pytest
import torch

import torch_beltrami as tb

pytestmark = pytest.mark.filterwarnings("error:.*limit of")
LIMITS = [
    (tb.BeltramiDiffusion, {"scheme": "explicit"}, 1 / 4),
    (tb.BeltramiDiffusion, {"scheme": "explicit", "lam": 4.0}, 1 / 8),
    (tb.BeltramiDiffusion, {"scheme": "aos"}, 1.366),
    (tb.BeltramiDiffusion, {"scheme": "aos", "spacing": 0.1}, 0.01366),
    (tb.BeltramiDiffusion, {"ndim": 3}, 100),
    (tb.BeltramiDiffusion, {"ndim": 3, "spacing": (2.0, 0.5, 0.5)}, 25),
    (tb.NonlinearDiffusion, {"scheme": "explicit", "ndim": 1}, 1 / 2),
]


@pytest.mark.parametrize(("kind", "options", "limit"), LIMITS)
@pytest.mark.parametrize("way", ["constructor", "assignment", "call", "step", "function"])
def test_the_warning_comes_just_above_the_limit_at_the_callers_line(kind, options, limit, way):
    u, options = torch.rand(1, *[4] * options.get("ndim", 2)), options | {"backend": "torch"}
    layer = kind(dt=limit / 2, steps=1, **options)
    if way == "function" and kind is tb.NonlinearDiffusion:
        pytest.skip("it has no function")
    arrive = {
        "constructor": lambda dt: kind(dt=dt, **options),
        "assignment": lambda dt: setattr(layer, "dt", dt),
        "call": lambda dt: layer(u, dt=dt),
        "step": lambda dt: layer.step(u, dt=dt),
        "function": lambda dt: tb.functional.beltrami_step(u, beta=1.0, dt=dt, **options),
    }[way]
    arrive(0.99 * limit)
    with pytest.warns(UserWarning, match=f"^dt=.* limit of {limit:.4g};") as caught:
        arrive(1.01 * limit)
    assert [x.filename for x in caught] == [__file__]


def test_a_larger_weight_or_a_guide_can_make_a_step_unsafe():
    u, layer = torch.rand(1, 4, 4), tb.BeltramiDiffusion(lam=0.1, dt=0.2, scheme="explicit")
    with pytest.warns(UserWarning, match="limit of 0.125"):
        layer(u, lam=4.0)
    with pytest.warns(UserWarning, match="limit of 0.125"):
        layer.lam = 4.0
    (layer := tb.BeltramiDiffusion(lam=0.5, dt=20.0))(u)
    for run in (layer, tb.RRE(layer)):
        with pytest.warns(UserWarning, match="guided step's safe limit of 10"):
            run(u, guide=u)
    layer.dt = 5.0
    layer(u, guide=u)


def test_the_step_at_edges_is_checked_and_implicit_schemes_are_not():
    layer = tb.NonlinearDiffusion(dt=0.1, edge_dt=0.1, scheme="explicit")
    with pytest.warns(UserWarning, match="^edge_dt=0.3"):
        layer.edge_dt = 0.3
    tb.NonlinearDiffusion(dt=1e4, ndim=3), tb.BeltramiDiffusion(dt=1e4, scheme="aos", ndim=1)
