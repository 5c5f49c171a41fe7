"""The integral scheme and fits to derivatives, against dense solves and known operators."""

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.integrate import solve_ivp

import torch_spopinf as sp
from tests import reference as ref

BOOLE, SIMPSON = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, 4, 1]) / 6
THETA = ref.flat(sp.systems.lorenz84().model)
LORENZ96 = {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}


def drift(state):
    return ref.library(state) @ THETA.T


def solved(function, start, times):
    return solve_ivp(lambda t, a: function(a), times[[0, -1]], start, "DOP853", times, rtol=1e-13, atol=1e-13).y.T


def smooth(dt, duration=20.0):
    return solved(drift, [1.0, 1.0, 1.0], dt * np.arange(round(duration / dt) + 1))


def windows(run, dt, weights):
    """Return the rows of one run, weighted by the root of their duration."""
    steps, features = len(weights) - 1, ref.library(run)
    design = sum(weight * features[n : len(run) - steps + n] for n, weight in enumerate(weights))
    return np.sqrt(steps * dt) * design, (run[steps:] - run[:-steps]) / np.sqrt(steps * dt)


@ref.QUIET
@pytest.mark.parametrize("weight", [None, [1.0, 4.0, 0.25]])
def test_it_equals_a_dense_constrained_solve(weight):
    """The record has a cubic term, so the constraint and the weights of the equations both matter."""
    x = solved(lambda a: drift(a) - 0.1 * a**3, [1.0, 1.0, 1.0], 0.05 * np.arange(300))
    runs = [x[:200], x[200:204], x[210:213], x[220:222], x[230:]]
    rows = [windows(run, 0.05, BOOLE if len(run) > 4 else SIMPSON) for run in runs if len(run) > 2]
    design, responses = (np.concatenate(part) for part in zip(*rows, strict=True))
    roots = np.sqrt(np.ones(3) if weight is None else weight)
    basis = scipy.linalg.null_space(ref.energy_rows(3, None if weight is None else np.diag(weight)).reshape(-1, 30))
    expected = basis @ np.linalg.lstsq(np.kron(np.diag(roots), design) @ basis, (roots * responses).T.ravel())[0]

    layer = sp.SPOpInfLayer(3, sp.EnergyConstraint(weight))
    result = layer.fit(runs, 0.05, scheme="integral", ridge=0.0)
    assert ref.distance(ref.flat(layer).ravel(), expected) < 1e-8
    assert result.constraint_residual < 1e-14 and layer.scheme == "integral"


@pytest.mark.parametrize(("rows", "order"), [(None, 6), (3, 4), (2, 2)])
def test_its_error_falls_at_the_order_of_its_rule(rows, order):
    def error(dt):
        x, layer = smooth(dt), sp.SPOpInfLayer(3)
        runs = x if rows is None else np.stack([x[n : len(x) - rows + 1 + n] for n in range(rows)])[:, ::3]
        with sp.errors.quietly():
            layer.fit(runs, dt, scheme="integral")
        return ref.distance(ref.flat(layer), THETA)

    assert np.log2(error(0.04) / error(0.02)) == pytest.approx(order, abs=0.4)


def test_uneven_steps_keep_a_high_order():
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, 1000))
    layer = sp.SPOpInfLayer(3)
    layer.fit(solved(drift, [1.0, 1.0, 1.0], times), t=times, scheme="integral")
    assert ref.distance(ref.flat(layer), THETA) < 1e-6


def test_with_features_a_known_drift_and_sparsity_it_finds_the_true_terms():
    x = solved(
        lambda a: np.array([a[1], 2 * (1 - a[0] ** 2) * a[1] - a[0] + np.sin(a[0])]), [0.1, 0], np.arange(3000) / 200
    )
    layer = sp.SPOpInfLayer(2, features=sp.Monomials(3), known_drift=lambda a: a[:, :1].sin() * a.new_tensor([0, 1]))
    layer.fit(x, 0.005, scheme="integral", sparse=True, shrinkage=1.0)
    assert ref.distance(layer.linear, [[0, 1], [-1, 2]]) < 1e-6 and not layer.quadratic.any()
    assert ref.distance(layer.feature_operator, [[0, 0, 0, 0], [0, -2, 0, 0]]) < 1e-6


def test_parameters_keep_the_order_and_inputs_that_jump_are_no_worse_than_by_midpoints():
    driving = {"input_operator": [[1.0], [0]], "bilinear_operator": [[[-1.0, 0], [0.5, 0]]]}
    truth = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), [[-0.3, 2], [-2, -0.1]], **driving)
    random = np.random.default_rng(0)

    def error(u, scheme):
        x = truth.simulate(np.random.default_rng(1).normal(size=(6, 2)), 60, 0.05, 20, u=u, noise=False)
        layer = sp.SPOpInfLayer(2, inputs=1, bilinear=True)
        layer.fit(x, 0.05, u=u, scheme=scheme)
        return ref.distance(layer.bilinear_operator, driving["bilinear_operator"])

    held, jumping = np.tile(random.uniform(size=(1, 6, 1)), (61, 1, 1)), random.uniform(size=(61, 6, 1))
    assert error(held, "integral") < 1e-6
    assert error(jumping, "integral") < max(2 * error(jumping, "midpoint"), 0.01)


@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_a_stencil(noise):
    truth = sp.StencilLayer.from_terms(sp.Lattice(12), LORENZ96)
    x = truth.simulate(torch.linspace(0, 3, 12).double(), 400, 0.01, 10)[100:]
    layer = sp.StencilLayer(truth.lattice, noise=noise)
    layer.fit(x, 0.01, scheme="integral")
    assert ref.distance(layer(x), truth(x)) < 1e-6


@ref.QUIET
@pytest.mark.parametrize("missing_term", [0.0, 0.1])
def test_the_spread_of_its_ensembles_is_near_their_error(missing_term):
    x = solved(lambda a: drift(a) + missing_term * np.sin(3 * a), [1.0, 1.0, 1.0], 0.05 * np.arange(1200))
    layer = sp.SPOpInfLayer(3)
    layer.fit(x[:800], 0.05, scheme="integral")
    ratios = sp.verify(layer, x[800:], leads=[1, 2, 4, 8, 16]).spread_ratio
    assert 0.5 < ratios.log().mean().exp() < 2


def test_it_refuses_observation_noise():
    with pytest.raises(sp.SPOpInfError, match="does not combine with observation_noise"):
        sp.SPOpInfLayer(3).fit(smooth(0.1), 0.1, scheme="integral", observation_noise=True)


@ref.STRICT
@pytest.mark.parametrize("scheme", ["euler", "midpoint", "flow", "integral"])
def test_derivatives_give_the_true_operators_by_any_scheme(scheme):
    x = np.random.default_rng(0).normal(size=(50, 3))
    layer = sp.SPOpInfLayer(3)
    layer.fit(sp.Transitions.from_derivatives(x, drift(x), 0.5), scheme=scheme)
    assert ref.distance(ref.flat(layer), THETA) < 1e-10 and layer.dt == 0.5


def test_what_needs_trajectories_refuses_derivatives():
    x = np.random.default_rng(0).normal(size=(50, 3))
    data, layer = sp.Transitions.from_derivatives(x, drift(x), 0.5), sp.systems.lorenz84().model
    for call in (sp.autofit, lambda data: sp.verify(layer, data), sp.MemoryModel(layer).fit):
        with pytest.raises(sp.DataError, match="needs trajectories"):
            call(data)
    with pytest.raises(sp.DataError, match="transpose"):
        sp.Transitions.from_derivatives(x, x.T, 0.5)


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_a_constraint_that_a_shift_of_cubic_terms_breaks_is_named(shift, recwarn):
    form = {"features": sp.Monomials(3), "feature_operator": [[0.0, 0, 0, 0], [0, -2, 0, 0]]}
    truth = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), [[0.0, 1], [-1, 2]], sigma=0.3, **form)
    x = truth.simulate([1.0, 1.0], 10_000, 0.01, 4, seed=0) + shift
    sp.SPOpInfLayer(2, features=sp.Monomials(3)).fit(x, 0.01, scheme="midpoint")
    assert any("constraint=None" in str(warning.message) for warning in recwarn) == (shift > 0)


def test_operator_errors_cover_the_features():
    def oscillator(features, operator):
        return sp.SPOpInfLayer.from_operators(
            np.zeros((2, 2, 2)), -np.eye(2), features=features, feature_operator=operator
        )

    truth = oscillator(sp.Monomials([(0, 0, 1)]), [[0.0], [-2]])
    errors = sp.analysis.operator_errors(oscillator(sp.Monomials(3), [[0.0, 0, 0, 0], [0.6, -1.2, 0, 0]]), truth)
    assert errors.features == pytest.approx(0.5) and tuple(errors) == (0, 0, 0, 0) and "features=0.5" in repr(errors)
    assert sp.analysis.operator_errors(oscillator(None, None), truth).features == 1


def test_features_that_pass_no_gradient_say_so():
    layer = sp.SPOpInfLayer(1, features=lambda a: np.sin(a.detach().numpy()))
    with pytest.warns(sp.SPOpInfWarning, match="pass no gradient"):
        layer(torch.ones(2, 1, dtype=torch.float64, requires_grad=True))
