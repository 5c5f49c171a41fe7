"""What all imported models share."""

from typing import Any

import numpy as np

from torch_spopinf._tensors import as_finite
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.monomials import cubic_form

_ROUNDING = 1e-13


def imported_layer(
    quadratic: np.ndarray, linear: np.ndarray, constant: np.ndarray, sigma: Any, **driven: Any
) -> SPOpInfLayer:
    """Return the layer with these operators, under the energy constraint only if they already meet it."""
    tensor = as_finite(quadratic, "The quadratic operator")
    preserving = cubic_form(tensor).abs().max() <= _ROUNDING * tensor.abs().max()
    return SPOpInfLayer.from_operators(
        tensor,
        linear,
        constant if constant.any() else None,
        sigma,
        constraint="energy" if preserving else None,
        **driven,
    )
