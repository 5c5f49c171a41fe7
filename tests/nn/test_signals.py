"""Running, saving and scoring models with inputs and a season."""

import numpy as np
import pytest
import torch
import torchsde

import torch_spopinf as sp
from tests import driven
from tests import reference as ref
from tests.driven import DT, PERIOD


class Own(torch.nn.Module):
    def forward(self, states, u, t):
        return 0.1 * states * u[:, :1] * torch.cos(2 * torch.pi * t / PERIOD)[:, None]


def hybrid(kind=sp.MLPClosure):
    torch.manual_seed(0)
    seen = {"inputs": 2, "period": PERIOD, "dtype": torch.float64}
    model = sp.HybridSDE(driven.true_layer(), kind(3, 8, **seen), sp.StateDependentNoise(3, 4, 1, **seen))
    for network in (model.closure, model.diffusion):
        torch.nn.init.normal_(network.layers[-1].weight, std=0.3)
    return model


@pytest.mark.parametrize("members", [2, 9])
@pytest.mark.parametrize("differentiable", [False, True])
def test_both_steppers_hold_the_inputs_and_follow_the_season(members, differentiable):
    rng, u = np.random.default_rng(0), driven.inputs(11, members)
    start, t0, kicks = (
        rng.normal(size=(members, 3)),
        rng.uniform(0, 50, members),
        0.1 * rng.normal(size=(30, members, 3)),
    )
    path = driven.true_layer().simulate(start, 10, 0.1, 3, increments=kicks, u=u, t0=t0, differentiable=differentiable)
    assert ref.distance(path, driven.integrate(start, u, t0, 0.1, 3, kicks)) < 1e-12


@pytest.mark.parametrize("make", [lambda: driven.true_layer(sigma=np.tril(np.ones((3, 3)))), hybrid])
def test_the_fast_stepper_agrees_with_torch(make):
    arguments = {"x0": np.ones((9, 3)), "steps": 20, "dt": DT, "seed": 1, "u": driven.inputs(21), "t0": 3.0}
    assert ref.distance(make().simulate(**arguments), make().simulate(**arguments, differentiable=True)) < 1e-6


def test_a_forecast_counts_inputs_and_time_from_the_first_row_of_its_history():
    u, t0, history = driven.inputs(13, 2), np.array([0.3, 11.0]), np.ones((5, 2, 3))
    u[0] = np.nan
    paths = driven.true_layer(sigma=0).forecast(history, 8, 3, dt=0.1, u=u, t0=t0, substeps=2, every=4)
    expected = driven.integrate(history[-1], u[4:], t0 + 0.4, 0.1, 2, np.zeros((16, 2, 3)))
    assert paths.shape == (3, 2, 3, 3) and ref.distance(paths[:, :, 1], expected[::4]) < 1e-12


@pytest.mark.parametrize("make", [driven.true_layer, hybrid])
def test_gradients_reach_the_inputs(make):
    model, u = make(), torch.tensor(driven.inputs(4), requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: model.simulate(np.ones(3), 3, 0.1, seed=0, u=u, differentiable=True), u)
    slopes = torch.func.jacrev(lambda u: model.simulate(np.ones(3), 3, 0.1, increments=np.zeros((3, 3)), u=u)[-1])(u)
    assert slopes[:, :3].all() and not slopes[:, 3].any()
    with pytest.warns(sp.SPOpInfWarning, match="u requires a gradient"):
        model.simulate(np.ones(3), 3, 0.1, u=u)


@pytest.mark.parametrize("make", [driven.true_layer, hybrid])
def test_torchsde_takes_the_same_steps(make):
    model, u, start = make(), driven.inputs(21), torch.ones(2, 3).double()
    kicks, times = 0.1 * torch.randn(20, 2, 3).double(), 1 + DT * torch.arange(21).double()
    motion = sp.BrownianIncrements(kicks, DT, 1.0)
    path = torchsde.sdeint(model.with_inputs(u, DT, 1.0), start, times, motion, method="euler", dt=DT)
    # Its Euler step takes the season where the step starts, which is the middle of one that starts half a step sooner.
    assert ref.distance(path, model.simulate(start, 20, DT, 1, "euler", increments=kicks, u=u, t0=1 - DT / 2)) < 1e-9
    with pytest.raises(sp.DataError, match="with_inputs"):
        torchsde.sdeint(model, start, times, dt=DT)


def test_a_closure_gets_what_it_asks_for():
    layer, a, u, t = (
        driven.true_layer(),
        torch.randn(4, 3).double(),
        torch.randn(4, 2).double(),
        9 * torch.rand(4).double(),
    )
    assert ref.distance(sp.HybridSDE(layer, Own())(a, u, t), layer(a, u, t) + Own()(a, u, t)) < 1e-12
    assert ref.distance(sp.HybridSDE(layer, torch.tanh)(a, u, t), layer(a, u, t) + a.tanh()) < 1e-12
    model = hybrid()
    assert ref.distance(model(a, u, t), layer(a, u, t) + model.closure(a, u, t)) < 1e-12
    with pytest.raises(sp.SPOpInfError, match="inputs=2"):
        sp.HybridSDE(sp.SPOpInfLayer(3), model.closure)


@pytest.mark.parametrize("scheme", ["midpoint", "flow"])
def test_a_known_drift_may_see_the_signals(scheme):
    x, u = driven.record(300)
    known, plain = driven.layer(known_drift=lambda a, u: a * u[:, 1:]), driven.layer()
    for layer in (known, plain):
        layer.fit(x, DT, u=u, scheme=scheme, tol=1e-4)
    assert ref.distance(known(x, u, 0.2), plain(x, u, 0.2)) < (1e-3 if scheme == "flow" else 0.3)


def test_a_model_file_keeps_the_signals(tmp_path):
    (x, u), model = driven.record(300), hybrid()
    model.layer = driven.layer(support={"seasonal_forcing": False})
    model.layer.fit(x, DT, u=u)
    model.input_names = ["heat", "wind"]
    model.save(tmp_path / "model.safetensors")
    loaded = sp.load(tmp_path / "model.safetensors")
    assert torch.equal(*(each.forecast(x[:3], 5, u=u[:8], t0=2.0, seed=0) for each in (model, loaded)))
    assert loaded.layer.input_range.equal(model.layer.input_range) and not loaded.layer.seasonal_forcing.any()
    assert all(part in loaded.layer.equations() for part in ("wind a2", "sin(2wt) a0", "exp(", "w = 2 pi / 1.7"))
    with pytest.warns(sp.SPOpInfWarning, match="input wind .* outside the range"):
        loaded.simulate(x[0], 2, DT, u=[0.5, 2.0])


def test_frozen_is_the_layer_at_one_input_and_time():
    layer, a = driven.true_layer(), torch.randn(4, 3).double()
    assert ref.distance(layer.frozen([1.0, 2.0], 0.3)(a), layer(a, [1.0, 2.0], 0.3)) < 1e-14


def test_verify_gives_the_model_and_the_var_their_signals():
    x, u = driven.record(3000, t0=5.0, sigma=0.02)
    scores = sp.verify(driven.true_layer(sigma=0.02), x, DT, [1, 10], starts=60, u=u, t0=5.0)
    late = sp.verify(driven.true_layer(sigma=0.02), x, DT, [1, 10], starts=60, u=u, t0=5.2)
    var, persistence = (scores.baselines[name].energy_score for name in ("var", "persistence"))
    assert ((scores.spread_ratio - 1).abs() < 0.2).all() and (late.energy_score > 3 * scores.energy_score).all()
    assert (var < persistence / 4).all()
