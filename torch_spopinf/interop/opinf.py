"""The continuous models of opinf, whose products come in the order of `numpy.tril_indices`."""

from typing import Any

import numpy as np

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.interop._importing import Further, imported_layer
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.library import Monomials
from torch_spopinf.typing import ArrayLike


def from_opinf(model: Any, *, sigma: ArrayLike | None = None) -> SPOpInfLayer:
    """Convert a model of the opinf package to a layer.

    Args:
        model: A fitted ``opinf.models.ContinuousModel``.
        sigma: The amplitude of the noise: one number, or one for each state. Default: no noise.

    Returns:
        A layer with the same drift. It has the energy constraint if the operators meet it to rounding, and is
        unconstrained otherwise.

    Raises:
        SPOpInfError: If the model is not fitted, is discrete, or has a term that a layer cannot hold.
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
            "Refit it with polynomial, input and state-input operators only."
        )
    if any(operator.entries is None for operator in model.operators):
        raise SPOpInfError("The model's operators have no entries yet. Fit it first.")

    dim, inputs = model.state_dimension, model.input_dimension
    quadratic, sums = np.zeros((dim, dim, dim)), {"linear": np.zeros((dim, dim)), "constant": np.zeros(dim)}
    (k, j), further = np.tril_indices(dim), Further()
    for operator, kind in zip(model.operators, kinds, strict=True):
        entries = operator.entries.toarray() if hasattr(operator.entries, "toarray") else operator.entries
        if np.iscomplexobj(entries):
            raise SPOpInfError(f"The {type(operator).__name__} is complex. Refit it on real and imaginary parts.")
        if kind == "quadratic":
            quadratic[:, j, k] += entries
        elif isinstance(kind, int):
            for factors, column in zip(_monomials(dim, kind), entries.T, strict=True):
                further[factors] = further.get(factors, 0) + column
        elif kind == "bilinear_operator":  # its columns are those of kron(u, a)
            sums[kind] = sums.get(kind, 0) + entries.reshape(dim, inputs, dim).swapaxes(0, 1)
        elif kind is not None:
            sums[kind] = sums.get(kind, 0) + (entries.ravel() if kind == "constant" else entries)
    return imported_layer(quadratic, sigma=sigma, further=further, **sums)


def to_opinf(layer: SPOpInfLayer) -> Any:
    """Convert the drift of a layer to a model of the opinf package. The noise is left out.

    Args:
        layer: A dense layer. It may have inputs and `Monomials`.

    Returns:
        An ``opinf.models.ContinuousModel``.

    Raises:
        SPOpInfError: If the layer has a season, or a known drift or features that are a function.
    """
    opinf = _import_opinf()
    if not isinstance(layer, SPOpInfLayer):
        raise SPOpInfError(f"opinf cannot hold a {type(layer).__name__}. Pass an SPOpInfLayer, without any closure.")
    for role in layer.named_parts():
        raise SPOpInfError(f"opinf cannot hold a function as {role.replace(' ', '_')}. Export a layer without it.")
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
    return opinf.models.ContinuousModel(operators + _higher_operators(layer, opinf.operators))


def _higher_operators(layer: SPOpInfLayer, operators: Any) -> list[Any]:
    """Return one for each degree among the layer's monomials."""
    factors = [] if layer.features is None else layer.features.factors(layer.dim)
    columns = dict(zip(factors, layer.feature_operator.detach().double().cpu().numpy().T, strict=True))
    higher = []
    for degree in sorted(set(map(len, factors))):
        entries = np.stack([columns.get(each, np.zeros(layer.dim)) for each in _monomials(layer.dim, degree)], axis=1)
        higher.append(
            operators.CubicOperator(entries) if degree == 3 else operators.PolynomialOperator(degree, entries)
        )
    return higher


def _monomials(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Return them in opinf's order, which is by their last factor first."""
    return sorted(Monomials(degree).factors(dim), key=lambda factors: factors[::-1])


def _kind(operator: Any, operators: Any) -> str | int | None:
    """Return the layer's operator that this one adds to, or a higher degree. A subclass may compute anything."""
    if type(operator) is getattr(operators, "PolynomialOperator", None):
        return dict(enumerate(("constant", "linear", "quadratic"))).get(degree := operator.polynomial_order, degree)
    kinds: dict[Any, str | int] = {
        operators.ConstantOperator: "constant",
        operators.LinearOperator: "linear",
        operators.QuadraticOperator: "quadratic",
        operators.CubicOperator: 3,
        getattr(operators, "QuarticOperator", None): 4,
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
