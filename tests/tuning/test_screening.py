import numpy as np
import pytest
import scipy.stats

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT


@pytest.fixture(scope="module")
def leaking():
    rng, (theta, sigma) = np.random.default_rng(0), ref.truth(3)
    theta = theta.copy()
    theta[0, 4] += 0.8  # a1 a2 in equation 0
    theta[2, 0] -= 0.6  # a0^2 in equation 2
    return ref.integrate(theta, sigma, rng.normal(size=(100, 3)), DT, np.sqrt(DT) * rng.normal(size=(150, 100, 3)))


@pytest.mark.parametrize("options", [{}, {"scheme": "midpoint"}, {"observation_noise": True}], ids=str)
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_exactly_the_false_rows_are_found(leaking, unit, options):
    assert sp.screen_constraints(unit * leaking, DT, **options).violated == [(0, 0, 2), (0, 1, 2)]


def test_once_they_are_excluded_nothing_is_left(leaking):
    constraint = sp.EnergyConstraint(exclude=sp.screen_constraints(leaking, DT).violated)
    screening = sp.screen_constraints(leaking, DT, constraint=constraint)
    assert (screening.violated, len(screening.scores)) == ([], 8)


def test_scores_are_the_standardised_multipliers_of_a_dense_solve():
    x, rows = ref.record(3), ref.energy_rows(3).reshape(10, -1)
    free = ref.dense_fit(x[:-1], x[1:], DT, rows[:0])
    precision = np.linalg.inv(rows @ free.posterior @ rows.T)
    screening = sp.screen_constraints(x, DT, false_alarm=0.001)
    scores = np.abs(precision @ rows @ free.theta.ravel()) / np.sqrt(np.diag(precision))
    assert ref.distance(list(screening.scores.values()), scores) < 1e-6
    assert (1 - 2 * scipy.stats.norm.sf(screening.threshold)) ** 10 == pytest.approx(0.999)


def test_the_papers_residuals_average_over_trajectories():
    x, rows = ref.record(3, 300, members=3), ref.energy_rows(3).reshape(10, -1)
    fits = [ref.dense_fit(x[:-1, n], x[1:, n], DT, rows[:0]).theta for n in range(3)]
    expected = np.mean([np.abs(rows @ theta.ravel()) / np.linalg.norm(theta[:, :6]) for theta in fits], axis=0)
    assert ref.distance(list(sp.screen_constraints(x, DT).ensemble_residuals.values()), expected) < 1e-6


@pytest.mark.parametrize(
    ("length", "keywords", "message"),
    [(500, {"false_alarm": 5}, "probability"), (500, {"constraint": None}, "energy"), (15, {}, "too few")],
)
def test_refusals(length, keywords, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        sp.screen_constraints(ref.record(3)[:length], DT, **keywords)
