import numpy as np
import pytest
import scipy.io
import torch

import torch_spopinf as sp
from torch_spopinf.interop import from_opinf, from_pysindy, to_opinf

opinf = pytest.importorskip("opinf")
pysindy = pytest.importorskip("pysindy")

RNG = np.random.default_rng(0)
X, RATES, CONTROL = RNG.normal(size=(200, 4)), RNG.normal(size=(200, 4)), RNG.normal(size=(200, 1))


def drift(layer):
    return layer(torch.from_numpy(X)).detach().numpy()


def opinf_drift(model):
    return np.array([model.rhs(0, state) for state in X])


def sindy(library, rates=RATES, threshold=0.0, **options):
    return pysindy.SINDy(pysindy.STLSQ(threshold=threshold), library).fit(X, t=1.0, x_dot=rates, **options)


@pytest.mark.parametrize("terms", ["cAH", "AH", "H", "A"])
def test_an_opinf_model_comes_in_unchanged(terms):
    model = opinf.models.ContinuousModel(terms).fit(X.T, RATES.T)
    layer = from_opinf(model, sigma=[1, 2, 3, 4])
    np.testing.assert_allclose(drift(layer), opinf_drift(model), atol=1e-14)
    assert (layer.constraint is None) == ("H" in terms)
    assert layer.sigma.tolist() == [1, 2, 3, 4]


def test_a_layer_goes_to_opinf_with_its_known_forcing_and_returns_constrained():
    layer = sp.SPOpInfLayer(4, known_drift=[1.0, 2, 3, 4])
    layer.fit(X.cumsum(0), 0.1, scheme="midpoint")
    model = to_opinf(layer)
    np.testing.assert_allclose(opinf_drift(model), drift(layer), atol=1e-12)
    returned = from_opinf(model)
    assert isinstance(returned.constraint, sp.EnergyConstraint)
    torch.testing.assert_close(returned.quadratic, layer.quadratic, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: opinf.models.ContinuousModel([type("Own", (opinf.operators.CubicOperator,), {})()]), "Own"),
        (lambda: opinf.models.DiscreteModel("A").fit(X.T), "DiscreteModel"),
        (lambda: opinf.models.ContinuousModel("AH"), "Fit it"),
    ],
)
def test_opinf_terms_that_we_cannot_hold_are_refused_by_name(make, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        from_opinf(make())


def test_a_known_function_cannot_go_to_opinf():
    with pytest.raises(sp.SPOpInfError, match="known_drift"):
        to_opinf(sp.SPOpInfLayer(3, known_drift=torch.sin))


@pytest.mark.parametrize(
    "library",
    [
        pysindy.PolynomialLibrary(2),
        pysindy.PolynomialLibrary(2, include_bias=False, interaction_only=True),
        pysindy.CustomLibrary([lambda a, b: 3 * a * b, lambda a: (a + 1) ** 2]) + pysindy.IdentityLibrary(),
    ],
)
def test_a_pysindy_model_comes_in_unchanged(library):
    model = sindy(library, feature_names=list("wxyz"))
    layer = from_pysindy(model)
    np.testing.assert_allclose(drift(layer), model.predict(X), atol=1e-13)
    assert (layer.constraint, layer.names) == (None, list("wxyz"))


@pytest.mark.parametrize("higher", ["CubicOperator", "QuarticOperator", "PolynomialOperator"])
def test_opinfs_higher_orders_come_and_go(higher):
    operator = getattr(opinf.operators, higher)(*[4] * (higher == "PolynomialOperator"))
    theirs = opinf.models.ContinuousModel([opinf.operators.LinearOperator(), operator]).fit(X.T, RATES.T)
    layer, expected = from_opinf(theirs), np.stack([theirs.rhs(0.0, state) for state in X[:5]])
    np.testing.assert_allclose(drift(layer)[:5], expected, atol=1e-9)
    np.testing.assert_allclose([to_opinf(layer).rhs(0.0, state) for state in X[:5]], expected, atol=1e-9)


@pytest.mark.parametrize("degree", [3, 4])
def test_pysindys_higher_orders_import(degree):
    theirs = sindy(pysindy.PolynomialLibrary(degree))
    layer = from_pysindy(theirs)
    np.testing.assert_allclose(drift(layer), theirs.predict(X), atol=1e-9)
    assert isinstance(layer.features, sp.Monomials)


def test_unused_cubic_terms_do_no_harm():
    truth = sp.systems.lorenz96(4).model
    layer = from_pysindy(sindy(pysindy.PolynomialLibrary(3), drift(truth), threshold=0.2))
    torch.testing.assert_close(layer.quadratic, truth.quadratic)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sindy(pysindy.PolynomialLibrary(3), u=CONTROL), r"x0\^2 u0"),
        (lambda: sindy(pysindy.FourierLibrary()), "sin"),
        (lambda: sindy(pysindy.PolynomialLibrary(2), u=CONTROL), "u0"),
        (lambda: pysindy.DiscreteSINDy().fit(X, t=1), "Discrete"),
        (pysindy.SINDy, "Fit it"),
    ],
)
@pytest.mark.filterwarnings("ignore:Sparsity")
def test_pysindy_terms_that_we_cannot_hold_are_refused_by_name(make, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        from_pysindy(make())


@pytest.mark.parametrize("dim", [3, 9])
def test_the_wakes_galerkin_operators_load(public_data, dim):
    operators = scipy.io.loadmat(public_data / f"vonkarman/galerkin{dim}.mat")
    quadratic, linear, a = operators["Q"], operators["L"], np.linspace(-1, 2, dim)
    layer = sp.SPOpInfLayer.from_operators(quadratic, linear, constraint=None)
    np.testing.assert_allclose(layer(torch.from_numpy(a)).detach(), quadratic @ a @ a + linear @ a, atol=1e-14)
    with pytest.raises(sp.ConstraintError):
        sp.SPOpInfLayer.from_operators(quadratic, linear)


def test_opinf_input_and_state_input_operators_go_both_ways():
    controls = np.random.default_rng(1).normal(size=(200, 2))
    model = opinf.models.ContinuousModel("cAHBN").fit(X.T, RATES.T, controls.T)
    layer = sp.interop.from_opinf(model)
    for peer in (model, sp.interop.to_opinf(layer)):
        rates = [peer.rhs(0, x, lambda t, u=u: u) for x, u in zip(X[:5], controls, strict=False)]
        np.testing.assert_allclose(layer(X[:5], controls[:5]).detach(), rates, atol=1e-12)


def test_pysindy_controls_become_inputs():
    model = sindy(pysindy.PolynomialLibrary(2, interaction_only=True), u=CONTROL)
    layer = sp.interop.from_pysindy(model)
    assert (layer.input_names, layer.bilinear) == (["u0"], True)
    np.testing.assert_allclose(layer(X, CONTROL).detach(), model.predict(X, u=CONTROL), atol=1e-12)
