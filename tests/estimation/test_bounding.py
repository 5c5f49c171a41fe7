"""The bounded fit against a general-purpose optimiser."""

import numpy as np
import pytest
import scipy.optimize

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, array, fitted, flat

pytestmark = ref.QUIET


@pytest.fixture(scope="module")
def growing():
    """Short runs of a system that grows in two directions, which no centre can damp together."""
    rng, theta = np.random.default_rng(0), ref.truth(3)[0].copy()
    theta[:, 6:9] += np.diag([1.6, 2.0, 1.8])
    x = ref.integrate(theta, np.ones(3), rng.normal(size=(60, 3)), DT, np.sqrt(DT) * rng.normal(size=(20, 60, 3)))
    assert fitted(x)[0].certificate() is None
    return x


def growth(theta, center, weight=None):
    slope = (np.eye(3) if weight is None else weight) @ theta @ ref.library_slopes(center).T
    return np.linalg.eigvalsh(slope + slope.T) / 2


def test_no_model_trapped_about_the_same_centre_is_likelier(growing):
    (_, free), (layer, result) = fitted(growing), fitted(growing, bounded=True)
    center, rate, _ = layer.certificate()
    basis = ref.null_space(ref.energy_rows(3), np.ones((3, 10), bool))
    design, response = ref.library(growing[:-1]).reshape(-1, 10), np.diff(growing, axis=0).reshape(-1, 3) / DT

    def cost(point):
        variances = np.mean((response - design @ (basis @ point).reshape(3, 10).T) ** 2, axis=0) * DT**2
        return len(design) / 2 * np.sum(np.log(2 * np.pi * variances) + 1)

    def room(point):
        return -rate - growth((basis @ point).reshape(3, 10), array(center))

    own = basis.T @ flat(layer).ravel()
    best = scipy.optimize.minimize(cost, own, method="SLSQP", constraints={"type": "ineq", "fun": room})
    assert result.converged
    assert result.log_likelihood == pytest.approx(-cost(own), rel=1e-9)
    assert result.likelihood_given_up == pytest.approx(free.log_likelihood - result.log_likelihood, abs=1e-6)
    assert result.likelihood_given_up > 0.1
    assert room(best.x).min() > -1e-4
    assert cost(own) - best.fun < 0.01 + 0.02 * result.likelihood_given_up


@pytest.mark.parametrize(
    ("layer", "options"),
    [
        ({"constraint": ref.constraint("full weight", 3)[0]}, {}),
        ({"constraint": ref.constraint("diagonal weight", 3)[0], "noise": "full"}, {"scheme": "midpoint"}),
        ({"constant": False, "known_drift": [1.0, 0.0, 2.0]}, {"ridge": 0.1}),
        ({}, {"scheme": "flow", "tol": 1e-4}),
        ({}, {"observation_noise": True}),
        ({}, {"standardize": True}),
        ({"support": {"constant": [True, False, True]}}, {}),
    ],
    ids=["full weight", "midpoint", "known vector", "flow", "observation noise", "standardize", "support"],
)
def test_an_active_bound_combines_with_other_options(growing, layer, options):
    layer, result = fitted(growing, layer=layer, bounded=True, **options)
    weight = layer.constraint.weight
    assert result.converged
    assert result.likelihood_given_up > 0
    assert result.constraint_residual < 1e-14
    assert growth(flat(layer), array(layer.certificate().center), None if weight is None else array(weight)).max() < 0


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_an_active_bound_does_not_depend_on_the_units(growing, unit):
    (_, plain), (layer, result) = fitted(growing, bounded=True), fitted(unit * growing, bounded=True)
    assert result.likelihood_given_up == pytest.approx(plain.likelihood_given_up, rel=0.02)
    assert layer.certificate() is not None


def test_members_from_far_away_do_not_diverge(growing):
    layer, _ = fitted(growing, bounded=True)
    assert layer.simulate(100 * growing[0], 20, 0.1, substeps=200, seed=0).isfinite().all()


def test_a_fit_that_has_a_certificate_is_unchanged():
    x = ref.record(3, 300, members=50)
    (plain, _), (layer, result) = fitted(x), fitted(x, bounded=True)
    assert result.likelihood_given_up == 0
    assert ref.distance(flat(layer), flat(plain)) < 1e-12


def test_a_support_that_rules_out_a_certificate_is_refused(growing):
    layer = sp.SPOpInfLayer(3, support={"quadratic": False, "linear": 1 - np.eye(3)})
    with pytest.raises(sp.ConstraintError, match="diagonal linear terms"):
        layer.fit(growing, DT, bounded=True)
    assert not flat(layer).any()


def test_error_bars_on_the_edge_are_refused(growing):
    with pytest.raises(sp.SPOpInfError, match="bounded=False"):
        fitted(growing, bounded=True)[1].sample(1)
