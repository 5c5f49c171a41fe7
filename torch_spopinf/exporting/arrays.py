"""A model as named float64 arrays: the operators as the model reads them, and not its raw parameters."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_spopinf._files import atomic_write
from torch_spopinf.errors import SPOpInfError, warn
from torch_spopinf.nn.hybrid import HybridSDE
from torch_spopinf.nn.layer import SPOpInfLayer, layer_of
from torch_spopinf.nn.memory import MemoryModel, recursion_of
from torch_spopinf.nn.model import Model
from torch_spopinf.structure.memory import FADED

MATLAB_BYTES = 2**31  # in one variable of the format that SciPy writes


def write_arrays(model: Model, path: Path) -> list[Path]:
    """Write a model that is on the CPU as ``.npz`` or ``.mat``, and return the file."""
    if parts := _functions_in(model):
        warn(f"The arrays leave out the model's {' and '.join(parts)}. Write .onnx for the whole model.")
    named = _operators(layer_of(model)) | _facts(model) | (_memory(model) if isinstance(model, MemoryModel) else {})
    arrays = {name: _as_array(value) for name, value in named.items() if value is not None}
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        (_write_matlab if path.suffix.lower() == ".mat" else np.savez)(file, **arrays)
    return [path]


def _functions_in(model: Model) -> list[str]:
    base, known = getattr(model, "base", model), layer_of(model).known_drift
    parts = {"known drift": known if callable(known) else None, "network": getattr(model, "network", None)}
    if isinstance(base, HybridSDE):
        parts |= {"closure": base.closure, "diffusion": base.diffusion}
    return [name for name, part in parts.items() if part is not None]


def _operators(layer: SPOpInfLayer) -> dict[str, Any]:
    names = ["quadratic", "linear", "constant", "noise_factor"]
    names += ["input_operator", "bilinear_operator", "input_range"] if layer.inputs else []
    names += ["seasonal_forcing", "seasonal_linear", "seasonal_noise"] if layer.harmonics else []
    operators = {name: getattr(layer, name) for name in names}
    if isinstance(layer.known_drift, Tensor):
        operators["constant"] = layer.constant + layer.known_drift
    return operators


def _facts(model: Model) -> dict[str, Any]:
    names = ("dt", "period", "names", "input_names", "initial_state", "initial_time")
    basis = (
        {} if model.basis is None else {name: getattr(model.basis, name) for name in ("modes", "mean", "dual_modes")}
    )
    return {name: getattr(model, name) for name in names} | {f"basis_{name}": part for name, part in basis.items()}


def _memory(model: MemoryModel) -> dict[str, Any]:
    recursion = recursion_of(model)
    memory = recursion.memory
    arrays = {
        "substeps": recursion.parts,
        "lags": np.array(model.lags, np.int64),
        "center": memory.center,
        "constant": memory.lags.split(memory.weights)[0][:, 0],
        "state_weights": model.state_weights,
        "residual_weights": model.residual_weights,
        "noise_factor": memory.noise,
    }
    if model.inputs:
        arrays |= {"input_weights": model.input_weights, "input_center": memory.input_center}
    if waves := model.signals.waves:
        on_waves = memory.weights[:, memory.lags.driven][:, -waves:]
        arrays |= {"seasonal_forcing": on_waves, "seasonal_noise": memory.seasonal_noise}
    if memory.guard is not None:
        arrays |= {"whitening": memory.guard.whitening, "cap": memory.guard.cap, "faded": FADED}
    return {f"memory_{name}": value for name, value in arrays.items()}


def _as_array(value: Any) -> Any:
    return value.detach().cpu().double().numpy() if isinstance(value, Tensor) else np.asarray(value)


def _write_matlab(file: Any, **arrays: np.ndarray) -> None:
    """Numbers become doubles, which MATLAB's arithmetic expects, and names become cells, which are not padded."""
    from scipy.io import savemat

    if max(array.nbytes for array in arrays.values()) >= MATLAB_BYTES:
        raise SPOpInfError("A MATLAB file of this kind holds less than 2 GB. Write .npz instead.")
    converted = {name: array.astype(object if array.dtype.kind == "U" else float) for name, array in arrays.items()}
    savemat(file, converted, oned_as="column")
