"""The continuous models of opinf, whose products come in the order of `numpy.tril_indices`."""

from typing import Any

import numpy as np

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.interop._importing import imported_layer
from torch_spopinf.nn.layer import SPOpInfLayer


def from_opinf(model: Any, *, sigma: Any = None) -> SPOpInfLayer:
    """Return a layer with the drift of a fitted ``opinf.models.ContinuousModel``, and noise amplitudes `sigma`.

    The layer has the energy constraint if the operators meet it to rounding, and is unconstrained otherwise.
    """
    opinf = _import_opinf()
    if not isinstance(model, opinf.models.ContinuousModel):
        raise SPOpInfError(
            f"A {type(model).__name__} cannot be imported. Pass a ContinuousModel: of a ROM, rom.model; of a "
            "parametric model, model.evaluate(parameter). Discrete models have no drift."
        )
    degrees = [_degree(operator, opinf.operators) for operator in model.operators]
    if foreign := [type(op).__name__ for op, degree in zip(model.operators, degrees, strict=True) if degree is None]:
        raise SPOpInfError(
            f"The model has terms that a layer cannot hold: {', '.join(foreign)}. "
            "Refit it with constant, linear and quadratic operators only."
        )
    if any(operator.entries is None for operator in model.operators):
        raise SPOpInfError("The model's operators have no entries yet. Fit it first.")

    dim = model.state_dimension
    quadratic, linear, constant = np.zeros((dim, dim, dim)), np.zeros((dim, dim)), np.zeros(dim)
    k, j = np.tril_indices(dim)
    for operator, degree in zip(model.operators, degrees, strict=True):
        entries = operator.entries.toarray() if hasattr(operator.entries, "toarray") else operator.entries
        if np.iscomplexobj(entries):
            raise SPOpInfError(f"The {type(operator).__name__} is complex. Refit it on real and imaginary parts.")
        if degree == 2:
            quadratic[:, j, k] += entries
        elif degree == 1:
            linear += entries
        else:
            constant += entries.ravel()
    return imported_layer(quadratic, linear, constant, sigma)


def to_opinf(layer: SPOpInfLayer) -> Any:
    """Return the layer's drift as an ``opinf.models.ContinuousModel``. The noise has no place there."""
    opinf = _import_opinf()
    if not isinstance(layer, SPOpInfLayer):
        raise SPOpInfError(f"opinf cannot hold a {type(layer).__name__}. Pass an SPOpInfLayer, without any closure.")
    if callable(layer.known_drift):
        raise SPOpInfError("opinf cannot hold a known_drift that is a function. Export a layer without it.")
    at_origin = layer(layer.linear.new_zeros(len(layer.linear)))  # the constant and any known vector
    quadratic, linear, constant = (
        tensor.detach().double().cpu().numpy().copy() for tensor in (layer.quadratic, layer.linear, at_origin)
    )
    k, j = np.tril_indices(len(linear))
    return opinf.models.ContinuousModel(
        [
            opinf.operators.ConstantOperator(constant),
            opinf.operators.LinearOperator(linear),
            opinf.operators.QuadraticOperator(quadratic[:, j, k]),
        ]
    )


def _degree(operator: Any, operators: Any) -> int | None:
    """Return the degree of a constant, linear or quadratic operator. A subclass may compute anything, so has none."""
    if type(operator) is getattr(operators, "PolynomialOperator", None):
        return operator.polynomial_order if operator.polynomial_order <= 2 else None
    degrees = {operators.ConstantOperator: 0, operators.LinearOperator: 1, operators.QuadraticOperator: 2}
    return degrees.get(type(operator))


def _import_opinf() -> Any:
    try:
        import opinf
    except ImportError:
        raise SPOpInfError("This needs opinf. Install it with: pip install 'torch_spopinf[interop]'") from None
    return opinf
