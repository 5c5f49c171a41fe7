"""The validation score, its standard error and the ranking rule, on processes whose truth is known."""

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.hindcasts import Hindcasts
from torch_spopinf.analysis.judge import Score, Verdict
from torch_spopinf.analysis.long_run import long_run
from torch_spopinf.data.checks import as_record

DT, METRIC = 0.2, torch.ones(1, 1, dtype=torch.float64)


def relaxing(rate=1.0, forcing=0.0, sigma=1.0):
    return sp.SPOpInfLayer.from_operators([[[0.0]]], [[-rate]], [forcing], sigma)


def record(seed, steps=2000):
    return relaxing().simulate(np.zeros(1), steps, DT, 10, seed=seed)


def score(model, x, seed=0, **timing):
    hindcasts = Hindcasts.of(as_record(x, **(timing or {"dt": DT})), [1, 2, 4], 96, 1)
    return Score.of([model], [hindcasts], METRIC, seed)


def test_the_standard_error_is_the_scatter_over_records():
    pairs = [[score(model, record(seed), seed + 100) for model in (relaxing(), relaxing(1.5))] for seed in range(40)]
    scatter = np.std([ours.value - theirs.value for ours, theirs in pairs])
    assert np.mean([ours.standard_error(theirs) for ours, theirs in pairs]) == pytest.approx(scatter, rel=0.3)


def test_a_model_must_win_by_its_standard_error():
    true, wrong = (Verdict(score(model, record(0))) for model in (relaxing(), relaxing(forcing=1.0)))
    assert true.beats(wrong) and not wrong.beats(true) and not true.beats(true) and not true.beats(wrong, margin=1.0)


def test_an_uneven_record_is_forecast_to_its_own_times():
    t = np.cumsum(np.random.default_rng(0).choice([0.1, 0.2, 0.3], 60))
    hindcasts = Hindcasts.of(as_record(t[:, None], t=t), [1, 3], 20, 1)
    ensembles = hindcasts.forecast(relaxing(0.0, 1.0, 0.0), 2, seed=0)
    assert (ensembles[:, :, 0] - hindcasts.cases.outcomes).abs().max() <= hindcasts.dt / 2


def test_the_long_run_sees_a_wrong_mean_and_passes_the_truth():
    climate = Climate.of(as_record(x := record(0, 20_000), DT), relaxing())
    true, shifted = (long_run(model, climate, 0).errors for model in (relaxing(), relaxing(forcing=0.15)))
    assert true.faithful and shifted.imbalance < 0.1 and not shifted.faithful
    assert shifted.mean_error == pytest.approx(float((0.15 - x.mean()) / x.std()), abs=0.03)
    assert Verdict(climate=true).beats(Verdict(climate=shifted))
    assert long_run(relaxing(-0.01), climate, 0).errors.describe() == "it diverges"
