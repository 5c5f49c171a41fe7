"""What a `MemoryModel` tells of itself: in words, as arrays, and whether it is provably bounded."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.nn.models.base_layer import layer_of
from torch_spopinf.nn.models.flows import Flow
from torch_spopinf.nn.models.hybrid import as_hybrid
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.model import Boundedness, Model
from torch_spopinf.nn.models.sde import SDEModule
from torch_spopinf.structure.memory import FADED, Lags, companion
from torch_spopinf.structure.signals import Drive


def in_words(model: Any) -> tuple[str, dict[str, Any]]:
    """Return what a memory adds to the equations of its layer, in sentences and as facts."""
    of_base, facts = model.base.describe_additions()
    sigma = model.noise_covariance.diagonal().sqrt()
    if not model.lags:
        sources = " alone, with no lags"
    elif model.lags == (1,):
        sources = " and from the states and errors one step back"
    else:
        sources = f" and from the states and errors at lags of {', '.join(map(str, model.lags))} steps"
    if model.feature_steps:
        sources += ", with their features"
    if model.network is not None:
        sources += ", in part by a network"
    amplitudes = ", ".join(f"{value:.3g}" for value in sigma.tolist())
    text = (
        f"{of_base} A memory corrects each step of these equations from the present state{sources}. "
        f"Its own noise replaces theirs, with a sigma of {amplitudes}."
    )
    return text.strip(), facts | {"lags": model.lags, "sigma": sigma, "noise_covariance": model.noise_covariance}


def as_arrays(model: Any) -> dict[str, Any]:
    """Return the arrays of a memory's base, and its own with the prefix ``memory_``."""
    memory = model._memory()
    constant, _, _ = memory.lags.split(memory.weights)
    arrays = {
        "substeps": model._flow.parts,
        "lags": np.array(model.lags, np.int64),
        "center": memory.center,
        "constant": constant[:, 0],
        "state_weights": model.state_weights,
        "residual_weights": model.residual_weights,
        "noise_factor": memory.noise,
    }
    if model.feature_steps:
        arrays |= {"feature_weights": model.feature_weights}
    if model.inputs:
        arrays |= {"input_weights": model.input_weights, "input_center": memory.input_center}
    if waves := model.signals.waves:
        arrays |= {"seasonal_forcing": memory.weights[:, -waves:], "seasonal_noise": memory.seasonal_noise}
    if memory.guard is not None:
        arrays |= {"whitening": memory.guard.whitening, "cap": memory.guard.cap, "faded": FADED}
    arrays |= model._sites.arrays(model)
    return model.base.export_arrays() | {f"memory_{name}": value for name, value in arrays.items()}


def boundedness(model: Any) -> Boundedness:
    """Return whether a fitted memory is provably bounded, with the reason."""
    flow = model._flow  # which refuses an unfitted memory
    if model.guarded:
        return _with_guard(model.base)
    return _without_guard(flow, model._lags, model.weights)


def _with_guard(base: SDEModule) -> Boundedness:
    """A capped term is a bounded forcing, which the damping of a certified base outgrows. So is a built-in closure."""
    if base.lattice is not None:
        return base.boundedness()
    if not as_hybrid(base)._drift_is_built_in():
        return Model.boundedness(base)
    if layer_of(base).certificate() is None:
        return Boundedness(False, "Not provably bounded: its base has no trapping ball.")
    return Boundedness(True, "Provably bounded: its base has a trapping ball, and the memory's term is capped.")


def _without_guard(flow: Flow, lags: Lags, weights: Tensor) -> Boundedness:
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
    dim = flow.base.dim
    inputs = flow.base.inputs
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
