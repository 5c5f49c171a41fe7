import numpy as np
import pytest
import scoringrules
import torch
from statsmodels.tsa.api import VAR

import torch_spopinf as sp
from torch_spopinf.data.checks import as_record
from torch_spopinf.estimation.memory.autoregression import fit_autoregression

DT = 0.1


def spiral(rate=1.0, sigma=1.0):
    return sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), [[-rate, 2], [-2, -rate]], sigma=sigma)


def run(steps, seed=0):
    return spiral().simulate([0.0, 0.0], steps, DT, substeps=5, seed=seed).numpy()


def test_the_scores_are_those_of_scoringrules_on_the_same_forecasts():
    x, leads = run(60), [3, 1]
    scores = sp.verify(spiral(), x, DT, leads, members=5, starts=1000, history=12, seed=4)
    forecasts = spiral().forecast(x[None, 11:-3], 3, 5, dt=DT, seed=4).numpy()[leads]
    outcomes = np.stack([x[11 + lead : len(x) - 3 + lead] for lead in leads])
    energy = scoringrules.es_ensemble(outcomes, forecasts, estimator="fair", backend="numpy")
    crps = scoringrules.crps_ensemble(outcomes, forecasts, m_axis=-2, estimator="fair", backend="numpy")
    errors = forecasts.mean(2) - outcomes
    np.testing.assert_allclose(scores.energy_score, energy.mean(1))
    np.testing.assert_allclose(scores.crps, crps.mean(1))
    np.testing.assert_allclose(scores.rmse, np.sqrt((errors**2).mean(1)))
    assert scores.correlation[0, 1] == pytest.approx(
        np.corrcoef(forecasts[0, :, :, 1].mean(1), outcomes[0, :, 1])[0, 1]
    )
    np.testing.assert_allclose(scores.baselines["persistence"].rmse[1], np.sqrt((np.diff(x[11:-2].T) ** 2).mean(1)))


def test_the_true_model_has_flat_ranks_and_a_narrow_one_does_not():
    x = run(40_000)
    true, narrow = (sp.verify(spiral(sigma=s), x, DT, [1, 4], members=7, starts=2000) for s in (1.0, 0.5))
    assert ((true.ranks - 250) ** 2 / 250).sum(-1).max() < 24  # chi-squared with 7 degrees of freedom, at 0.1%
    assert true.spread_ratio.tolist() == pytest.approx([1, 1], abs=0.04)
    assert true.over(true.baselines["var"])[0].tolist() == pytest.approx([1, 1], abs=0.03)
    assert (narrow.ranks[..., [0, -1]] > 400).all() and (narrow.spread_ratio < 0.6).all()


def test_the_standard_error_allows_for_overlapping_starts():
    results = [sp.verify(spiral(), run(600, seed), DT, [8], starts=600, seed=seed + 99) for seed in range(40)]
    scatter = np.std([float(scores.energy_score) for scores in results], ddof=1)
    assert np.mean([float(scores.stderr.energy_score) for scores in results]) == pytest.approx(scatter, rel=0.3)


@pytest.mark.parametrize("form", ["nan", "list", "stamps"])
def test_no_forecast_crosses_a_gap(form):
    quiet, times = spiral(0.05, 0.0), DT * np.r_[0:50, 53:103]
    first, second = (quiet.simulate(start, 49, DT, 20).numpy() for start in ([1.0, 0.0], [-3.0, 2.0]))
    given = {
        "nan": {"x": np.r_[first, [[np.nan, 0]], second], "dt": DT},
        "list": {"x": [first, second], "dt": DT},
        "stamps": {"x": np.r_[first, second], "t": times},
    }
    assert sp.verify(quiet, leads=[1, 5], **given[form]).rmse.max() < 1e-3


def test_lost_members_count_against_the_model():
    x = run(2000)[:, :1]
    escaping = sp.SPOpInfLayer.from_operators([[[0.6]]], [[-1.0]], sigma=1.0, constraint=None)
    with pytest.warns(sp.SPOpInfWarning, match="diverged"):
        scores = sp.verify(escaping, x, DT, [1, 60])
    assert scores.diverged[0] == 0 < scores.diverged[1]
    assert 10 * x.std() * scores.diverged[1] < scores.energy_score[1] < np.inf
    assert "diverged" in scores.summary()


def test_the_var_is_that_of_statsmodels():
    x = run(3000)
    x = x[2:] + 0.8 * x[1:-1] + 50
    ours = fit_autoregression(as_record(x, DT))
    theirs = VAR(x).fit(VAR(x).select_order(12).bic)
    np.testing.assert_allclose(ours.weights, theirs.coefs, atol=1e-8)
    np.testing.assert_allclose(ours.covariance, theirs.sigma_u)


def test_the_baselines_come_from_the_training_record(device):
    x = torch.from_numpy(run(1000)).to(device)
    model = spiral().to(device)
    with torch.device("meta"):
        own, shifted = (sp.verify(model, x, DT, training=training) for training in (None, x + 5))
    assert (shifted.baselines["climatology"].rmse > 4).all() and (own.baselines["climatology"].rmse < 1).all()
    assert "flatters" in own.summary() and "flatters" not in shifted.summary()


def test_months_are_even_steps():
    months = np.datetime64("1990-01") + np.arange(200)
    layer = spiral(0.01, 0.1)
    assert sp.verify(layer, run(199), t=months, leads=[1]).dt == pytest.approx(30.437, abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"leads": [0]}, "at least 1"),
        ({"leads": [0.5]}, "counts steps"),
        ({"leads": []}, "empty"),
        ({"leads": [500]}, "too short"),
        ({"x": np.ones((50, 3))}, "dim=2"),
        ({"dt": None, "t": np.random.default_rng(0).uniform(0.9, 1.1, 101).cumsum()}, "evenly spaced"),
        ({"model": np.ones(3)}, "Pass a layer"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        sp.verify(**{"model": spiral(), "x": run(100), "dt": DT} | keywords)


def test_a_long_lead_does_not_blur_the_errors_of_a_short_one():
    results = [sp.verify(spiral(), run(130, seed), DT, [1, 20], history=12, seed=seed + 99) for seed in range(30)]
    errors = np.array([float(scores.stderr.energy_score[0]) for scores in results])
    scatter = np.std([float(scores.energy_score[0]) for scores in results], ddof=1)
    assert scatter / 2 < errors.min() and errors.max() < 2 * scatter
    assert "From lead 20 on" in str(results[0])


@pytest.mark.parametrize("period", [12, 37.5])
def test_climatology_knows_the_season_that_the_model_knows(period):
    wave = 4 * np.sin(2 * np.pi * np.arange(3000) / period)[:, None]
    x, model = wave + np.random.default_rng(0).normal(size=(3000, 1)), sp.SPOpInfLayer(1, period=period)
    scores = sp.verify(model, x[2005:], 1.0, [1, 5], starts=900, t0=2005.0, training=x[:2005])
    noise_alone = 1 / np.sqrt(np.pi)  # the CRPS of a unit normal's own distribution
    assert scores.baselines["climatology"].energy_score.tolist() == pytest.approx([noise_alone] * 2, rel=0.1)


def test_a_state_that_hides_the_others_is_named():
    model = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), -np.eye(2), sigma=[1.0, 100.0])
    assert "one state (index 1)" in str(sp.verify(model, model.simulate([0.0, 0.0], 200, DT, seed=1), DT, [1]))
    assert "one state" not in str(sp.verify(spiral(), run(200), DT, [1]))


def test_a_memory_that_is_the_var_ties_with_it():
    x = run(900)
    model = sp.MemoryModel(sp.SPOpInfLayer(2, support={"quadratic": False}), 0).fit(x[:700], DT, ridge=0.0, guard=False)
    scores = sp.verify(model, x[700:], DT, [1, 4, 20], members=5, training=x[:700], seed=3)
    assert scores.var_order == 1
    assert scores.over(scores.baselines["var"])[0].tolist() == pytest.approx([1, 1, 1], abs=0.002)


def test_one_member_warns_only_for_a_model_with_noise(recwarn):
    x = run(300)
    sp.verify(spiral(sigma=0.0), x, DT, [1], members=1)
    fair = sp.verify(spiral(), x, DT, [1], members=40)
    assert not recwarn.list
    with pytest.warns(sp.SPOpInfWarning, match="One member.*2 or more members"):
        single = sp.verify(spiral(), x, DT, [1], members=1)
    assert single.energy_score / fair.energy_score == pytest.approx(2, rel=0.15)
