"""The closed-form fits against a dense KKT solve."""

import numpy as np
import pytest

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, distance, fitted, flat

pytestmark = ref.QUIET
SOLVERS = pytest.mark.parametrize("solver", ["direct", "cg"])
CONSTRAINTS = pytest.mark.parametrize("kind", ref.KINDS)
SCHEMES = pytest.mark.parametrize("scheme", ["euler", "midpoint"])


def assert_agrees(layer, result, dense, rows):
    assert result.converged
    assert distance(flat(layer), dense.theta) < 1e-8
    assert distance(layer.noise_covariance, dense.covariance) < 1e-8
    assert distance(layer.sigma, np.sqrt(np.diag(dense.covariance))) < 1e-8
    assert result.log_likelihood == pytest.approx(dense.log_likelihood, rel=1e-8)
    assert result.constraint_residual < 1e-14
    assert ref.violation(rows, flat(layer)) < 1e-14


@SOLVERS
@CONSTRAINTS
@SCHEMES
@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_default_fit(solver, kind, scheme, noise):
    x, (constraint, rows) = ref.record(4), ref.constraint(kind, 4)
    layer, result = fitted(x, layer={"constraint": constraint, "noise": noise}, scheme=scheme, solver=solver)
    dense = ref.dense_fit(x[:-1], x[1:], DT, rows, midpoint=scheme == "midpoint", full=noise == "full")
    assert_agrees(layer, result, dense, rows)
    assert result.solver == solver or kind == "none"


@SOLVERS
@CONSTRAINTS
@pytest.mark.parametrize(("scheme", "noise"), [("euler", "diagonal"), ("midpoint", "full")])
@pytest.mark.parametrize(
    "case", ["ridge", "ridge vector", "support", "no constant", "uneven", "known vector", "known function"]
)
def test_variations(solver, kind, scheme, noise, case):
    x, (constraint, rows), rng = ref.record(3), ref.constraint(kind, 3), np.random.default_rng(1)
    arguments, options, dense, dt = {"constraint": constraint, "noise": noise}, {}, {}, DT
    if case.startswith("ridge"):
        options["ridge"] = dense["ridge"] = 2.5 if case == "ridge" else np.array([9, 0, 3, 1, 0, 20, 0.1, 0, 2, 5.0])
    elif case == "support":
        dense["support"] = rng.random((3, 10)) < 0.75
        arguments["support"] = ref.operators(dense["support"])
    elif case == "no constant":
        arguments["constant"], dense["support"] = False, np.tile(np.arange(10) < 9, (3, 1))
    elif case == "uneven":
        kept = np.flatnonzero(rng.random(len(x)) < 0.7)
        x, options["t"] = x[kept], DT * (kept + 0.2 * rng.random(len(kept)))
        dt = np.diff(options["t"])
    elif case == "known vector":
        arguments["known_drift"], dense["known"] = [1.0, -2.0, 0.5], lambda a: np.array([1.0, -2.0, 0.5])
    else:
        arguments["known_drift"], dense["known"] = lambda a: -0.3 * a**3, lambda a: -0.3 * a**3
    layer, result = fitted(x, layer=arguments, scheme=scheme, solver=solver, **options)
    expected = ref.dense_fit(x[:-1], x[1:], dt, rows, midpoint=scheme == "midpoint", full=noise == "full", **dense)
    assert_agrees(layer, result, expected, rows)
    assert not flat(layer)[~dense.get("support", np.True_)].any()


@pytest.mark.parametrize(("solver", "rounds"), [("direct", 1), ("direct", 2), ("cg", 1)])
def test_first_iterates_are_the_papers(solver, rounds):
    x = ref.record(3)
    with pytest.warns(sp.SPOpInfWarning, match="did not converge"):
        layer, result = fitted(x, ridge=0.5, max_iter=rounds, solver=solver)
    dense = ref.dense_fit(x[:-1], x[1:], DT, ref.energy_rows(3), ridge=0.5, rounds=rounds)
    assert (result.converged, result.iterations) == (False, rounds)
    assert distance(flat(layer), dense.theta) < 1e-8


@SOLVERS
def test_a_ridge_settles_fewer_pairs_than_features(solver):
    x, rows = ref.record(6)[::60], ref.energy_rows(6)
    layer, result = fitted(x, 60 * DT, ridge=50.0, solver=solver, tol=1e-11)
    assert_agrees(layer, result, ref.dense_fit(x[:-1], x[1:], 60 * DT, rows, ridge=50.0), rows)


def test_the_solver_is_chosen_by_size_and_both_agree():
    x = ref.ornstein_uhlenbeck(-np.eye(16), np.diag(np.linspace(1, 4, 16)), DT, 30, 100)
    (layer, result), (direct, _) = fitted(x), fitted(x, solver="direct")
    assert (result.solver, fitted(ref.record(3))[1].solver) == ("cg", "direct")
    assert distance(flat(layer), flat(direct)) < 1e-8
    assert result.constraint_residual < 1e-14


def test_without_a_constraint_it_is_least_squares():
    x = ref.record(3)
    theta = np.linalg.lstsq(ref.library(x[:-1]), np.diff(x, axis=0) / DT, rcond=None)[0].T
    assert distance(flat(fitted(x, layer={"constraint": None})[0]), theta) < 1e-8


@SCHEMES
def test_standardize_conserves_the_energy_of_the_standardised_states(scheme):
    x = ref.record(3) * [1.0, 5.0, 0.2]
    rows = ref.energy_rows(3, np.diag(1 / x[:-1].var(0)))
    dense = ref.dense_fit(x[:-1], x[1:], DT, rows, midpoint=scheme == "midpoint")
    assert_agrees(*fitted(x, standardize=True, scheme=scheme), dense, rows)


@SCHEMES
def test_trajectories_of_unequal_length_and_step(scheme):
    parts, steps, rows = [ref.record(3)[:400], ref.record(3, seed=1)[::2]], [DT, 2 * DT], ref.energy_rows(3)
    start, end = np.concatenate([x[:-1] for x in parts]), np.concatenate([x[1:] for x in parts])
    dt = np.repeat(steps, [len(x) - 1 for x in parts])
    dense = ref.dense_fit(start, end, dt, rows, midpoint=scheme == "midpoint")
    stamps = [100 + step * np.arange(len(x)) for step, x in zip(steps, parts, strict=True)]
    assert_agrees(*fitted(parts, t=stamps, scheme=scheme), dense, rows)
    assert_agrees(*fitted(sp.Transitions(start, end, dt), scheme=scheme), dense, rows)
    assert_agrees(*fitted(parts, steps, scheme=scheme), dense, rows)


def test_an_ensemble_of_many_chunks():
    x, rows = ref.record(3, 300, members=500), ref.energy_rows(3)
    layer, result = fitted(x)
    assert_agrees(layer, result, ref.dense_fit(x[:-1].reshape(-1, 3), x[1:].reshape(-1, 3), DT, rows), rows)
    assert result.transitions == 150_000
    assert distance(flat(layer), ref.truth(3)[0]) < 0.1
    assert distance(layer.sigma, ref.truth(3)[1]) < 0.01


def test_refit_takes_a_closure_as_known_for_that_fit_alone():
    x, rows = ref.record(3), ref.energy_rows(3)
    layer, _ = fitted(x)
    result = layer.refit(x, DT, closure=lambda a: a.sin())
    assert_agrees(layer, result, ref.dense_fit(x[:-1], x[1:], DT, rows, known=np.sin), rows)
    assert distance(layer(x), ref.library(x) @ flat(layer).T) < 1e-14


def test_shrinkage_pulls_in_the_quadratic_terms_alone():
    x = ref.record(3)
    layer, _ = fitted(x, shrinkage=1e12)
    linear = np.linalg.lstsq(ref.library(x[:-1])[:, 6:], np.diff(x, axis=0) / DT, rcond=None)[0].T
    assert np.abs(flat(layer)[:, :6]).max() < 1e-8
    assert distance(flat(layer)[:, 6:], linear) < 1e-7
