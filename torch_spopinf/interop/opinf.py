"""The continuous models of opinf, whose products come in the order of `numpy.tril_indices`."""

from typing import Any

import numpy as np

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.interop._importing import imported_layer
from torch_spopinf.nn.models.layer import SPOpInfLayer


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
    kinds = [_kind(operator, opinf.operators) for operator in model.operators]
    if foreign := [type(op).__name__ for op, kind in zip(model.operators, kinds, strict=True) if kind is None]:
        raise SPOpInfError(
            f"The model has terms that a layer cannot hold: {', '.join(foreign)}. "
            "Refit it with constant, linear, quadratic, input and state-input operators only."
        )
    if any(operator.entries is None for operator in model.operators):
        raise SPOpInfError("The model's operators have no entries yet. Fit it first.")

    dim, inputs = model.state_dimension, model.input_dimension
    quadratic, sums = np.zeros((dim, dim, dim)), {"linear": np.zeros((dim, dim)), "constant": np.zeros(dim)}
    k, j = np.tril_indices(dim)
    for operator, kind in zip(model.operators, kinds, strict=True):
        entries = operator.entries.toarray() if hasattr(operator.entries, "toarray") else operator.entries
        if np.iscomplexobj(entries):
            raise SPOpInfError(f"The {type(operator).__name__} is complex. Refit it on real and imaginary parts.")
        if kind == "quadratic":
            quadratic[:, j, k] += entries
        elif kind == "bilinear_operator":  # its columns are those of kron(u, a)
            sums[kind] = sums.get(kind, 0) + entries.reshape(dim, inputs, dim).swapaxes(0, 1)
        elif kind is not None:
            sums[kind] = sums.get(kind, 0) + (entries.ravel() if kind == "constant" else entries)
    return imported_layer(quadratic, sigma=sigma, **sums)


def to_opinf(layer: SPOpInfLayer) -> Any:
    """Return the layer's drift as an ``opinf.models.ContinuousModel``. The noise has no place there."""
    opinf = _import_opinf()
    if not isinstance(layer, SPOpInfLayer):
        raise SPOpInfError(f"opinf cannot hold a {type(layer).__name__}. Pass an SPOpInfLayer, without any closure.")
    if callable(layer.known_drift):
        raise SPOpInfError("opinf cannot hold a known_drift that is a function. Export a layer without it.")
    if layer.period is not None:
        raise SPOpInfError("opinf cannot hold a season. Export layer.frozen(u, t), or fit the waves as inputs.")
    origin = layer.linear.new_zeros(layer.dim)
    at_origin = (
        layer(origin, origin.new_zeros(layer.inputs)) if layer.inputs else layer(origin)
    )  # with any known vector
    quadratic, linear, constant, gain, bilinear = (
        tensor.detach().double().cpu().numpy().copy()
        for tensor in (layer.quadratic, layer.linear, at_origin, layer.input_operator, layer.bilinear_operator)
    )
    k, j = np.tril_indices(len(linear))
    operators = [
        opinf.operators.ConstantOperator(constant),
        opinf.operators.LinearOperator(linear),
        opinf.operators.QuadraticOperator(quadratic[:, j, k]),
    ]
    operators += [opinf.operators.InputOperator(gain)] if layer.inputs else []
    operators += [opinf.operators.StateInputOperator(np.hstack(list(bilinear)))] if layer.bilinear else []
    return opinf.models.ContinuousModel(operators)


def _kind(operator: Any, operators: Any) -> str | None:
    """Return the name of the layer's operator that this one adds to. A subclass may compute anything, so has none."""
    if type(operator) is getattr(operators, "PolynomialOperator", None):
        return dict(enumerate(("constant", "linear", "quadratic"))).get(operator.polynomial_order)
    kinds = {
        operators.ConstantOperator: "constant",
        operators.LinearOperator: "linear",
        operators.QuadraticOperator: "quadratic",
        operators.InputOperator: "input_operator",
        operators.StateInputOperator: "bilinear_operator",
    }
    return kinds.get(type(operator))


def _import_opinf() -> Any:
    try:
        import opinf
    except ImportError:
        raise SPOpInfError("This needs opinf. Install it with: pip install 'torch_spopinf[interop]'") from None
    return opinf
