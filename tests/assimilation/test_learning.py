"""Learning from observations, against the models that made them."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.assimilation.observations import as_records

LORENZ96 = {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}


def observe(x, noise, missing):
    generator = torch.Generator().manual_seed(100)  # apart from the truth's own numbers
    y = x + noise * torch.randn(x.shape, generator=generator)
    return y.masked_fill(torch.rand(x.shape, generator=generator) < missing, torch.nan)


@pytest.fixture(scope="module")
def lorenz():
    truth = sp.systems.lorenz84().model
    return truth, truth.simulate([1.0, 1, 1], 600, 0.05, 5, seed=0)[100:]


def test_it_tells_the_models_noise_from_the_sensors(lorenz):
    (truth, x), layer = lorenz, sp.SPOpInfLayer(3)
    frame = pd.DataFrame(observe(x, 0.1, 0.3).numpy(), columns=list("xyz"))
    found = sp.fit_to_observations(layer, frame, 0.05, members=40, seed=0)
    assert layer.sigma.mean().item() == pytest.approx(0.1, rel=0.25) == float(found.noise.mean())
    assert sp.analysis.operator_errors(layer, truth).quadratic < 0.05 and layer.constraint_residual() < 1e-14
    assert (found.mean - x).std() < 0.05 and (layer.names, layer.dt) == (["x", "y", "z"], 0.05)


@pytest.mark.slow
def test_a_long_gap_and_empty_last_rows_teach_nothing(lorenz):
    (truth, x), layer = lorenz, sp.SPOpInfLayer(3)
    y = observe(x, 0.05, 0.2)
    y[100:300], y[400:] = torch.nan, torch.nan
    sp.fit_to_observations(layer, y, 0.05, noise=0.05, rounds=2, members=16, seed=0)
    assert sp.analysis.operator_errors(layer, truth).quadratic < 0.06
    assert (layer.initial_state - x[399]).abs().max() < 0.2


@pytest.mark.parametrize("options", [{"scheme": "leapfrog"}, {"observation_noise": True}, {"inflation": 1.1}])
def test_a_keyword_that_no_round_could_use_is_refused_at_once(lorenz, options):
    with pytest.raises(sp.SPOpInfError, match="leapfrog|observation_noise|inflation"):
        sp.fit_to_observations(sp.SPOpInfLayer(3), lorenz[1], 0.05, **options)


@pytest.mark.slow
def test_a_stencil_is_learned_though_one_site_has_no_sensor():
    truth = sp.StencilLayer.from_terms(sp.Lattice(16), LORENZ96)
    x = truth.simulate(torch.linspace(0, 3, 16).double(), 350, 0.05)[200:]
    y, layer = observe(x, 0.5, 0.3), sp.StencilLayer(truth.lattice)
    y[:, 5] = torch.nan
    found = sp.fit_to_observations(layer, y, 0.05, noise=0.5, rounds=8, sparse=True, seed=0)
    assert (layer.quadratic - truth.quadratic).abs().max() < 0.05 and (found.mean - x)[20:, 5].std() < 0.5


@pytest.mark.slow
def test_a_memory_learns_what_is_never_observed():
    x = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), [[0, 1], [-1, -0.2]], sigma=[0, 1])
    x = x.simulate([0.0, 0], 2500, 0.4, 4, seed=0)[:, :1]
    model = sp.MemoryModel(sp.SPOpInfLayer(1, support=[False, None, None]))
    found = sp.fit_to_observations(model, observe(x[:1500], 0.1, 0.3), 0.4, seed=0)
    whole = sp.MemoryModel(sp.SPOpInfLayer(1, support=[False, None, None])).fit(x[:1500], 0.4)
    learned, best = (sp.verify(each, x[1500:], leads=[2, 4], history=20).energy_score for each in (model, whole))
    assert (learned < 1.1 * best).all()
    assert float(found.noise) == pytest.approx(0.1, rel=0.3)


@pytest.mark.study
def test_a_closure_is_trained_from_the_same_observations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    truth = sp.HybridSDE(sp.systems.lorenz84(sigma=0.05).model, lambda a: (3 * a).sin() / 2)
    x = truth.simulate([1.0, 1, 1], 1500, 0.05, 5, seed=0)
    models = sp.SPOpInfLayer(3), sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3))
    for model in models:
        sp.fit_to_observations(model, observe(x, 0.02, 0.3), 0.05, noise=0.02, seed=0)
    plain, hybrid = ((model(x) - truth(x)).norm() for model in models)
    assert hybrid < 0.8 * plain and models[1].layer.constraint_residual() < 1e-14


@pytest.mark.study
def test_a_matrix_of_sensors_with_inputs_and_a_season():
    driving = {"input_operator": [[2.0], [0]], "period": 5.0, "seasonal_forcing": [[0.0, 0], [1.5, 0]]}
    truth = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), [[-0.5, 1], [-1, -0.5]], sigma=0.3, **driving)
    u, matrix = np.random.default_rng(0).standard_normal((1500, 1)), torch.tensor([[1.0, 1], [1, -1], [0, 2]]).double()
    x = truth.simulate([0.0, 0], 1499, 0.1, u=u, t0=1.0, seed=0)
    layer = sp.SPOpInfLayer(2, inputs=1, period=5.0, harmonics=1, support=[False, None, None])
    sp.fit_to_observations(layer, observe(x @ matrix.T, 0.2, 0.3), 0.1, operator=matrix, u=u, t0=1.0, seed=0)
    for name in ("linear", "input_operator", "seasonal_forcing"):
        torch.testing.assert_close(getattr(layer, name), getattr(truth, name), atol=0.25, rtol=0)


@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (None, "never determine a1.*memory"),
        ([[1.0, 0, 0], [0, 1, 1], [1, 1, 1]], "a1.*a2"),
        (torch.sin, "cannot be inv"),
    ],
)
def test_states_that_the_sensors_leave_open_are_refused(lorenz, operator, words):
    y, layer = lorenz[1].clone(), sp.SPOpInfLayer(3)
    y[3:, 1] *= torch.nan if operator is None else 1
    with pytest.raises(sp.SPOpInfError, match=words):
        sp.fit_to_observations(layer, y, 0.05, operator=operator)
    assert not layer.fitted


@pytest.mark.parametrize(
    ("fit", "missing", "words"),
    [
        (lambda y: sp.SPOpInfLayer(3).fit(y, 0.05, scheme="midpoint", missing="skip"), 0.2, "transitions are left"),
        (lambda y: sp.MemoryModel(sp.SPOpInfLayer(3)).fit(y, 0.05, missing="skip"), 0.07, "its lags"),
    ],
)
def test_a_fit_that_loses_much_to_gaps_points_here(lorenz, fit, missing, words):
    with pytest.warns(sp.SPOpInfWarning, match=f"{words}.*fit_to_observations"):
        fit(observe(lorenz[1], 0.0, missing))


@pytest.mark.parametrize("memory", [False, True])
def test_an_interrupted_call_leaves_the_model_as_it_was(lorenz, monkeypatch, memory):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    x, layer = lorenz[1], sp.SPOpInfLayer(3)
    layer.fit(x, 0.05, scheme="midpoint")
    model = sp.MemoryModel(layer, lags=1).fit(x, 0.05) if memory else layer
    before = model.forecast(x, 5, seed=0)
    monkeypatch.setattr("torch_spopinf.assimilation.learning.Learner.finished", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sp.fit_to_observations(model, observe(x[:120:2], 0.1, 0.3), 0.1, noise=0.1, rounds=1, seed=0)
    assert model.forecast(x, 5, seed=0).equal(before) and (layer.dt, layer.scheme) == (0.05, "midpoint")


def test_several_records_are_learned_together(lorenz):
    (truth, x), layer = lorenz, sp.SPOpInfLayer(3)
    y = observe(x, 0.05, 0.2)
    found = sp.fit_to_observations(
        layer, [y[350:], y[:120], y[150:300]], 0.05, noise=0.05, rounds=2, members=16, seed=0
    )
    assert sp.analysis.operator_errors(layer, truth).quadratic < 0.06
    assert (found.mean - x[150:300]).std() < 0.05 and layer.sigma.mean().item() == pytest.approx(0.1, rel=0.4)


def test_what_is_wrong_with_the_fit_reaches_the_user(lorenz):
    y = observe(lorenz[1][:14], 0.05, 0.0)
    with pytest.warns(sp.SPOpInfWarning) as caught:
        found = sp.fit_to_observations(sp.SPOpInfLayer(3), y, 0.05, noise=0.05, rounds=1, members=16, seed=0)
    assert any("only 42 readings" in str(each.message) for each in caught) and "42 readings" in found.summary()
    y = observe(lorenz[1][:100], 0.05, 0.0)
    y[:, 1] = 2.5
    with pytest.warns(sp.SPOpInfWarning) as caught:
        sp.fit_to_observations(sp.SPOpInfLayer(3), y, 0.05, rounds=1, members=16, seed=0)
    messages = " ".join(str(each.message) for each in caught)
    assert "shows 2.5 throughout" in messages and "not identified" in messages


def test_a_last_reading_after_an_outage_keeps_its_own_time():
    truth = sp.SPOpInfLayer.from_operators([[[0.0]]], [[-1.0]], sigma=0.1, period=12.0, seasonal_forcing=[[2.0, 0]])
    y = observe(truth.simulate([0.0], 179, 1.0, 4, t0=0.0, seed=0), 0.02, 0.0)
    y[162:179] = torch.nan
    layer = sp.SPOpInfLayer(1, period=12.0, harmonics=1, support=[False, None, None])
    sp.fit_to_observations(layer, y, 1.0, noise=0.02, rounds=1, members=16, t0=0.0, seed=0)
    assert layer.initial_time == 179 and float(layer.initial_state) == pytest.approx(float(y[179]), abs=0.1)


def test_records_are_joined_by_their_names_and_must_share_their_step(lorenz):
    table = pd.DataFrame(lorenz[1][:80].numpy(), pd.Index(0.05 * np.arange(80), name="time"), list("xyz"))
    joined = as_records(sp.SPOpInfLayer(3), [table[:40], table[40:][["z", "x"]]], None, None, None, None, 0.0)
    np.testing.assert_array_equal(joined.values[40:], table[40:].assign(y=np.nan))
    with pytest.raises(sp.DataError, match="2 times as far apart"):
        sp.fit_to_observations(sp.SPOpInfLayer(3), [table[:40], table[40::2]], 0.05)
