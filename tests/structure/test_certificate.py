import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import array


def lorenz63():
    theta = np.zeros((3, 10))
    theta[1, 2], theta[2, 1], theta[:, 6:9] = -1, 1, [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]]
    return theta


def certificate(theta, **keywords):
    return sp.SPOpInfLayer.from_operators(*ref.operators(theta), **keywords).certificate()


def growth(theta, center, weight):
    slope = weight @ theta @ ref.library_slopes(center).T
    return scipy.linalg.eigvalsh((slope + slope.T) / 2, weight)[-1]


def assert_traps(theta, ball, weight):
    center = array(ball.center)
    offsets = np.random.default_rng(0).normal(size=(2000, len(theta)))
    offsets *= 1.001 * ball.radius / np.sqrt(np.sum(offsets @ weight * offsets, 1, keepdims=True))
    assert growth(theta, center, weight) == pytest.approx(-ball.rate, rel=1e-6)
    assert np.sum(offsets @ weight * (ref.library(center + offsets) @ theta.T), 1).max() < 0


@pytest.mark.parametrize(("unit", "time"), [(1, 1), (1e-12, 1e6), (1e12, 1e-6)])
def test_lorenz63_has_its_known_ball(unit, time):
    ball = certificate(lorenz63() * unit / ref.library(np.full(3, float(unit))) / time)
    assert ball.rate * time == pytest.approx(1, rel=0.011)
    assert array(ball.center) / unit == pytest.approx([0, 0, 38], abs=0.7)
    assert ball.radius / unit == pytest.approx(38 * 8 / 3, rel=0.02)


def test_the_ball_is_in_the_constraints_own_energy():
    mixing = np.array([[1, 0.5, 0], [0, 2, -1], [0.3, 0, 0.5]])
    points = np.random.default_rng(0).normal(size=(40, 3))
    drift = ref.library(points @ mixing.T) @ lorenz63().T @ np.linalg.inv(mixing).T
    theta, weight = np.linalg.lstsq(ref.library(points), drift, rcond=None)[0].T, mixing.T @ mixing
    assert_traps(theta, certificate(theta, constraint=sp.EnergyConstraint(weight)), weight)
    assert certificate(theta, constraint=None) is None


@pytest.mark.parametrize("damping", [-2.0, -1.5, -1.0, 0.0])
@pytest.mark.parametrize("dim", [3, 4])
def test_a_ball_is_found_exactly_where_an_optimiser_finds_one(dim, damping):
    theta, eye = ref.truth(dim)[0].copy(), np.eye(dim)
    theta[:, -dim - 1 : -1] -= damping * eye
    search = scipy.optimize.minimize(lambda c: growth(theta, c, eye), np.zeros(dim), method="Nelder-Mead")
    ball = certificate(theta)
    assert (ball is not None) == (search.fun < 0)
    if ball is not None:
        assert_traps(theta, ball, eye)
        assert ball.rate > -0.98 * search.fun


def test_a_known_vector_moves_the_ball_and_a_known_function_voids_it():
    theta = np.array([[0.0, -2.0, 1.0]])
    assert certificate(theta, known_drift=[3.0])[1:] == pytest.approx((2, 2))
    assert certificate(theta, known_drift=lambda a: 0 * a) is None


def test_energy_preservation_alone_is_no_certificate():
    assert certificate(np.array([[0.0, 0.1, 0.0]])) is None
    assert certificate(np.array([[0, 0, 0, 0, 1.0, 0], [0, 0, 0, -1.0, 0, 0]])) is None
    assert sp.SPOpInfLayer(3).certificate() is None


def test_a_leak_of_energy_is_no_certificate():
    theta = lorenz63()
    theta[0, 0] = 1e-8
    assert certificate(theta, constraint=None) is None
    assert certificate(lorenz63(), constraint=None) is not None
