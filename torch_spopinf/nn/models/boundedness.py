"""What can be proved about the long run of a model with memory."""

import torch
from torch import Tensor

from torch_spopinf.nn.models.base_layer import layer_of
from torch_spopinf.nn.models.flows import Flow
from torch_spopinf.nn.models.hybrid import as_hybrid
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.model import Boundedness, Model
from torch_spopinf.nn.models.sde import SDEModule
from torch_spopinf.structure.memory import Lags, companion
from torch_spopinf.structure.signals import Drive


def with_guard(base: SDEModule) -> Boundedness:
    """A capped term is a bounded forcing, which the damping of a certified base outgrows. So is a built-in closure."""
    if not as_hybrid(base)._drift_is_built_in():
        return Model.boundedness(base)
    if layer_of(base).certificate() is None:
        return Boundedness(False, "Not provably bounded: its base has no trapping ball.")
    return Boundedness(True, "Provably bounded: its base has a trapping ball, and the memory's term is capped.")


def without_guard(flow: Flow, lags: Lags, weights: Tensor) -> Boundedness:
    """On a linear base the whole model is linear, and its modes decide."""
    if not is_linear(flow.base) or lags.feature_lags:
        return Boundedness(False, "Not provably bounded: its base is not linear, and its memory has no guard.")
    propagator, _ = affine_step(flow, weights.device)
    growth = float(torch.linalg.eigvals(companion(lags, weights.double(), propagator)).abs().max())
    if growth < 1:
        return Boundedness(True, f"Provably bounded: it is linear, and its slowest mode loses {1 - growth:.2g} a step.")
    return Boundedness(False, f"Not bounded: it is linear, and one of its modes gains {growth - 1:.2g} a step.")


def affine_step(flow: Flow, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the matrix and the offset of a linear base's flow. Signals only force it, and cannot make it unbounded."""
    dim, inputs = flow.base.dim, flow.base.inputs
    points = torch.eye(dim + 1, dim, dtype=torch.float64, device=device)  # the last is zero
    images = flow(points, Drive(points.new_zeros(dim + 1, inputs) if inputs else None, points[:, 0] * 0))
    return (images[:-1] - images[-1]).T, images[-1]


def is_linear(base: SDEModule) -> bool:
    """Whether a base's drift is known to be linear, with a matrix that no signal changes."""
    if not isinstance(base, SPOpInfLayer) or not base._is_polynomial():
        return False
    return not any(
        part.any() for part in (base.quadratic, base.feature_operator, base.bilinear_operator, base.seasonal_linear)
    )
