import copy
import math
import pickle

import pytest
import torch
import torchsde
from torch import nn

import torch_spopinf as sp

FULL = [[0.3, 0.0, 0.0], [0.2, 0.2, 0.0], [-0.1, 0.1, 0.3]]


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def lorenz(sigma=0.3):
    truth = sp.systems.lorenz84().model
    return sp.SPOpInfLayer.from_operators(truth.quadratic, truth.linear, truth.constant, sigma)


def hybrid(sigma=0.3, closure=sp.MLPClosure, diffusion=True, dtype=None):
    noise = sp.StateDependentNoise(3, 8, dtype=dtype) if diffusion else None
    model = sp.HybridSDE(lorenz(sigma), closure(3, 8, dtype=dtype), noise)
    for name, parameter in model.named_parameters():
        if not name.startswith("layer."):
            nn.init.normal_(parameter, std=0.4)
    return model


def times(end):
    return torch.tensor([0.0, end], dtype=torch.float64)


@pytest.mark.parametrize("sigma", [0.3, FULL])
@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_a_new_hybrid_simulates_as_its_layer_does(sigma, method):
    layer, start = lorenz(sigma), normal(4, 3)
    model = sp.HybridSDE(layer, sp.MLPClosure(3), sp.StateDependentNoise(3))
    paths = [each.simulate(start, 20, 0.01, method=method, seed=1) for each in (model, layer)]
    torch.testing.assert_close(*paths)


@pytest.mark.parametrize("closure", [nn.Linear(3, 3), nn.Linear(3, 3).double(), nn.Tanh(), torch.sin])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_closure_adds_to_the_drift_in_the_dtype_of_the_states(closure, dtype):
    layer, states = lorenz(), torch.randn(2, 5, 3, dtype=dtype)
    own = copy.deepcopy(closure).to(dtype) if isinstance(closure, nn.Module) else closure
    torch.testing.assert_close(sp.HybridSDE(layer, closure)(states), layer(states) + own(states), atol=1e-5, rtol=0)


def test_subclasses_and_hooks_are_not_bypassed():
    class Layer(sp.SPOpInfLayer):
        def forward(self, states):
            return super().forward(states) + 1

    class Closure(sp.MLPClosure):
        def forward(self, states):
            return super().forward(states) + 10

    hooked = sp.MLPClosure(1)
    hooked.register_forward_hook(lambda module, inputs, values: values + 100)
    for closure, rate in [(None, 1), (Closure(1), 11), (hooked, 101)]:
        path = sp.HybridSDE(Layer(1), closure).simulate([0.0], 1, 1.0, increments=[[0.0]])
        assert path[-1].item() == pytest.approx(rate)


@pytest.mark.parametrize("sigma", [0.3, FULL])
@pytest.mark.parametrize("diffusion", [False, True])
def test_torchsde_takes_the_same_euler_path(sigma, diffusion):
    model, start, increments = hybrid(sigma, diffusion=diffusion), normal(4, 3), 0.1 * normal(16, 4, 3)
    theirs = torchsde.sdeint(model, start, times(0.25), sp.BrownianIncrements(increments, 1 / 64), "euler", dt=1 / 64)
    torch.testing.assert_close(theirs[-1], model.simulate(start, 16, 1 / 64, method="euler", increments=increments)[-1])
    product = (model.g(0, start) @ increments[0, :, :, None])[..., 0]
    torch.testing.assert_close(model.g_prod(0, start, increments[0]), product)


def test_a_diffusion_keeps_the_correlations_of_full_noise():
    model, states = hybrid(FULL), normal(5, 3)
    noise, scale = model.g(0, states), model.diffusion(states) / model.layer.sigma
    torch.testing.assert_close(noise @ noise.mT, scale[:, :, None] * model.layer.noise_covariance * scale[:, None])


@pytest.mark.parametrize("method", ["euler", "rk4", "midpoint", "euler_heun", "reversible_heun"])
def test_geometric_brownian_motion_has_its_ito_solution(method):
    still = sp.SPOpInfLayer.from_operators(torch.zeros(1, 1, 1), [[0.0]])
    model, start, increments = (
        sp.HybridSDE(still, None, lambda a: 0.8 * a),
        normal(32, 1).exp(),
        normal(256, 32, 1) / 16,
    )
    if method in ("euler", "rk4"):
        end = model.simulate(start, 256, 1 / 256, method=method, increments=increments)[-1]
    else:
        model.sde_type = "stratonovich"
        with torch.inference_mode():
            end = torchsde.sdeint(
                model, start, times(1), sp.BrownianIncrements(increments, 1 / 256), method, dt=1 / 256
            )[-1]
    errors = (end / start).log() - (0.8 * increments.sum(0) - 0.8**2 / 2)
    assert errors.abs().mean() < 0.04  # the Stratonovich reading would be 0.32 off


def test_the_stratonovich_drift_matches_differences_of_the_noise_matrix():
    model, states = hybrid(FULL, dtype=torch.float64), normal(6, 3)
    columns = model.g(0, states).unbind(-1)
    correction = sum(
        (model.g(0, states + 1e-6 * column) - model.g(0, states - 1e-6 * column))[..., k] / 4e-6
        for k, column in enumerate(columns)
    )
    model.sde_type = "stratonovich"
    torch.testing.assert_close(model.f(0, states), model(states) - correction)


@pytest.mark.parametrize(
    ("diffusion", "sde_type", "method"),
    [(False, "ito", "euler"), (True, "ito", "euler"), (True, "stratonovich", "midpoint")],
)
def test_the_adjoint_gives_the_gradients_of_backpropagation(diffusion, sde_type, method):
    model, start, step = hybrid(diffusion=diffusion), normal(4, 3), 1 / 512
    model.sde_type, noise = sde_type, sp.BrownianIncrements(math.sqrt(step) * normal(12, 4, 3), step)
    parameters = [model.layer.raw_quadratic, *model.closure.parameters()]
    parameters += model.diffusion.parameters() if diffusion else [model.layer.raw_noise]
    gradients = []
    for solve in (torchsde.sdeint, torchsde.sdeint_adjoint):
        loss = solve(model, start, times(12 * step), noise, method, dt=step)[-1, :, 0].sum()
        gradients.append(torch.autograd.grad(loss, parameters))
    for direct, adjoint in zip(*gradients, strict=True):
        assert (direct - adjoint).norm() < 0.1 * direct.norm()


@pytest.mark.parametrize("closure", [sp.MLPClosure, sp.DissipativeClosure])
def test_rollout_gradients_match_differences(closure):
    model = hybrid(closure=closure, dtype=torch.float64)
    start = normal(2, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda a: model.simulate(a, 2, 0.05, seed=0, differentiable=True)[-1], start)


def test_saving_and_pickling_keep_the_model(tmp_path):
    closure = sp.DissipativeClosure(3, 5, 3, center=normal(3), weight=[1, 2, 3], conservative=True)
    model, start = hybrid(FULL, lambda *_, dtype: closure.normalize(normal(3), 2, 3)), normal(4, 3)
    model.sde_type = "stratonovich"
    model.save(tmp_path / "model")
    for twin in (sp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.sde_type == "stratonovich"
        assert twin.simulate(start, 5, 0.01, seed=0).equal(model.simulate(start, 5, 0.01, seed=0))


class Affine(nn.Linear):
    pass


def test_a_closure_of_ones_own_is_passed_back_in(tmp_path):
    model, states = sp.HybridSDE(lorenz(), Affine(3, 3)), normal(4, 3)
    model.save(tmp_path / "model")
    with pytest.raises(sp.ModelFileError, match="closure="):
        sp.load(tmp_path / "model")
    assert sp.load(tmp_path / "model", closure=nn.Linear(3, 3))(states).equal(model(states))


def test_normalising_scales_new_networks_and_spares_the_others():
    layer = lorenz()
    x = layer.simulate(normal(20, 3), 200, 0.01, method="euler", seed=0)
    model = sp.HybridSDE(layer, sp.MLPClosure(3), sp.StateDependentNoise(3)).normalize(x, 0.01)
    torch.testing.assert_close(model.closure.mean, x[:-1].mean((0, 1)))
    torch.testing.assert_close(model.closure.spread, x[:-1].std((0, 1), correction=0))
    torch.testing.assert_close(model.amplitude(x[0, 0]), layer.sigma, rtol=0.05, atol=0)
    for settled in (model, hybrid()):
        before = copy.deepcopy(settled.state_dict())
        torch.testing.assert_close(settled.normalize(5 * x, 0.01).state_dict(), before, atol=0, rtol=0)


def test_a_hybrid_ignores_the_default_device():
    model, start = hybrid(FULL), normal(4, 3)
    model.sde_type = "stratonovich"
    with torch.device("meta"):
        results = [model.simulate(start, 2, 0.01, seed=0), model.f(0, start), model.g(0, start)]
    assert all(result.isfinite().all() for result in results)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.HybridSDE(sp.MLPClosure(3), lorenz()), "SPOpInfLayer"),
        (lambda: sp.HybridSDE(lorenz(), sp.MLPClosure), "instance"),
        (lambda: sp.HybridSDE(lorenz(), sp.MLPClosure(2)), "dim=2"),
        (lambda: sp.HybridSDE(lorenz(), sp.StateDependentNoise(3)), "cannot be the closure"),
        (lambda: sp.HybridSDE(lorenz(), nn.Linear(3, 1))(normal(3)), "shape"),
    ],
)
def test_bad_parts_are_refused(build, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        build()
