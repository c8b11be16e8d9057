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
    (tb.BeltramiDiffusion, {}, 25),
    (tb.BeltramiDiffusion, {"scheme": "lod", "lam": 0.02}, 50),
    (tb.BeltramiDiffusion, {"ndim": 3}, 10),
    (tb.BeltramiDiffusion, {"ndim": 3, "lam": 1.0}, 100),
    (tb.BeltramiDiffusion, {"ndim": 3, "spacing": (2.0, 0.5, 0.5)}, 2.5),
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
        layer.dt = 20.0
        with pytest.warns(UserWarning, match="guided step's safe limit of 10"):
            run(u, guide=u)
    layer.dt = 5.0
    layer(u, guide=u)


def test_the_step_at_edges_is_checked_and_implicit_schemes_are_not():
    layer = tb.NonlinearDiffusion(dt=0.1, edge_dt=0.1, scheme="explicit")
    with pytest.warns(UserWarning, match="^edge_dt=0.3"):
        layer.edge_dt = 0.3
    tb.NonlinearDiffusion(dt=1e4, ndim=3), tb.BeltramiDiffusion(dt=1e4, scheme="aos", ndim=1)
    tb.BeltramiDiffusion(dt=1e4, scheme="implicit")(u := torch.rand(1, 4, 4), guide=u)


UNSAFE = [
    (tb.BeltramiDiffusion, {}, "implicit"),
    (tb.NonlinearDiffusion, {"scheme": "explicit"}, "aos"),
]


@pytest.mark.parametrize(("kind", "options", "remedy"), UNSAFE)
@pytest.mark.parametrize("way", ["loaded", "learned"])
def test_one_warning_names_the_present_value_and_a_safe_scheme(kind, options, remedy, way):
    layer, u = kind(dt=0.1, steps=1, **options), torch.rand(1, 4, 4)
    with pytest.warns(UserWarning, match=f"^dt=54.6 .*scheme='{remedy}'") as caught:
        if way == "loaded":
            layer.load_state_dict(layer.state_dict() | {"log_dt": torch.tensor([4.0])})
        else:
            layer.log_dt.data.fill_(4)
        layer(u), layer(u)
    assert len(caught) == 1
    layer.reset_parameters()
    layer(u, guide=u)


@pytest.mark.parametrize(("shape", "limit"), [((128, 128), 25.0), ((32, 32, 32), 10.0)])
@torch.no_grad()
def test_noise_is_damped_up_to_the_limit_and_not_at_twice_it(shape, limit):
    def largest(dt):
        layer, noise = tb.BeltramiDiffusion(steps=3, ndim=len(shape)), torch.randn(1, *shape)
        paths = [layer.trajectory(noise, beta=b, dt=torch.tensor(dt))[1:] for b in (0.3, 0.5, 1, 2)]
        return torch.cat(paths).flatten(1).std(1).max()

    assert largest(limit) < 1 < largest(2 * limit)
