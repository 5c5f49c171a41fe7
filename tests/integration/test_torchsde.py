import numpy as np
import pytest
import torch
import torchsde

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import distance

STEPS, STEP = 32, 1 / 256
TIMES = torch.tensor([0, 0.5, 1], dtype=torch.float64) * STEPS * STEP
NOISES = pytest.mark.parametrize("sigma", [[0.5, 1, 0], [[1, 0, 0], [0.5, 1, 0], [-1, 0.2, 0.4]]], ids=["diag", "full"])
METHODS = [("ito", method) for method in ("euler", "milstein", "srk")] + [
    ("stratonovich", method) for method in ("midpoint", "heun", "euler_heun", "milstein", "reversible_heun", "log_ode")
]


@pytest.fixture
def start():
    return torch.from_numpy(np.random.default_rng(0).normal(size=(2, 3)))


@pytest.fixture
def kicks():
    return torch.from_numpy(np.sqrt(STEP) * np.random.default_rng(1).normal(size=(STEPS, 2, 3)))


@NOISES
def test_the_same_increments_give_the_same_euler_path(sigma, start, kicks):
    layer = ref.true_layer(3, sigma=sigma, known_drift=torch.sin)
    path = torchsde.sdeint(layer, start, TIMES + 7, sp.BrownianIncrements(kicks, STEP, t0=7), "euler", STEP)
    assert distance(path, layer.simulate(start, 2, STEP * 16, 16, "euler", increments=kicks)) < 1e-14


@NOISES
@pytest.mark.parametrize(("sde_type", "method"), METHODS)
def test_every_method_for_additive_noise_follows_the_path(sigma, sde_type, method, start, kicks):
    layer = ref.true_layer(3, sigma=sigma)
    layer.sde_type, motion = sde_type, sp.BrownianIncrements(kicks, STEP)
    if method == "log_ode":  # it asks for Levy areas, which only torchsde's own motion has
        motion = torchsde.BrownianInterval(0, 1, (2, 3), torch.float64, entropy=0, levy_area_approximation="foster")
        kicks = torch.stack([motion(n * STEP, (n + 1) * STEP) for n in range(STEPS)])
    path = torchsde.sdeint(layer, start, TIMES, motion, method, STEP)
    expected = ref.integrate(ref.truth(3)[0], np.array(sigma), start, STEP, kicks.numpy(), "rk4")[::16]
    assert distance(path, expected) < 3e-3


def test_defaults_and_float32_states_work(start):
    path = torchsde.sdeint(ref.true_layer(3), start.float(), [0, 0.005])
    assert path.dtype == torch.float32
    assert 0 < distance(path[1], start) < 1


@NOISES
@pytest.mark.parametrize(("sde_type", "method"), [("ito", "euler"), ("ito", None), ("stratonovich", None)])
def test_adjoint_gradients_are_those_of_the_stepper_to_first_order(sigma, sde_type, method, start, kicks):
    layer = ref.true_layer(3, sigma=sigma)
    layer.sde_type, inputs = sde_type, (start.requires_grad_(), *layer.parameters())
    adjoint = torchsde.sdeint_adjoint(layer, start, TIMES, sp.BrownianIncrements(kicks, STEP), method, dt=STEP)
    direct = layer.simulate(start, 2, STEP * 16, 16, increments=kicks, differentiable=True)
    gradients = (torch.autograd.grad(path.square().sum(), inputs) for path in (adjoint, direct))
    for found, expected in zip(*gradients, strict=True):
        assert distance(found, expected) < 2 / STEPS


@NOISES
def test_the_reversible_adjoint_is_exact(sigma, start, kicks):
    layer, motion = ref.true_layer(3, sigma=sigma), sp.BrownianIncrements(kicks, STEP)
    layer.sde_type, inputs = "stratonovich", (start.requires_grad_(), *layer.parameters())
    solvers = (torchsde.sdeint_adjoint, torchsde.sdeint)
    paths = (solve(layer, start, TIMES, motion, "reversible_heun", dt=STEP) for solve in solvers)
    for found, expected in zip(*(torch.autograd.grad(path.square().sum(), inputs) for path in paths), strict=True):
        assert distance(found, expected) < 1e-10


class Forward(sp.SPOpInfLayer):
    def forward(self, states):
        return super().forward(states) + 1


class Drift(sp.SPOpInfLayer):
    def f(self, t, y):
        return super().f(t, y) + 1


class Noise(sp.SPOpInfLayer):
    def g(self, t, y):
        return 3 * super().g(t, y)


@pytest.mark.parametrize(("subclass", "drift", "sigma"), [(Forward, 1, 1), (Drift, 1, 1), (Noise, 0, 3)])
def test_a_subclass_is_never_bypassed(subclass, drift, sigma, start, kicks):
    layer, expected = subclass(3), torch.cat([start[None], start + (drift * STEP + sigma * kicks).cumsum(0)])[::16]
    assert (
        distance(torchsde.sdeint(layer, start, TIMES, sp.BrownianIncrements(kicks, STEP), "euler", STEP), expected)
        < 1e-14
    )
    if subclass is Forward:
        assert distance(layer.simulate(start, 2, STEP * 16, 16, increments=kicks), expected) < 1e-14
    else:
        with pytest.raises(sp.SPOpInfError, match="sdeint"):
            layer.simulate(start, 2, STEP)


def test_increments_make_a_piecewise_linear_motion():
    motion = sp.BrownianIncrements(np.array([[1.0], [-3.0], [2.0]]), 0.5)
    increment, integral = motion(0.25, 1.25, return_U=True)
    times = np.linspace(0.25, 1.25, 1001)
    path = np.interp(times, [0, 0.5, 1, 1.5], [0, 1, -2, 0])
    assert increment.item() == pytest.approx(path[-1] - path[0])
    assert integral.item() == pytest.approx(np.mean((path[1:] + path[:-1]) / 2 - path[0]))
    assert motion(1.0).item() == -2
    with pytest.raises(sp.DataError, match="more increments"):
        motion(1.0, 2.0)
