import copy

import numpy as np
import pytest
import torch
import torchsde
from statsmodels.tsa.api import VAR

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf.structure.memory import Lags, nudged

pytestmark = ref.QUIET
DT = 0.05
NETWORKS = {
    "none": lambda: None,
    "perceptron": lambda: sp.MemoryMLP(3, 8),
    "ring": lambda: sp.MemoryRing(3, 8, 1, reach=1),
    "gru": lambda: sp.MemoryGRU(3, 4, warm_up=3),
}


def lorenz():
    return sp.systems.lorenz84().model


def flow(layer, states):
    return layer.simulate(states, 1, DT, 8, increments=np.zeros((8, *states.shape)))[1].numpy()


@pytest.fixture(scope="module")
def x():
    """Lorenz-84 with ``e[n] = 0.6 e[n-1] - 0.25 e[n-3] + 0.02 a[n-1] + noise``, as 40 trajectories."""
    rng, layer = np.random.default_rng(0), lorenz()
    states, residuals = [rng.normal(size=(40, 3))] * 2, [np.zeros((40, 3))] * 3
    for _ in range(500):
        residuals.append(
            0.6 * residuals[-1] - 0.25 * residuals[-3] + 0.02 * states[-2] + 0.05 * rng.normal(size=(40, 3))
        )
        states.append(flow(layer, states[-1]) + residuals[-1])
    return np.stack(states[100:])


def fitted(x, network="none", lags=(1, 3), base=None):
    torch.manual_seed(0)
    model = sp.MemoryModel(base or lorenz(), lags, NETWORKS[network]()).fit(x[:100], DT)
    for parameter in model.network.parameters() if model.network else ():
        parameter.data.normal_(std=0.3)
    return model


def test_a_known_memory_is_recovered(x):
    model = sp.MemoryModel(lorenz(), [1, 3]).fit(x, DT, ridge=0)
    np.testing.assert_allclose(model.residual_weights.detach(), [0.6 * np.eye(3), -0.25 * np.eye(3)], atol=0.06)
    np.testing.assert_allclose(model.state_weights.sum(0).detach(), 0.02 * np.eye(3), atol=0.005)
    np.testing.assert_allclose(model.noise_covariance.detach() * DT, 0.05**2 * np.eye(3), atol=1e-4)
    assert sp.MemoryModel(lorenz()).fit(x, DT).lags == (1, 2, 3)


@pytest.mark.parametrize("seed", range(3))
def test_white_noise_gets_no_lags(seed):
    system = sp.systems.lorenz84()
    assert sp.MemoryModel(sp.SPOpInfLayer(3)).fit(system.sample(seed, duration=60), 0.005).lags == ()


@pytest.mark.parametrize("lags", [0, 1, 3])
def test_on_a_linear_base_it_is_the_var_of_statsmodels(x, lags):
    x = x[:, 0] + 100
    model = sp.MemoryModel(sp.SPOpInfLayer(3, support={"quadratic": False}), lags).fit(x, DT, ridge=0)
    theirs = VAR(x).fit(lags + 1)
    np.testing.assert_allclose(model.noise_covariance.detach() * DT, theirs.sigma_u, rtol=1e-7)
    assert model.boundedness().bounded == theirs.is_stable()
    assert f"{1 - 1 / abs(theirs.roots).min():.2g}" in model.boundedness().reason
    model.raw_noise.data.zero_()
    np.testing.assert_allclose(model.forecast(x, 20, 1)[1:, 0], theirs.forecast(x[-lags - 1 :], 20), rtol=1e-9)


@pytest.mark.parametrize("members", [1, 11])
@pytest.mark.parametrize("network", NETWORKS)
def test_both_steppers_give_one_path(x, network, members):
    model, history = fitted(x, network), x[:20, :1] * [1, 1.6, 1.6]  # far enough out to meet the guard
    twin = copy.deepcopy(model)
    twin.stepper = "torch"
    compiled, looped = (
        model.forecast(history, 30, members, seed=1),
        twin.forecast(history, 30, members, seed=1, differentiable=True),
    )
    assert compiled.shape == (31, 1, members, 3) and looped.requires_grad
    assert ref.distance(compiled, looped) < (1e-12 if network == "none" else 1e-4)
    assert model.forecast(history, 30, members, seed=1, every=10).equal(compiled[::10])


def test_the_gradient_is_right(x):
    model = fitted(x)
    history = torch.tensor(x[:4, 0], requires_grad=True)
    assert torch.autograd.gradcheck(lambda past: model.forecast(past, 3, 2, seed=0, differentiable=True), history)


def test_a_new_network_changes_nothing(x):
    plain = fitted(x)
    for make in NETWORKS.values():
        model = copy.deepcopy(plain)
        model.network = make()
        assert ref.distance(model.forecast(x, 5, 2, seed=0), plain.forecast(x, 5, 2, seed=0)) < 1e-12


def test_a_state_alone_gets_the_past_of_the_record(x):
    model = fitted(x)
    continued = model.simulate(model.initial_state, 10, seed=0)
    assert ref.distance(continued, model.forecast(x[:100, -1], 10, 1, seed=0)[:, 0]) < 1e-12
    variance = model.simulate(x[-1], 400, DT, seed=0).flatten(0, 1).var(0)
    np.testing.assert_allclose(variance, x.reshape(-1, 3).var(0), rtol=0.2)


@pytest.mark.parametrize("network", NETWORKS)
def test_it_is_saved_whole(x, network, tmp_path):
    model = fitted(x, network, lags=None, base=sp.HybridSDE(lorenz(), sp.MLPClosure(3, 4)))
    model.notes = "noted"
    model.save(tmp_path / "model.safetensors")
    loaded = sp.load(tmp_path / "model.safetensors")
    blank = sp.MemoryModel(sp.HybridSDE(lorenz(), sp.MLPClosure(3, 4)), network=NETWORKS[network]())
    blank.load_state_dict(model.state_dict())
    for other in (loaded, blank):
        assert other.simulate(x[0, :2], 5, seed=0).equal(model.simulate(x[0, :2], 5, seed=0))
    assert (loaded.lags, loaded.dt, loaded.notes, loaded.chooses_lags) == (model.lags, DT, "noted", True)


def test_gaps_and_pieces_are_the_same_record(x):
    holed = np.concatenate([x[:150, 0], np.full((1, 3), np.nan), x[150:, 0]])
    stamps = DT * np.r_[:150, 153 : len(x) + 3]
    models = [
        sp.MemoryModel(lorenz(), 2).fit(**given, ridge=1e-4)
        for given in (
            {"x": [x[:150, 0], x[150:, 0]], "dt": DT},
            {"x": holed, "dt": DT, "missing": "skip"},
            {"x": x[:, 0], "t": stamps},
        )
    ]
    assert max(ref.distance(model.weights, models[0].weights) for model in models) < 1e-8


def test_months_are_even(x):
    model = sp.MemoryModel(sp.SPOpInfLayer(3), 1).fit(x[:, 0], t=np.datetime64("1980-01") + np.arange(len(x)))
    assert model.dt == pytest.approx(30.437, abs=1e-3)
    assert model.forecast(x[:, 0], 2, dt=30.4).isfinite().all()


def test_far_from_the_data_the_term_fades_and_a_certified_base_returns(x):
    model = fitted(x)
    assert model.boundedness().bounded and "trapping ball" in model.boundedness().reason
    model.raw_noise.data.zero_()
    far = np.tile([8.0, 0.0, 0.0], (4, 1))
    assert ref.distance(model.forecast(far, 1, 1)[1], flow(lorenz(), far[:1])) < 1e-2
    assert not fitted(x, base=sp.HybridSDE(lorenz(), torch.sin)).boundedness().bounded


@pytest.mark.parametrize("seed", range(5))
def test_a_nudge_moves_the_past_along(seed):
    """Under a constant nudge, the term is the plain one of the shifted past and the residuals without it, plus it."""
    rng, lags = np.random.default_rng(seed), Lags(2, (1, 2, 5))
    weights, regressors, shift = (torch.tensor(rng.normal(size=shape)) for shape in ((2, lags.width), lags.width, 2))
    regressors[0], one = 1, torch.zeros(1, dtype=torch.float64)
    moved = regressors + lags.join(one, [lag * shift for lag in (0, *lags.steps)], [-shift] * 3)
    nudge = torch.cat([shift[:, None], torch.zeros(2, 2)], dim=1)
    torch.testing.assert_close(nudged(lags, weights, nudge) @ regressors, weights @ moved + shift)


def test_it_stays_on_the_device_of_its_data(x, device, monkeypatch):
    monkeypatch.setattr(sp.SPOpInfLayer, "_polynomial", lambda self: None)
    data, base = torch.from_numpy(x[:60]).to(device), lorenz().to(device)
    with torch.device("meta"), ref.Operations() as operations:
        model = sp.MemoryModel(base, network=sp.MemoryGRU(3, device=device)).fit(data, DT)
        paths = model.forecast(data, 3, 2, seed=0), model.simulate(data[0], 3, seed=0)
    assert operations.calls["numpy"] == 0 and {path.device.type for path in paths} == {device.type}


class Leaky(torch.nn.Module):
    """A stateful network of a user's own."""

    warm_up = 2

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, features, hidden):
        hidden = features[:, :2] + (0 if hidden is None else self.gain * hidden)
        return hidden, hidden


def test_a_network_of_ones_own_reads_its_warm_up_and_is_passed_back_on_loading(x, tmp_path):
    model = sp.MemoryModel(lorenz(), 1, Leaky()).fit(x[:60], DT)
    assert model.history_length == 6
    earlier = x[:6, 0] + np.eye(6)[:, 2:3]
    assert not model.forecast(earlier, 1, seed=0).equal(model.forecast(x[:6, 0], 1, seed=0))
    model.save(tmp_path / "model.safetensors")
    with pytest.raises(sp.ModelFileError, match="network="):
        sp.load(tmp_path / "model.safetensors")
    loaded = sp.load(tmp_path / "model.safetensors", network=Leaky())
    assert loaded.forecast(x, 2, seed=0).equal(model.forecast(x, 2, seed=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: m.simulate(x[0, 0], 5, 2 * DT), "only at the step"),
        (lambda m, x: m.forecast(x, 5, dt=DT / 2), "only at the step"),
        (lambda m, x: m.simulate(x[0, 0], 5, DT, substeps=4), "Leave out substeps"),
        (lambda m, x: m.forecast(x[:3], 5), "needs 4"),
        (lambda m, x: m.forecast(x[:9, 0] * np.where(np.arange(9) == 7, np.nan, 1)[:, None], 5), r"history\[7, 0\]"),
        (lambda m, x: m.forecast(x[0, 0], 5), "state"),
        (lambda m, x: torchsde.sdeint(m, torch.ones(1, 3), torch.tensor([0, 1.0])), "not an SDE"),
        (lambda m, x: m(x[0]), "not an SDE"),
        (lambda m, x: m.fit(x[:, 0], t=np.random.default_rng(0).uniform(1, 2, len(x)).cumsum()), "evenly spaced"),
        (lambda m, x: m.fit(sp.Transitions(x[0], x[1], DT)), "too short"),
        (lambda m, x: sp.MemoryModel(m.base).forecast(x, 1, dt=DT), "not been fitted"),
        (lambda m, x: sp.MemoryModel(m), "Pass an SPOpInfLayer"),
        (lambda m, x: sp.MemoryModel(m.base, [0, 1]), "at least 1"),
        (lambda m, x: sp.MemoryModel(m.base, 1, sp.MLPClosure(3)), "MemoryMLP"),
        (lambda m, x: sp.MemoryModel(m.base, 1, sp.MemoryMLP(4)), "dim=4"),
    ],
)
def test_refusals_leave_the_model_as_it_was(x, call, message):
    model = fitted(x)
    before = model.forecast(x, 2, seed=0)
    with pytest.raises(sp.SPOpInfError, match=message):
        call(model, x)
    assert model.forecast(x, 2, seed=0).equal(before)
