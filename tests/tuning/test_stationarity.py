"""Model selection on records with and without long-run statistics."""

import logging
import math

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch

import torch_spopinf as sp
from experiments.families import peers, selection, systems
from tests import reference as ref
from torch_spopinf import _progress
from torch_spopinf.analysis.climate import Climate, ClimateErrors
from torch_spopinf.analysis.judge import Score, Verdict
from torch_spopinf.analysis.tails import Tails
from torch_spopinf.data.checks import as_record, with_stationarity
from torch_spopinf.data.splitting import folds
from torch_spopinf.data.spread import is_smooth
from torch_spopinf.training import TrajectoryDataModule
from torch_spopinf.tuning import trials

pytestmark = pytest.mark.filterwarnings("ignore:.*(num_workers|LeafSpec)")


def red_noise(seed, *shape):
    draws = np.random.default_rng(seed).normal(size=(shape[0] + 100, *shape[1:]))
    return scipy.signal.lfilter([0.44], [1, -0.9], draws, axis=0)[100:]


def spiral(rate, rows):
    steps = np.arange(rows)[:, None]
    return np.exp(rate * steps / rows) * np.hstack([np.cos(steps / 3), np.sin(steps / 3)])


def is_stationary(x, stationary=None):
    record = with_stationarity(as_record(x, 1.0), stationary)
    return Climate.of(record, sp.SPOpInfLayer(record.dim)).stationary


@pytest.mark.parametrize("seed", range(5))
def test_the_decision(seed):
    noise, starts = red_noise(seed, 2000, 2), np.random.default_rng(seed).normal(size=(100, 2))
    fading = np.exp(-np.arange(20) / 400)[:, None, None]
    assert all(map(is_stationary, [noise, noise + 1e5, red_noise(seed, 8, 300, 2), red_noise(seed, 500, 12, 2)]))
    assert is_stationary(noise + 8 * np.exp(-np.arange(2000) / 30)[:, None])
    transients = [
        fading * starts,
        starts / fading,
        spiral(-3, 600),
        spiral(2, 600),
        noise + np.arange(2000)[:, None] / 50,
    ]
    assert not any(map(is_stationary, [*transients, systems.quadratic_runs(seed, 10, 30, damping=1.0)]))
    assert is_stationary(spiral(-3, 600), True) and not is_stationary(noise, False)


def test_only_a_record_without_noise_is_smooth():
    system = sp.systems.lorenz84(sigma=0.05)
    noisy, quiet = (system.model.simulate([1.0, 1, 1], 1000, 0.05, 5, seed=0, noise=noise) for noise in (True, False))
    assert is_smooth(as_record(quiet, 1.0)) and is_smooth(as_record(quiet.float(), 1.0))
    assert not is_smooth(as_record(noisy, 1.0))


def test_many_runs_are_held_out_whole_and_from_all_over_the_family():
    runs = [np.full((20 + n % 7, 1), float(n)) for n in range(40)]

    def numbers(part):
        assert all(len(run.states) == 20 + int(run.states[0]) % 7 for run in part.runs)
        return [int(run.states[0]) for run in part.runs]

    held = [numbers(held) for _, _, held in folds(as_record(runs, 1.0), False, 0)]
    assert sorted(np.concatenate(held)) == list(range(40)) and all(np.ptp(part) == 36 for part in held)
    data = TrajectoryDataModule(runs, 1.0)
    data.setup()
    assert sorted(set(range(40)) - set(numbers(data.record))) == [5, 15, 25, 35]


def test_wrong_statistics_are_worth_at_most_a_factor_of_two_in_forecasts_and_divergence_four():
    def verdict(score, variance):
        return Verdict(
            Score(math.log(score), torch.zeros(2), 1.0), ClimateErrors(variance, variance, abs(variance - 1), 0)
        )

    assert verdict(1, 100).beats(verdict(2.1, 1)) and verdict(1.9, 1).beats(verdict(1, 100))
    assert verdict(1, math.inf).beats(verdict(4.1, 1)) and verdict(3.9, 1).beats(verdict(1, math.inf))
    assert verdict(1, 5).beats(verdict(1, math.inf), margin=0)
    assert verdict(1, 1.03).loss == pytest.approx(0.0087, abs=2e-4)


@pytest.fixture(scope="module")
def decaying():
    return systems.decaying(0, count=24, tests=10)


@pytest.mark.parametrize(("stationary", "reason"), [(None, "no long-run statistics"), (True, "times as large")])
def test_calibration_leaves_a_good_model_of_transients_alone(decaying, stationary, reason):
    layer = sp.SPOpInfLayer(decaying.dim)
    layer.fit(**decaying.data, scheme="midpoint")
    before = ref.flat(layer)
    with pytest.warns(sp.SPOpInfWarning, match=f"unchanged.*{reason}"):
        outcome = sp.calibrate(layer, decaying.runs, decaying.dt, rounds=100, stationary=stationary)
    assert (ref.flat(layer) == before).all() and outcome.before is outcome.after


@ref.QUIET
def test_autofit_keeps_its_best_forecaster_on_a_family_and_says_why(decaying):
    model = sp.autofit(**decaying.data)
    assert decaying.error_of(model) < 0.01 * selection.plain_errors(decaying, ("midpoint",))["midpoint"]
    assert "no long-run statistics" in model.notes and "first rows" in model.notes and "calibrated" not in model.notes


def test_verify_from_the_first_rows(decaying):
    layer = sp.SPOpInfLayer(decaying.dim)
    layer.fit(**decaying.data, scheme="midpoint")
    scores = sp.verify(layer, decaying.tests, first_rows=True)
    changes = torch.stack([run[-1] - run[0] for run in decaying.tests])
    assert (scores.starts, scores.leads[-1]) == (10, 29)
    assert scores.baselines["persistence"].rmse[-1].allclose(changes.square().mean(0).sqrt())
    memory = sp.MemoryModel(layer, 3).fit(decaying.runs, decaying.dt)
    assert sp.verify(memory, decaying.tests, first_rows=True).over(scores.baselines["persistence"])[0].max() < 0.1


def test_verify_says_when_the_var_fails_and_when_ensembles_are_narrow():
    layer = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), -0.1 * np.eye(2), sigma=0.01)
    growing = spiral(5, 100) + 1e-3 * red_noise(0, 100, 2)
    summary = sp.verify(layer, 20 * red_noise(1, 900, 2), 1.0, [1, 60], training=growing).summary()
    assert "no fair rival" in summary and "too sure" in summary
    layer.scale_noise(45)
    assert "no fair rival" not in (summary := sp.verify(layer, red_noise(1, 900, 2), 1.0, [1, 60]).summary())
    assert "too sure" not in summary


@pytest.mark.parametrize("seed", range(5))
def test_tails_allow_for_sampling_error(seed):
    run, normal = (torch.from_numpy(red_noise(seed + n, rows, 2)) for n, rows in ((10, 200_000), (0, 3000)))
    tails = Tails.of(run, normal)
    assert tails.agree and tails.run == pytest.approx(scipy.stats.norm.ppf(0.995), abs=0.1)
    skewed = torch.from_numpy(red_noise(seed, 40_000, 2))
    skewed[:, 1] = (0.5 * skewed[:, 1]).exp()
    assert "tail of b is too" in Tails.of(run, skewed).describe(["a", "b"])


def test_long_work_is_logged_now_and_then_without_a_terminal(monkeypatch, caplog):
    clock = iter(range(0, 1000, 10))
    monkeypatch.setattr(_progress, "monotonic", lambda: next(clock))
    with caplog.at_level(logging.INFO, "torch_spopinf"), _progress.progress("Trying", unit="model") as bar:
        for _ in range(6):
            bar.update()
    assert caplog.messages == ["Trying: model 2 after 20 s", "Trying: model 5 after 50 s"]


def drawn_record(kind, seed):
    """Return runs to fit, and unseen runs, of a random quadratic system."""
    if kind == "stationary":
        x = ref.true_layer(3).simulate(np.zeros(3), 2400, 0.05, 4, seed=seed)[200:]
        return [x[:1200]], list(x[1200:].split(25))[:-1]
    count, rows, damping = {
        "short": (40, 6, 0.3),
        "long": (3, 300, 0.2),
        "decaying": (1, 400, 0.3),
        "growing": (12, 40, -0.4),
    }[kind]
    runs = systems.quadratic_runs(seed, count + 10, rows, damping, dim=3)
    return runs[:count], [run[:25] for run in runs[count:]]


@ref.QUIET
@pytest.mark.parametrize("kind", ["short", "long", "decaying", "growing", "stationary"])
@pytest.mark.parametrize(
    "seed", [pytest.param(0, marks=pytest.mark.slow), *(pytest.param(n, marks=pytest.mark.study) for n in (1, 2))]
)
def test_autofit_is_never_far_behind_a_midpoint_fit(kind, seed):
    family = systems.Family(*drawn_record(kind, seed), 0.05)
    model, midpoint = sp.autofit(**family.data, seed=seed), selection.plain_errors(family, ("midpoint",))["midpoint"]
    assert family.error_of(model) < 1.25 * midpoint or "To keep the long-run statistics" in model.notes


@ref.QUIET
@pytest.mark.slow
@pytest.mark.parametrize(("build", "quadratic", "allowed"), [(systems.burgers, True, 1.1), (systems.heat, False, 1.0)])
def test_autofit_is_level_with_opinf(build, quadratic, allowed):
    family = build(0)
    assert peers.autofit_error(family, 0)[0] < allowed * peers.opinf_error(family, quadratic)


@ref.QUIET
@pytest.mark.slow
def test_default_training_on_short_runs_has_rollouts_and_keeps_the_better_model(decaying):
    torch.manual_seed(0)
    hybrid = selection.trained(sp.HybridSDE(sp.SPOpInfLayer(5), sp.MLPClosure(5)), 0, 40, **decaying.data)
    assert decaying.error_of(hybrid) < 0.01 * selection.plain_errors(decaying, ("midpoint",))["midpoint"]
    assert "no long-run statistics" in hybrid.notes and "16 steps ahead" in hybrid.notes


@ref.QUIET
@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.6, pytest.param(0.0, marks=pytest.mark.study)])
def test_default_training_keeps_a_noise_that_depends_on_the_state_only_if_it_does(slope):
    found = selection.extreme_events(slope, seed=0)
    assert found["varies"] == (slope > 0)
    assert not slope or 0.5 < found["ours"] / found["true"] < 2


@ref.QUIET
def test_the_search_passes_over_what_would_take_far_longer_and_says_so(monkeypatch):
    monkeypatch.setattr(trials, "AFFORDABLE", 0)
    monkeypatch.setattr(trials, "FAR_MORE", 1.5)
    x = sp.StencilLayer.from_terms(sp.Lattice(12), {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}, 0.3)
    x = x.simulate(np.linspace(0, 3, 12), 200, 0.02, 2, seed=0)[100:]
    model = sp.autofit(x, 0.02, lattice=sp.Lattice(12), stationary=False)
    assert model.reach == 2 and "far longer than the others" in model.notes and "quadratic, reach 5" in model.notes
