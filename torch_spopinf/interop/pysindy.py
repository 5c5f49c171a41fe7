"""Polynomial PySINDy models, from any library of pointwise terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_spopinf.errors import SPOpInfError, warn
from torch_spopinf.interop._importing import Further, imported_layer
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.typing import ArrayLike

_Operators = tuple[np.ndarray, np.ndarray, np.ndarray]
_PROBES = 20  # states at which the layer must agree with the model's predictions
_ROUNDING = 1e-9  # of an equation's largest rate there


def from_pysindy(model: Any, *, sigma: ArrayLike | None = None) -> SPOpInfLayer:
    """Convert a model of PySINDy to a layer. The states keep their names, and controls become inputs.

    Args:
        model: A fitted ``pysindy.SINDy``. Each term with a coefficient must be a monomial of the states, or a control
            times at most one state.
        sigma: The amplitude of the noise: one number, or one for each state. Default: no noise.

    Returns:
        A layer with the same drift. It has the energy constraint if the operators meet it to rounding, and is
        unconstrained otherwise.

    Raises:
        SPOpInfError: If the model is not fitted, is discrete, or has a term that a layer cannot hold.
    """
    _check_model(model)
    coefficients = np.asarray(model.coefficients())
    used = coefficients.any(axis=0)
    # Until the end, the controls count as further states.
    coefficients, dim = coefficients[:, used], len(coefficients) + model.n_control_features_

    def terms(states: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(model.feature_library.transform(states))[:, used]

    # Custom libraries name their terms freely, so each term is judged by its values.
    try:
        quadratic, linear, constant = _interpolate(terms, dim)
        probes = np.random.default_rng(0).normal(size=(70, dim)) * np.logspace(-3, 3, 70)[:, None]
        values, monomials = terms(probes), _higher_monomials(terms, probes, len(coefficients))
    except (ValueError, IndexError, TypeError) as error:
        raise SPOpInfError(
            f"The terms of a {type(model.feature_library).__name__} are not functions of one state ({error}). "
            "Refit the model with a PolynomialLibrary."
        ) from None
    expected = _evaluate((quadratic, linear, constant), probes)
    matching = np.isclose(values, expected, rtol=1e-9, atol=1e-12).all(axis=0)
    further = Further()
    for n, (factors, size) in monomials.items():
        further[factors] = further.get(factors, 0) + size * coefficients[:, n]
        matching[n], quadratic[n], linear[n], constant[n] = True, 0, 0, 0
    if foreign := np.array(model.get_feature_names())[used][~matching].tolist():
        raise SPOpInfError(
            f"The model has terms that a layer cannot hold: {', '.join(foreign[:20])}. "
            "Refit it with monomials in which a control multiplies at most one state. Other functions of the states "
            "can be the features of an SPOpInfLayer."
        )
    constant = coefficients @ constant + getattr(model.optimizer, "intercept_", 0.0)
    operators = np.tensordot(coefficients, quadratic, 1), coefficients @ linear, constant
    return _layer(_as_predicted(model, operators, further), further, list(model.feature_names), sigma)


def _higher_monomials(
    terms: Callable[[np.ndarray], np.ndarray], probes: np.ndarray, states: int
) -> dict[int, tuple[tuple[int, ...], float]]:
    """Return the factors and the size of each term that is a multiple of a product of three or more of the `states`."""
    sizes, doubled = np.split(terms(np.vstack([np.ones(probes.shape[1]), 1 + np.eye(probes.shape[1])])), [1])
    with np.errstate(all="ignore"):
        powers = np.nan_to_num(np.log2(doubled / sizes).T[:, :states], posinf=0, neginf=0).round().clip(0).astype(int)
    values, found = terms(probes), {}
    for n in np.flatnonzero(powers.sum(1) > 2):
        factors = tuple(np.repeat(np.arange(states), powers[n]).tolist())
        if np.allclose(values[:, n], sizes[0, n] * probes[:, factors].prod(1), rtol=1e-9, atol=0):
            found[int(n)] = factors, sizes[0, n]
    return found


def _layer(operators: _Operators, further: Further, names: list[str], sigma: Any) -> SPOpInfLayer:
    """Return the layer of upper-triangular operators on the states and then the controls."""
    quadratic, linear, constant = operators
    dim, driven = len(constant), {}
    for j, k in np.argwhere(quadratic[:, dim:, dim:].any(0))[:1] + dim:
        raise SPOpInfError(
            f"The model has a product of controls, {names[j]} {names[k]}, which a layer cannot hold. "
            "Pass that product as a control of its own, and leave it out of the library."
        )
    if len(names) > dim:
        bilinear = quadratic[:, :dim, dim:].transpose(2, 0, 1)
        driven = {"input_operator": linear[:, dim:], "bilinear_operator": bilinear if bilinear.any() else None}
    layer = imported_layer(quadratic[:, :dim, :dim], linear[:, :dim], constant, sigma, further, **driven)
    layer.names, layer.input_names = names[:dim], names[dim:] or None
    return layer


def _as_predicted(model: Any, operators: _Operators, further: Further) -> _Operators:
    """Return the operators of what the model predicts beside the `further` terms.

    A wrapped regressor keeps its intercept to itself.
    """

    def predict(states: np.ndarray) -> np.ndarray:
        states, controls = np.split(states, [len(constant)], axis=1)
        rates = np.asarray(model.predict(states, u=controls if controls.size else None)).reshape(states.shape)
        return rates - sum(np.outer(states[:, factors].prod(1), column) for factors, column in further.items())

    quadratic, linear, constant = operators
    probes = np.random.default_rng(0).uniform(0.5, 2, size=(_PROBES, linear.shape[1]))  # unused terms may need x > 0
    rates = predict(probes)

    def agrees(candidate: _Operators) -> bool:
        return bool((np.abs(_evaluate(candidate, probes) - rates) <= _ROUNDING * np.abs(rates).max(0)).all())

    if agrees(operators):
        return operators
    with_intercept = quadratic, linear, constant + (rates - _evaluate(operators, probes)).mean(0)
    if agrees(with_intercept):
        return with_intercept
    if agrees(predicted := _interpolate(predict, linear.shape[1])):
        warn("The model's predict disagrees with its coefficients, as after unbias=True. The layer follows predict.")
        return predicted
    raise SPOpInfError("The model's predict is not the polynomial of its coefficients. Refit it with pysindy.STLSQ.")


def _evaluate(operators: _Operators, states: np.ndarray) -> np.ndarray:
    quadratic, linear, constant = operators
    return np.einsum("fjk,nj,nk->nf", quadratic, states, states, optimize=True) + states @ linear.T + constant


def _check_model(model: Any) -> None:
    if not any(base.__name__ == "SINDy" for base in type(model).__mro__) or getattr(model, "discrete_time", False):
        raise SPOpInfError(f"This {type(model).__name__} cannot be imported. Pass a continuous-time pysindy.SINDy.")
    if not hasattr(model.optimizer, "coef_"):
        raise SPOpInfError("The model has no coefficients yet. Fit it first.")


def _interpolate(terms: Callable[[np.ndarray], np.ndarray], dim: int) -> _Operators:
    """Return for each term the quadratic that agrees with it at 0, ±eⱼ and eⱼ + eₖ; exact for a monomial."""
    eye, (j, k) = np.eye(dim), np.triu_indices(dim, 1)
    values = np.nan_to_num(terms(np.vstack([np.zeros(dim), eye, -eye, eye[j] + eye[k]])), posinf=0, neginf=0)
    origin, ahead, behind, paired = np.split(values, [1, 1 + dim, 1 + 2 * dim])
    quadratic = np.zeros((values.shape[1], dim, dim))
    quadratic[:, range(dim), range(dim)] = ((ahead + behind) / 2 - origin).T
    quadratic[:, j, k] = (paired - ahead[j] - ahead[k] + origin).T
    return quadratic, (ahead - behind).T / 2, origin[0]
