import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid

import torch_spopinf as sp
from torch_spopinf.systems import StochasticBurgers

X = np.linspace(0, np.pi, 513)


def cole_hopf(time, viscosity=0.2):
    decay = np.exp(-viscosity * time)
    return 2 * viscosity * decay * np.sin(X) / (1.2 + decay * np.cos(X))


def cole_hopf_error(modes, substeps):
    equation = StochasticBurgers(modes, length=np.pi, viscosity=0.2, growth=0, sigma=[])
    initial = trapezoid(equation.field(np.eye(modes), len(X)).numpy() * cole_hopf(0), X)
    final = equation.solve(1.0, 1.0, substeps=substeps, initial=initial).coefficients[-1]
    return np.abs(equation.field(final, len(X)).numpy() - cole_hopf(1.0)).max()


def test_first_order_convergence_in_time_to_the_cole_hopf_solution():
    errors = np.array([cole_hopf_error(48, substeps) for substeps in (200, 400, 800)])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 2, rtol=0.02)


def test_spectral_convergence_in_space():
    errors = np.array([cole_hopf_error(modes, 200_000) for modes in (4, 8, 12)])
    assert (errors[:-1] / errors[1:] > 10).all()


def test_the_galerkin_tensor_matches_quadrature_and_keeps_the_energy():
    model = StochasticBurgers(length=np.pi, advection=1.5).galerkin(7)
    a, k = np.random.default_rng(0).standard_normal(7), np.arange(1, 8)[:, None]
    sines, slopes = np.sqrt(2 / np.pi) * np.sin(k * X), np.sqrt(2 / np.pi) * k * np.cos(k * X)
    advection = np.einsum("ijk,j,k", model.quadratic.detach(), a, a)
    np.testing.assert_allclose(advection, trapezoid(-1.5 * (a @ sines) * (a @ slopes) * sines, X), atol=1e-12)
    assert abs(a @ advection) < 1e-13


def test_the_kept_wiener_path_drives_the_galerkin_model_along_the_same_path():
    equation = StochasticBurgers(12)
    run = equation.solve(5.0, seed=3)
    path = equation.galerkin(12).simulate(
        run.coefficients[0], 100, 0.05, 50, "euler", increments=run.increments_for(12)
    )
    assert sp.analysis.path_error(path, run.coefficients) < 1e-4
    assert run.increments.std() == pytest.approx(np.sqrt(1e-3), rel=0.03)
    assert torch.equal(run.increments_for(2), run.increments[:, :2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StochasticBurgers(2), "sigma"),
        (lambda: StochasticBurgers(viscosity=-1), "viscosity"),
        (lambda: StochasticBurgers(8).galerkin(9), "rank"),
        (lambda: StochasticBurgers(8).solve(1, initial=np.ones(9)), "initial"),
        (lambda: StochasticBurgers().solve(0.01), "one step"),
        (lambda: StochasticBurgers().solve(50, 1, substeps=1, initial=[100]), "blew up"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        call()
