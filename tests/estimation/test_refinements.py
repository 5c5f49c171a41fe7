"""The midpoint and flow schemes, observation noise, sparsity, error bars and diagnostics."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, array, distance, fitted, flat

pytestmark = ref.QUIET
LINEAR, COVARIANCE = np.array([[-1.0, 2.0], [-2.0, -0.5]]), np.array([[1.0, 0.6], [0.6, 2.0]])
DIAGONAL = np.diag(np.diag(COVARIANCE))
NO_QUADRATIC = {"support": {"quadratic": False}}


def test_midpoint_keeps_most_of_the_variance_that_forward_differences_lose():
    x = ref.ornstein_uhlenbeck(LINEAR, DIAGONAL, 0.1, 200, 1000)
    variance = np.trace(scipy.linalg.solve_continuous_lyapunov(LINEAR, -DIAGONAL))

    def variance_ratio(layer):
        climate = scipy.linalg.solve_continuous_lyapunov(array(layer.linear), -array(layer.noise_covariance))
        return np.trace(climate) / variance

    with pytest.warns(sp.SPOpInfWarning, match='scheme="midpoint"'):
        euler, _ = fitted(x, 0.1)
    midpoint, result = fitted(x, 0.1, scheme="midpoint")
    assert distance(euler.linear, (scipy.linalg.expm(0.1 * LINEAR) - np.eye(2)) / 0.1) < 0.02
    assert variance_ratio(euler) < 0.85
    assert abs(1 - variance_ratio(midpoint)) < (1 - variance_ratio(euler)) / 4
    assert not result.warnings


def test_midpoint_is_unbiased_on_an_ornstein_uhlenbeck_process_as_the_step_shrinks():
    # Pairs whose sample moments are exactly the process's own leave the bias alone, with no sampling error.
    white = np.sqrt(4) * np.concatenate([np.eye(4), -np.eye(4)] * 2)
    climate, errors = scipy.linalg.solve_continuous_lyapunov(LINEAR, -DIAGONAL), []
    for dt in (0.1, 0.01, 0.001):
        hop, start = scipy.linalg.expm(dt * LINEAR), white[:, :2] @ np.linalg.cholesky(climate).T
        end = start @ hop.T + white[:, 2:] @ np.linalg.cholesky(climate - hop @ climate @ hop.T).T
        layer, _ = fitted(sp.Transitions(start, end, dt), layer=NO_QUADRATIC, scheme="midpoint")
        errors.append([distance(layer.linear, LINEAR), distance(layer.noise_covariance, DIAGONAL)])
    assert (np.array(errors) < [[0.06, 0.03], [0.006, 0.003], [0.0006, 0.0003]]).all()


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("midpoint", 2)])
def test_order_of_the_drift_error_on_a_smooth_flow(scheme, order):
    theta, start = ref.truth(3)[0], np.random.default_rng(0).normal(size=(100, 3))
    x = ref.integrate(theta, np.zeros(3), start, 0.001, np.zeros((40, 100, 3)), "rk4")
    coarse, fine = (distance(flat(fitted(x[::n], 0.001 * n, scheme=scheme)[0]), theta) for n in (2, 1))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_midpoint_says_when_its_likelihood_has_no_maximum():
    with pytest.warns(sp.SPOpInfWarning, match="no maximum"):
        layer, _ = fitted(np.random.default_rng(0).normal(size=(2000, 2)), 1.0, scheme="midpoint")
    assert np.isfinite(flat(layer)).all()


def test_flow_is_the_exact_likelihood_of_a_coarse_linear_process():
    dt = 0.6
    x = ref.ornstein_uhlenbeck(LINEAR, COVARIANCE, dt, 40, 50)
    layer, result = fitted(x, dt, {"noise": "full", "constant": False, **NO_QUADRATIC}, scheme="flow", tol=1e-6)
    start, end = x[:-1].reshape(-1, 2), x[1:].reshape(-1, 2)
    hop = np.linalg.lstsq(start, end, rcond=None)[0].T
    spread = (end - start @ hop.T).T @ (end - start @ hop.T) / len(start)
    linear, climate = scipy.linalg.logm(hop) / dt, scipy.linalg.solve_discrete_lyapunov(hop, spread)
    assert distance(layer.linear, linear) < 1e-3
    assert distance(layer.noise_covariance, -linear @ climate - climate @ linear.T) < 5e-3
    assert result.log_likelihood == pytest.approx(-1000 * (np.linalg.slogdet(2 * np.pi * spread)[1] + 2), rel=1e-3)


def test_flow_recovers_a_quadratic_system_from_coarse_samples():
    rng, (theta, sigma) = np.random.default_rng(0), ref.truth(3)
    kicks = np.sqrt(0.003) * rng.normal(size=(200, 400, 3))
    x = ref.integrate(theta, 0.05 * sigma, 1.5 * rng.normal(size=(400, 3)), 0.003, kicks, "rk4")[::100]
    (flow, result), (euler, _) = fitted(x, 0.3, scheme="flow", tol=1e-5), fitted(x, 0.3)
    assert result.converged
    assert distance(flat(flow), theta) < 0.01 < 0.1 < distance(flat(euler), theta)
    assert distance(flow.sigma, 0.05 * sigma) < 0.06


def test_flow_refuses_many_states_with_advice():
    with pytest.raises(sp.SPOpInfError, match="midpoint"):
        fitted(np.random.default_rng(0).normal(size=(50, 17)), scheme="flow")


@pytest.mark.parametrize("level", [True, np.True_, [0.1, 0.2]], ids=["estimated", "numpy flag", "stated"])
@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_observation_noise_is_separated_from_the_models(level, noise):
    covariance = COVARIANCE if noise == "full" else DIAGONAL
    x = ref.ornstein_uhlenbeck(LINEAR, covariance, 0.05, 100, 1000)
    x += [0.1, 0.2] * np.random.default_rng(1).normal(size=x.shape)
    with pytest.warns(sp.SPOpInfWarning, match="observation_noise=True"):
        plain, result = fitted(x, 0.05, {"noise": noise}, scheme="midpoint")
    assert result.observation_sigma is None
    assert distance(plain.noise_covariance, covariance) > 0.5
    layer, result = fitted(x, 0.05, {"noise": noise}, scheme="midpoint", observation_noise=level, tol=1e-4)
    np.testing.assert_allclose(array(result.observation_sigma), [0.1, 0.2], rtol=0.05)
    assert distance(layer.noise_covariance, covariance) < 0.04
    assert distance(layer.linear, LINEAR) < 0.04


@pytest.fixture(scope="module")
def triad():
    theta = np.zeros((3, 10))
    theta[[0, 1, 2], [4, 2, 1]], theta[:, 6:9], theta[0, 9] = [2.0, -0.8, -1.2], -np.eye(3), 1.0
    rng = np.random.default_rng(0)
    kicks = np.sqrt(DT) * rng.normal(size=(200, 200, 3))
    return theta, ref.integrate(theta, np.ones(3), rng.normal(size=(200, 3)), DT, kicks)


@pytest.mark.parametrize("kind", ["energy", "none"])
def test_sparse_finds_the_support_and_is_the_best_fit_on_it(triad, kind):
    (theta, x), (constraint, rows) = triad, ref.constraint(kind, 3)
    layer, _ = fitted(x, layer={"constraint": constraint}, sparse=True)
    dense = ref.dense_fit(x[:-1].reshape(-1, 3), x[1:].reshape(-1, 3), DT, rows, support=theta != 0)
    assert ((flat(layer) != 0) == (theta != 0)).all()
    assert (flat(layer.support) == (theta != 0)).all()
    assert distance(flat(layer), dense.theta) < 1e-8


def test_dropped_terms_stay_dropped_until_a_fresh_fit(triad, tmp_path):
    theta, x = triad
    layer, _ = fitted(x, sparse=True)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.1)
    (layer(x[0]) - 1).square().sum().backward()
    optimizer.step()
    layer.save(tmp_path / "sparse.safetensors")
    loaded = sp.load(tmp_path / "sparse.safetensors")
    assert not flat(layer)[theta == 0].any()
    assert "^2" not in loaded.equations()
    loaded.refit(x, DT)
    assert not flat(loaded)[theta == 0].any()
    loaded.fit(x, DT)
    assert distance(flat(loaded), flat(fitted(x)[0])) < 1e-12


def test_sparse_may_drop_everything():
    x = np.random.default_rng(0).normal(size=(2, 5000, 2)).cumsum(0)
    layer, result = fitted(x, 1.0, sparse=True)
    assert not flat(layer).any()
    assert not flat(result.stderr).any()
    assert distance(layer.sigma, [1, 1]) < 0.05


@pytest.mark.parametrize("kind", ref.KINDS)
@pytest.mark.parametrize("case", ["plain", "cg", "full", "support", "full support", "ridge"])
def test_standard_errors_are_those_of_the_dense_covariance(kind, case):
    x, (constraint, rows) = ref.record(3) + np.array([1.0, -2.0, 0.0]), ref.constraint(kind, 3)
    support = np.random.default_rng(2).random((3, 10)) < (0.8 if "support" in case else 2)
    arguments = {"constraint": constraint, "noise": "full" if "full" in case else "diagonal"}
    options = {"cg": {"solver": "cg"}, "ridge": {"ridge": 3.0}}.get(case, {})
    layer, result = fitted(x, layer=arguments | {"support": ref.operators(support)}, **options)
    dense = ref.dense_fit(x[:-1], x[1:], DT, rows, ridge=options.get("ridge", 0), full="full" in case, support=support)
    assert distance(flat(result.stderr) ** 2, np.diag(dense.posterior).reshape(3, 10)) < 1e-6
    assert distance(result.stderr.sigma, layer.sigma / np.sqrt(2 * 1500)) < 1e-12


@pytest.mark.parametrize(("solver", "noise", "ridge"), [("direct", "diagonal", None), ("cg", "full", 3.0)])
def test_draws_have_the_dense_covariance_and_keep_the_constraint(solver, noise, ridge):
    x, rows, n = ref.record(2) + np.array([1.0, -1.0]), ref.energy_rows(2), 250
    _, result = fitted(x, layer={"noise": noise}, solver=solver, ridge=ridge)
    dense = ref.dense_fit(x[:-1], x[1:], DT, rows, ridge=ridge or 0, full=noise == "full")
    layers = result.sample(n, seed=0)
    draws = np.stack([flat(layer) for layer in layers])
    assert max(ref.violation(rows, theta) for theta in draws) < 1e-14
    values, vectors = np.linalg.eigh(dense.posterior)
    white = (draws - dense.theta).reshape(n, -1) @ vectors[:, len(rows) :] / np.sqrt(values[len(rows) :])
    assert np.abs(white.T @ white / n - np.eye(white.shape[1])).max() < 4 * np.sqrt(2 / n)
    assert distance(torch.stack([layer.sigma for layer in layers]).std(0), result.stderr.sigma) < 0.15
    assert (flat(result.sample(1, seed=0)[0]) == draws[0]).all()
    assert (flat(result.sample(1, seed=1)[0]) != draws[0]).any()


def test_a_result_outlives_changes_to_its_layer():
    layer, result = fitted(ref.record(3))
    draw, summary = flat(result.sample(1)[0]), result.summary()
    layer.fit(ref.record(3, seed=1), DT, sparse=True, standardize=True)
    assert (flat(result.sample(1)[0]) == draw).all()
    assert result.summary() == summary


@ref.STRICT
def test_the_summary_of_a_well_specified_fit_gives_no_advice():
    summary = fitted(ref.record(3))[1].summary()
    assert "1,500" in summary
    assert "try" not in summary


@pytest.mark.parametrize(
    ("fault", "advice"),
    [("tails", "heavy tails"), ("size", "try StateDependentNoise"), ("link", 'noise="full"'), ("mean", "MLPClosure")],
)
def test_the_summary_names_what_would_help(fault, advice):
    rng = np.random.default_rng(0)
    start, kick = rng.normal(size=(2, 4000, 2))
    kick = {
        "tails": rng.standard_t(4, size=kick.shape),
        "size": kick * (1.5 + np.tanh(start)),
        "link": kick @ [[1, 0.7], [0, 0.7]],
        "mean": kick + 0.3 * start**3,
    }[fault]
    assert advice in fitted(sp.Transitions(start, 0.99 * start + 0.1 * kick, 0.01))[1].summary()
