"""`autofit` with a closure, judged on time that it has not seen."""

from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.long_run import long_run
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.stationarity import keeps_drifting
from torch_spopinf.tuning.controller import Controller


def autoregression(length):
    return scipy.signal.lfilter([1], [1, -1.6, 0.8], np.random.default_rng(0).normal(size=(length, 1)), axis=0)


def cycle(length=900, growth=0.03):
    """Seven modes of a slowly growing, almost noise-free oscillation."""
    steps = np.arange(length)
    size, phase = 1 + growth * steps / length, 0.27 * steps
    modes = [wave(n * phase) * size**n / n**3 for n in (1, 2, 3) for wave in (np.cos, np.sin)]
    return np.stack([*modes, size**2 - 1], axis=1) + 1e-6 * np.random.default_rng(0).normal(size=(length, 7))


def over_the_var(model, x, cut):
    scores = sp.verify(model, x[cut:], 1.0, [1, 3, 6], training=x[:cut], starts=400)
    return float(scores.over(scores.baselines["var"])[0].mean())


def variance_ratio(model, x):
    return sp.analysis.climate_errors(model.simulate(x[:: len(x) // 32], 4 * len(x), 1.0, seed=1), x).variance_ratio


@ref.STRICT
def test_on_an_autoregression_it_matches_the_var_and_the_variance():
    x = autoregression(2000)
    model = sp.autofit(x[:600], 1.0, closure="memory")
    assert model.lags and over_the_var(model, x, 600) < 1.03
    assert variance_ratio(model, x[:600]) == pytest.approx(1, abs=0.08)
    assert "autofit chose" in model.notes and "bounded" in model.notes


def test_a_drifting_record_is_judged_by_forecasts_alone():
    steps = np.arange(500.0)[:, None]
    x = 0.05 * steps + np.sin(0.5 * steps) + 0.05 * autoregression(500)
    with pytest.warns(sp.SPOpInfWarning, match="drifts one way.*forecasts alone"):
        model = sp.autofit(x[:350], 1.0, closure="memory")
    assert "calibrated" not in model.notes and over_the_var(model, x, 350) < 1.03


@pytest.mark.slow
def test_ensembles_that_are_far_too_narrow_come_with_a_warning():
    steps = np.arange(260.0)[:, None]
    phase = 0.2 * steps + 0.0005 * steps**2  # each stretch has a frequency of its own
    x = np.hstack([np.sin(phase), np.cos(phase)])
    with pytest.warns(sp.SPOpInfWarning) as caught:
        model = sp.autofit(x[:200], 1.0, closure="memory")
    assert any("too sure of themselves" in str(warning.message) for warning in caught)
    assert sp.verify(model, x[180:], 1.0, [1, 2], history=20).spread_ratio.max() < 0.5


@pytest.mark.parametrize("seed", [2, 5])
def test_bursts_do_not_trade_noise_for_weaker_damping(seed):
    draws = np.random.default_rng(seed).normal(size=260)
    x = np.exp(scipy.signal.lfilter([0.5], [1, -1.38, 0.74], draws)[100:, None])  # cycles like the Canadian lynx's
    model = sp.autofit(x[:120], 1.0, closure="memory")
    scores = sp.verify(model, x[90:], 1.0, [1, 2, 4, 8], 64, training=x[:120], history=30)
    assert scores.over(scores.baselines["var"])[0].mean() < 1.1


def test_only_a_lasting_and_large_drift_counts():
    steps, noise = np.linspace(0, 1, 800)[:, None], 0.1 * autoregression(800)

    def drifts(x, **inputs):
        return keeps_drifting(as_record(x, 1.0, **inputs), torch.eye(x.shape[1], dtype=torch.float64))

    assert drifts(3 * steps + noise) and drifts(np.hstack([noise, -4 * steps**2]))
    assert not any(map(drifts, [noise, np.exp(-6 * steps), np.hstack([noise, 0.1 * steps]), cycle()]))
    assert not drifts(3 * steps + noise, u=steps)


@pytest.mark.parametrize("lags", [0, 2, [1, 3, 8]])
@pytest.mark.parametrize("size", [0.7, 1.4])
def test_damping_gives_a_linear_memory_the_mean_and_the_variance(lags, size):
    x = autoregression(4000).reshape(2, 2000).T @ [[1, 0.5], [0, 1]]
    model = sp.MemoryModel(sp.SPOpInfLayer(2, support={"quadratic": False}), lags)
    model.base.fit(size * x + 1, 1.0, scheme="midpoint")
    with torch.no_grad():
        climate = Climate.of(as_record(x, 1.0), model.fit(size * x + 1, 1.0))
        assert Controller(model, climate).knobs.solve(climate.variance)
    paths = model.forecast(x[:20], 4000, 128, seed=1)[500:]
    assert sp.analysis.climate_errors(paths, x)[1::2] == pytest.approx((1, 0), abs=0.025)


@pytest.mark.slow
@ref.STRICT
def test_white_noise_gets_no_lags():
    assert sp.autofit(sp.systems.lorenz84().sample(duration=100), 0.005, closure="memory").lags == ()


@pytest.mark.slow
@ref.QUIET
@pytest.mark.parametrize("length", [675, 900])
def test_a_layer_keeps_the_energy_of_a_nearly_periodic_record(length):
    x = cycle()[:length]
    layer = sp.autofit(x, 1.0)
    paths = layer.simulate(x[::50], 5000, 1.0, layer.suggest_substeps(x, 1.0), seed=0)
    assert sp.analysis.climate_errors(paths, x).energy_ratio == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_rare_excursions_show_in_the_long_run():
    """Both models have the record's variance nearly always, but one now and then visits a second, distant well."""
    steady = sp.SPOpInfLayer.from_operators([[[0.0]]], [[-1.0]], sigma=1.0)
    wells = sp.HybridSDE(steady, lambda a: 5 * (4 * (a - 2.6)).sigmoid())
    x = steady.simulate([0.0], 300, 0.3, 10, seed=0)
    climate = Climate.of(as_record(x, 0.3), steady)
    assert long_run(steady, climate, 0).errors.faithful and not long_run(wells, climate, 0).errors.faithful


@pytest.mark.slow
@ref.STRICT
def test_a_network_that_does_not_help_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = sp.autofit(autoregression(1500), 1.0, closure="neural")
    assert model.network is None and "not kept" in model.notes
    assert list(Path("lightning_logs").glob("*/metrics.csv"))


@pytest.mark.slow
@ref.QUIET
def test_a_network_that_helps_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(2600):
        x.append(1 - 1.5 * abs(x[-1]) + 0.03 * rng.normal())
    x = np.array(x)[:, None]
    model = sp.autofit(x[:2000], 1.0, closure="neural")
    assert "was kept" in model.notes and over_the_var(model, x, 2000) < 0.95
    assert variance_ratio(model, x[:500]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"closure": "lstm"}, "Choose one of"),
        ({"noise": "diagonal"}, "full covariance"),
        ({"dt": None, "t": np.arange(99) ** 1.5}, "evenly spaced"),
        ({"x": sp.Transitions(np.arange(50.0), np.arange(50.0) + 1, 1.0), "dt": None}, "too short"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        sp.autofit(**{"x": autoregression(99), "dt": 1.0, "closure": "memory"} | keywords)


@pytest.mark.parametrize("kind", ["hybrid", "memory"])
@ref.STRICT
def test_calibrate_restores_the_climate_of_any_model(kind):
    x = autoregression(3000)
    layer = sp.SPOpInfLayer(1)
    layer.fit(1.3 * x + 1, 1.0, scheme="midpoint")
    model = (
        sp.HybridSDE(layer, sp.MLPClosure(1, 4)) if kind == "hybrid" else sp.MemoryModel(layer).fit(1.3 * x + 1, 1.0)
    )
    outcome = sp.calibrate(model, x, 1.0, rounds=600, members=256)
    paths = model.forecast(x[:20], 1000, 16, seed=1)[50:]
    assert outcome.before.variance_ratio > 1.4
    assert sp.analysis.climate_errors(paths, x)[1::2] == pytest.approx((1, 0), abs=0.08)


@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
@pytest.mark.slow
def test_the_result_does_not_depend_on_the_units_or_the_offset():
    x = sp.systems.lorenz84().sample(seed=0, duration=100, dt=0.05, substeps=10, method="rk4")[:, :2].double()
    scores = []
    for unit, offset in ((1, 0), (1e6, 3e8)):
        model = sp.autofit(unit * x[:600] + offset, 0.05, closure="memory")
        scores.append(sp.verify(model, unit * x[600:] + offset, leads=[10], history=70).energy_score.item() / unit)
    assert scores[1] == pytest.approx(scores[0], rel=0.03)
