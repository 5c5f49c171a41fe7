"""A memory with inputs and a season."""

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from tests import driven
from tests import reference as ref
from tests.driven import DT, PERIOD

pytestmark = ref.QUIET


def oscillator(steps=3000, noise=1e-3):
    """One state of a forced recursion of second order, whose noise has a season."""
    rng, t = np.random.default_rng(0), 3.0 + np.arange(steps + 1)
    u, y, angle = rng.normal(size=steps + 1), np.zeros(steps + 1), 2 * np.pi * (t + 0.5) / 12
    kicks = noise * rng.normal(size=steps + 1) * np.exp(0.5 * np.cos(angle))
    for n in range(1, steps):
        y[n + 1] = 1.5 * y[n] - 0.8 * y[n - 1] + u[n] - 0.4 * u[n - 1] + 0.3 * np.sin(angle[n]) + kicks[n]
    return y[:, None], u[:, None]


@pytest.fixture(scope="module")
def recursion():
    (x, u), support = oscillator(), {"quadratic": False, "seasonal_linear": False}
    return sp.MemoryModel(sp.SPOpInfLayer(1, inputs=1, period=12, harmonics=1, support=support)).fit(x, 1.0, u=u, t0=3)


def with_network(kind):
    x, u = driven.record(400, t0=2.0)
    torch.manual_seed(0)
    network = kind and kind(3, 4, inputs=2, period=PERIOD, dtype=torch.float64)
    if network:
        torch.nn.init.normal_(network.layers[-1].weight)
    return sp.MemoryModel(driven.layer(), [1, 3], network).fit(x, DT, u=u, t0=2.0, ridge=1e-3), x, u


def test_it_finds_a_forced_recursion_and_the_season_of_its_noise(recursion):
    x, u = oscillator(200, noise=0)
    forecast = recursion.forecast(x[50:100], 100, 32, u=u[50:200], t0=53, seed=0).mean(1)
    assert ref.distance(forecast, x[99:200]) < 1e-3 and recursion.boundedness().bounded
    assert (recursion.seasonal_noise - torch.tensor([0.5, 0])).abs().max() < 0.06
    assert abs(float(recursion.noise_covariance.detach().sqrt()) / 1e-3 - 1) < 0.05


def test_the_inputs_may_look_further_back_than_the_states():
    x, u = oscillator(300)
    model = sp.MemoryModel(sp.SPOpInfLayer(1, inputs=1), 4).fit(x, 1.0, u=u, state_reach=1)
    assert model.state_weights[1].all() and model.input_weights.all()
    assert model.state_weights[2:].abs().max() < 1e-12 and model.residual_weights[1:].abs().max() < 1e-12


def test_simulate_goes_on_from_the_end_of_the_record(recursion):
    x, u = oscillator()
    future = np.concatenate([u[-1:], np.ones((5, 1))])
    path = recursion.simulate(recursion.initial_state, 5, u=future, t0=recursion.initial_time, seed=0)
    assert ref.distance(path, recursion.forecast(x, 5, 1, u=np.concatenate([u, future[1:]]), t0=3, seed=0)[:, 0]) < 1e-9


@pytest.mark.parametrize("kind", [None, sp.MemoryMLP, sp.MemoryRing, sp.MemoryGRU])
def test_a_forecast_can_be_taken_up_again_saved_and_differentiated(kind, tmp_path):
    model, x, u = with_network(kind)
    model.save(tmp_path / "model.safetensors")
    arguments = {"history": x[:20], "steps": 6, "members": 9, "t0": 2.0, "seed": 0}
    path = model.forecast(**arguments, u=u[:26])
    assert path.equal(sp.load(tmp_path / "model.safetensors").forecast(**arguments, u=u[:26]))
    control = torch.tensor(u[:26], requires_grad=True)
    recorded = model.forecast(**arguments, u=control, differentiable=True)
    recorded[-1].sum().backward()
    assert ref.distance(recorded, path) < 1e-6 and control.grad[16:25].all() and not control.grad[25].any()
    if kind is None:  # the stepper's own past is the one that it derives from a history
        with torch.no_grad():
            model.raw_noise.zero_()
        path = model.forecast(x[:20], 6, 1, u=u[:26], t0=2.0)[:, 0]
        later = model.forecast(np.concatenate([x[:20], path[1:4]]), 3, 1, u=u[:26], t0=2.0)[:, 0]
        assert ref.distance(later, path[3:]) < 1e-12
