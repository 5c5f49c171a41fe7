"""`export`: choosing the format, and the step that an ONNX file takes."""

from importlib.util import find_spec
from pathlib import Path

import torch

from torch_spopinf._files import PathLike, check_writable
from torch_spopinf._tensors import check_choice
from torch_spopinf.errors import SPOpInfError, option
from torch_spopinf.exporting.arrays import write_arrays
from torch_spopinf.integration.sde import EXPLICIT
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.pilot import default_start, resolving_substeps
from torch_spopinf.nn.models.protocol import schedule_for

SUFFIXES = (".onnx", ".npz", ".mat")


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
    with torch.device("cpu"):
        model = copied(model).cpu().eval()
        if path.suffix.lower() == ".onnx":
            return _export_step(model, path, dt, substeps, method)
        if (dt, substeps, method) != (None, None, "rk4"):
            raise SPOpInfError(
                f"Only an ONNX file takes a step. Leave out {option('dt')}, {option('substeps')} and "
                f"{option('method')}, or write .onnx."
            )
        return write_arrays(model.double(), path)


def _export_step(model: Model, path: Path, dt: float | None, substeps: int | None, method: str) -> list[Path]:
    dt = schedule_for(model, 1, dt).step
    check_choice(method, "method", EXPLICIT)
    substeps = resolving_substeps(model, default_start(model), dt) if substeps is None else substeps
    schedule = schedule_for(model, 1, dt, substeps, method)
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise SPOpInfError("This format needs onnx and onnxruntime. Run: pip install 'torch_spopinf[onnx]'")
    from torch_spopinf.exporting.onnx_files import write_onnx

    return write_onnx(model, path, schedule)
