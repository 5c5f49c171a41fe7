"""Quadratic PySINDy models, from any library of pointwise terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.interop._importing import imported_layer
from torch_spopinf.nn.layer import SPOpInfLayer


def from_pysindy(model: Any, *, sigma: Any = None) -> SPOpInfLayer:
    """Return a layer with the drift and names of a fitted ``pysindy.SINDy``, and noise amplitudes `sigma`.

    The library may hold any terms, as long as those with a non-zero coefficient are at most quadratic. The layer has
    the energy constraint if the operators meet it to rounding, and is unconstrained otherwise.
    """
    _check_model(model)
    coefficients = np.asarray(model.coefficients())
    used = coefficients.any(axis=0)
    coefficients, dim = coefficients[:, used], len(coefficients)

    def terms(states: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(model.feature_library.transform(states))[:, used]

    # Custom libraries name their terms freely, so each term is judged by its values.
    try:
        quadratic, linear, constant = _interpolate(terms, dim)
        probes = np.random.default_rng(0).normal(size=(70, dim)) * np.logspace(-3, 3, 70)[:, None]
        values = terms(probes)
    except (ValueError, IndexError, TypeError) as error:
        raise SPOpInfError(
            f"The terms of a {type(model.feature_library).__name__} are not functions of one state ({error}). "
            "Refit the model with PolynomialLibrary(degree=2)."
        ) from None
    expected = np.einsum("fjk,nj,nk->nf", quadratic, probes, probes, optimize=True) + probes @ linear.T + constant
    matching = np.isclose(values, expected, rtol=1e-9, atol=1e-12).all(axis=0)
    if foreign := np.array(model.get_feature_names())[used][~matching].tolist():
        raise SPOpInfError(
            f"The model has terms that a layer cannot hold: {', '.join(foreign[:20])}. "
            "Refit it with PolynomialLibrary(degree=2)."
        )
    constant = coefficients @ constant + getattr(model.optimizer, "intercept_", 0.0)
    layer = imported_layer(np.tensordot(coefficients, quadratic, 1), coefficients @ linear, constant, sigma)
    layer.names = list(model.feature_names)
    return layer


def _check_model(model: Any) -> None:
    if not any(base.__name__ == "SINDy" for base in type(model).__mro__) or getattr(model, "discrete_time", False):
        raise SPOpInfError(f"This {type(model).__name__} cannot be imported. Pass a continuous-time pysindy.SINDy.")
    if not hasattr(model.optimizer, "coef_"):
        raise SPOpInfError("The model has no coefficients yet. Fit it first.")
    if model.n_control_features_:
        controls = ", ".join(model.feature_names[-model.n_control_features_ :])
        raise SPOpInfError(f"The model has control inputs, which a layer cannot hold: {controls}. Refit it without u.")


def _interpolate(terms: Callable[[np.ndarray], np.ndarray], dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each term the quadratic that agrees with it at 0, ±eⱼ and eⱼ + eₖ; exact for a monomial."""
    eye, (j, k) = np.eye(dim), np.triu_indices(dim, 1)
    values = np.nan_to_num(terms(np.vstack([np.zeros(dim), eye, -eye, eye[j] + eye[k]])), posinf=0, neginf=0)
    origin, ahead, behind, paired = np.split(values, [1, 1 + dim, 1 + 2 * dim])
    quadratic = np.zeros((values.shape[1], dim, dim))
    quadratic[:, range(dim), range(dim)] = ((ahead + behind) / 2 - origin).T
    quadratic[:, j, k] = (paired - ahead[j] - ahead[k] + origin).T
    return quadratic, (ahead - behind).T / 2, origin[0]
