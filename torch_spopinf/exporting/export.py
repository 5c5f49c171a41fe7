"""`export`: choosing the format, and the step that an ONNX file takes."""

import copy
from importlib.util import find_spec
from pathlib import Path

import torch

from torch_spopinf._files import PathLike, check_writable
from torch_spopinf.errors import SPOpInfError, quietly
from torch_spopinf.exporting.arrays import write_arrays
from torch_spopinf.integration.simulation import make_schedule
from torch_spopinf.integration.steps import MOST
from torch_spopinf.nn.layer import layer_of
from torch_spopinf.nn.memory import MemoryModel, recursion_of
from torch_spopinf.nn.model import Model
from torch_spopinf.nn.sde import SDEModule

SUFFIXES = (".onnx", ".npz", ".mat")
PILOT_STEPS = 500


@torch.no_grad()
def export(
    model: Model, path: PathLike, *, dt: float | None = None, substeps: int | None = None, method: str = "rk4"
) -> list[Path]:
    """Write a model for use without torch, in the format that the suffix names. Return the files written.

    ``.npz`` and ``.mat`` hold the projected operators and a memory's weights. ``.onnx`` holds one step of the whole
    model, from ``state``, ``increments`` and any ``u``, ``t`` and ``memory``. Two more files beside it make a first
    memory: ``NAME.from_history.onnx`` as `forecast` does, and ``NAME.from_state.onnx`` as `simulate` does.

    Args:
        dt: The length of the ONNX step. Default: that of the record.
        substeps: As in `simulate`, with `method`. Default: enough to resolve the model.
    """
    if not isinstance(model, Model):
        raise SPOpInfError(f"The model is a {type(model).__name__}. Pass a layer, a hybrid or a memory, then the path.")
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise SPOpInfError(f"Cannot tell the format of {path}. End its name in one of {', '.join(SUFFIXES)}.")
    check_writable(path)
    if isinstance(model, MemoryModel):
        recursion_of(model)  # refuses one that is not fitted
    with torch.device("cpu"):
        model = copy.deepcopy(model).cpu().eval()
        if path.suffix.lower() == ".onnx":
            return _export_step(model, path, dt, substeps, method)
        if (dt, substeps, method) != (None, None, "rk4"):
            raise SPOpInfError("Only an ONNX file takes a step. Leave out dt, substeps and method, or write .onnx.")
        return write_arrays(model.double(), path)


def resolving_substeps(model: Model, dt: float) -> int:
    """Return enough substeps for the states that a short run from the record's end visits, unless it diverges."""
    start = torch.zeros(model.dim, dtype=torch.float64) if model.initial_state is None else model.initial_state
    substeps = model.suggest_substeps(start[None], dt)
    if not isinstance(model, SDEModule):  # a memory resolves its base within its own step
        return substeps
    u = layer_of(model).input_range.nan_to_num(posinf=0, neginf=0).mean(0) if model.inputs else None
    with quietly():
        pilot = model.simulate(start, PILOT_STEPS, dt, min(2 * substeps, MOST), seed=0, u=u)
    return max(substeps, model.suggest_substeps(pilot, dt)) if pilot.isfinite().all() else substeps


def _export_step(model: Model, path: Path, dt: float | None, substeps: int | None, method: str) -> list[Path]:
    if (dt := model.dt if dt is None else dt) is None:
        raise SPOpInfError("The model was not fitted to a record, so it has no step of its own. Pass dt.")
    schedule = make_schedule(1, dt, resolving_substeps(model, dt) if substeps is None else substeps, method)
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise SPOpInfError("This format needs onnx and onnxruntime. Run: pip install 'torch_spopinf[onnx]'")
    from torch_spopinf.exporting.onnx_files import write_onnx

    return write_onnx(model, path, schedule)
