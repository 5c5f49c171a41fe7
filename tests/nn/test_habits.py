"""What users of torch expect of any module: gradients, evaluation mode, and batches of rows."""

import copy

import pytest
import torch
from torch import nn

import torch_spopinf as sp

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")
DT = 0.02


@pytest.fixture(scope="module")
def x():
    return sp.systems.lorenz84(sigma=0.5).model.simulate(torch.ones(3, dtype=torch.float64), 500, DT, seed=0)


def build(kind, x, closure=torch.sin):
    layer = sp.systems.lorenz84(sigma=0.5).model
    model = layer if kind == "layer" else sp.HybridSDE(layer, closure)
    return sp.MemoryModel(model, lags=1).fit(x, DT) if kind == "memory" else model


@pytest.mark.parametrize("kind", ["layer", "hybrid", "memory"])
@pytest.mark.parametrize("method", ["simulate", "forecast"])
def test_a_jacobian_is_right_or_refused_aloud(x, kind, method):
    model, start = build(kind, x), x[100] + 0.01

    def end(state, **options):
        if method == "simulate":
            return model.simulate(state, 2, DT, seed=0, **options)[-1]
        return model.forecast(torch.stack([x[99], state]), 2, 1, dt=DT, seed=0, substeps=1, **options)[-1, 0]

    expected = (
        torch.stack([end(start + nudge) - end(start - nudge) for nudge in 1e-6 * torch.eye(3).double()], 1) / 2e-6
    )
    with pytest.warns(sp.SPOpInfWarning, match="differentiable=True"):
        torch.autograd.functional.jacobian(end, start)
    torch.testing.assert_close(
        torch.autograd.functional.jacobian(lambda a: end(a, differentiable=True), start), expected
    )
    torch.testing.assert_close(torch.func.jacrev(end)(start), expected)
    torch.testing.assert_close(torch.func.jvp(end, (start,), (torch.ones_like(start),))[1], expected.sum(1))
    with torch.no_grad():
        end(start.requires_grad_())


@pytest.mark.parametrize("kind", ["layer", "hybrid", "memory"])
def test_vmap_over_simulate_gives_the_batched_paths(x, kind):
    model, kicks = build(kind, x), 0.1 * torch.randn(2, 4, 3, dtype=torch.float64)
    mapped = torch.vmap(lambda a, dw: model.simulate(a, 2, DT, increments=dw), (0, 1), 1)(x[50:54], kicks)
    torch.testing.assert_close(mapped, model.simulate(x[50:54], 2, DT, increments=kicks))
    with pytest.raises(sp.SPOpInfError, match="vmap"):
        torch.vmap(lambda past: model.forecast(past, 1, dt=DT))(x[:8].view(2, 4, 3))


def test_a_fit_says_that_no_gradient_reaches_an_encoder(x):
    latent = x @ torch.eye(3, dtype=x.dtype, requires_grad=True)
    for data, dt in [(latent, DT), ([latent, latent], DT), (sp.Transitions(latent[:-1], latent[1:], DT), None)]:
        with pytest.warns(sp.SPOpInfWarning, match="detach"):
            sp.SPOpInfLayer(3, constraint=None).fit(data, dt, scheme="midpoint")
    with pytest.raises(sp.DataError, match="differentiated"):
        torch.func.grad(lambda data: sp.SPOpInfLayer(3).fit(data, DT).layer.linear.sum())(x)


@pytest.mark.parametrize("kind", ["hybrid", "memory"])
def test_runs_and_fits_are_in_evaluation_mode_and_leave_the_modes_alone(x, kind):
    closure = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.5), nn.Tanh().eval())
    before, model = copy.deepcopy(closure.state_dict()), build(kind, x, closure)
    assert model.simulate(x[:4], 3, DT, seed=0).equal(model.simulate(x[:4], 3, DT, seed=0))
    assert model.forecast(x, 3, dt=DT, seed=0).equal(model.forecast(x, 3, dt=DT, seed=0))
    model.suggest_substeps(x, DT)
    sp.SPOpInfLayer(3).refit(x, DT, closure=closure, scheme="midpoint")
    torch.testing.assert_close(closure.state_dict(), before, atol=0, rtol=0)
    assert [part.training for part in closure] == [True, True, False]


@pytest.mark.parametrize("shape", [(3,), (4, 3), (2, 4, 3)])
def test_ones_own_parts_always_get_rows(shape):
    def part(rows):
        assert rows.ndim == 2
        return rows.cos()

    model, states = sp.HybridSDE(sp.SPOpInfLayer(3, known_drift=part), part, part), torch.ones(shape)
    assert model(states).shape == model.amplitude(states).shape == model.simulate(states, 1, DT)[0].shape == shape


def test_a_network_that_takes_members_for_time_is_found_out(x):
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.gru = nn.GRU(3, 3)

        def forward(self, states):
            return self.gru(states)[0]

    with pytest.raises(sp.DataError, match="MemoryModel"):
        build("hybrid", x, nn.GRU(3, 3))(x)
    with pytest.warns(sp.SPOpInfWarning, match="mixes the rows"):
        build("hybrid", x, Recurrent()).forecast(x, 1, dt=DT)


def test_a_hybrid_has_its_layers_step_and_basis_and_resolves_its_closure(x):
    layer = sp.SPOpInfLayer(3)
    layer.fit(x, DT, scheme="midpoint")
    model = sp.HybridSDE(layer, lambda a: -500 * a)
    model.basis = basis = object()
    assert model.dt == DT and layer.basis is basis
    assert model.suggest_substeps(x, DT) > 5 * layer.suggest_substeps(x, DT)
