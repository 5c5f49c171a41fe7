"""A model as named float64 arrays: the operators as the model reads them, and not its raw parameters."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_spopinf._files import atomic_write
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import SPOpInfError, warn, wording
from torch_spopinf.nn.calls.builtin import is_plain
from torch_spopinf.nn.models.model import Model

MATLAB_BYTES = 2**31  # in one variable of the format that SciPy writes


def write_arrays(model: Model, path: Path) -> list[Path]:
    """Write a model that is on the CPU as ``.npz`` or ``.mat``, and return the file."""
    named = model.export_arrays() | _facts(model)
    altered = not all(is_plain(part) for part in model.modules() if isinstance(part, Model))
    if parts := [*model.named_parts(), *["own forward or hooks"] * altered]:
        remedy = "Write .onnx for the whole model."
        if model.lattice is not None and parts == ["known drift"]:  # a solver, which ONNX seldom takes
            remedy = (
                f"They are the closure for your own solver, which {wording('closure_only=True', 'Python')} confirms."
            )
        warn(f"The arrays leave out the model's {' and '.join(parts)}. {remedy}")
    arrays = {name: _as_array(value) for name, value in named.items() if value is not None}
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        (_write_matlab if path.suffix.lower() == ".mat" else np.savez)(file, **arrays)
    return [path]


def _facts(model: Model) -> dict[str, Any]:
    names = ("dt", "period", "names", "input_names", "initial_state", "initial_time")
    basis = {}
    if isinstance(model.basis, POD):
        basis = {name: getattr(model.basis, name) for name in ("modes", "mean", "dual_modes")}
    return {name: getattr(model, name) for name in names} | {f"basis_{name}": part for name, part in basis.items()}


def _as_array(value: Any) -> Any:
    return value.detach().cpu().double().numpy() if isinstance(value, Tensor) else np.asarray(value)


def _write_matlab(file: Any, **arrays: np.ndarray) -> None:
    """Numbers become doubles, which MATLAB's arithmetic expects, and names become cells, which are not padded."""
    from scipy.io import savemat

    if max(array.nbytes for array in arrays.values()) >= MATLAB_BYTES:
        raise SPOpInfError("A MATLAB file of this kind holds less than 2 GB. Write .npz instead.")
    converted = {name: array.astype(object if array.dtype.kind == "U" else float) for name, array in arrays.items()}
    savemat(file, converted, oned_as="column")
