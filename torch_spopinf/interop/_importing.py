"""What all imported models share."""

from typing import Any

import numpy as np

from torch_spopinf._tensors import as_finite
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.library import Monomials
from torch_spopinf.structure.monomials import cubic_form

_ROUNDING = 1e-13

Further = dict[
    tuple[int, ...], np.ndarray
]  # the coefficients (r,) of each monomial beyond the quadratic, by its factors


def imported_layer(
    quadratic: np.ndarray, linear: np.ndarray, constant: np.ndarray, sigma: Any, further: Further, **driven: Any
) -> SPOpInfLayer:
    """Return the layer with these operators, under the energy constraint only if they already meet it."""
    tensor = as_finite(quadratic, "The quadratic operator")
    preserving = cubic_form(tensor).abs().max() <= _ROUNDING * tensor.abs().max()
    if monomials := sorted(further, key=lambda factors: (len(factors), factors)):
        driven |= {
            "features": Monomials(monomials),
            "feature_operator": np.stack([further[each] for each in monomials], 1),
        }
    return SPOpInfLayer.from_operators(
        tensor,
        linear,
        constant if constant.any() else None,
        sigma,
        constraint="energy" if preserving else None,
        **driven,
    )
