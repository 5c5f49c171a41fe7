"""`export`: choosing the format, and the step that an ONNX file takes."""

from importlib.util import find_spec
from pathlib import Path

import torch

from torch_spopinf._files import PathLike, check_writable
from torch_spopinf._tensors import check_choice, check_flag
from torch_spopinf.errors import SPOpInfError, option, wording
from torch_spopinf.exporting.arrays import write_arrays
from torch_spopinf.integration.sde import EXPLICIT
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.base_layer import find_layer, layer_of
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.pilot import default_start, resolving_substeps
from torch_spopinf.nn.models.protocol import schedule_for
from torch_spopinf.nn.models.spectral import SpectralLayer

SUFFIXES = (".onnx", ".npz", ".mat")


@torch.no_grad()
def export(
    model: Model,
    path: PathLike,
    *,
    dt: float | None = None,
    substeps: int | None = None,
    method: str = "rk4",
    closure_only: bool = False,
) -> list[Path]:
    """Write a model for use without torch, as arrays or as ONNX.

    A ``.npz`` or ``.mat`` file holds the operators and the weights of a memory, but no network. An ``.onnx`` file holds
    one step of the whole model. For a memory, two more files beside it start a run: ``NAME.from_history.onnx`` as
    `Model.forecast` does, and ``NAME.from_state.onnx`` as `Model.simulate` does.

    Args:
        model: Any fitted model.
        path: The file to write. Its suffix chooses the format.
        dt: The length of the ONNX step. Default: the step of the fitted data.
        substeps: The number of parts in which that step is taken. Default: enough to resolve the model.
        method: ``"rk4"`` or ``"euler"``.
        closure_only: Whether to leave out the known drift, so that you can use the rest in your own solver. An ONNX
            file then takes no step, but gives the ``tendency`` that the closure adds at a ``state``.

    Returns:
        The paths of the files that were written. `load` does not read them.

    Raises:
        SPOpInfError: If the suffix is unknown, or if the format cannot hold a part of the model.
    """
    if not isinstance(model, Model):
        raise SPOpInfError(f"The model is a {type(model).__name__}. Pass a layer, a hybrid or a memory, then the path.")
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise SPOpInfError(f"Cannot tell the format of {path}. End its name in one of {', '.join(SUFFIXES)}.")
    check_flag(closure_only, "closure_only")
    check_writable(path)
    with torch.device("cpu"):
        model = copied(model).cpu().eval()
        if closure_only:
            _drop_known_drift(model)
        if path.suffix.lower() == ".onnx":
            return _export_step(model, path, dt, substeps, method, closure_only)
        if (dt, substeps, method) != (None, None, "rk4"):
            raise SPOpInfError(
                f"Only an ONNX file takes a step. Leave out {option('dt')}, {option('substeps')} and "
                f"{option('method')}, or write .onnx."
            )
        return write_arrays(model.double(), path)


def _drop_known_drift(model: Model) -> None:
    if "known drift" not in model.named_parts():
        raise SPOpInfError("The model has no solver as its known drift, so it is all closure. Export it whole.")
    layer = layer_of(model)
    del layer.known_drift
    layer.known_drift = None


def _export_step(
    model: Model, path: Path, dt: float | None, substeps: int | None, method: str, closure_only: bool
) -> list[Path]:
    if isinstance(find_layer(model), SpectralLayer):
        raise SPOpInfError("The ONNX export has no Fourier transform. Write a spectral model as .npz or .mat.")
    if closure_only:
        if model.discrete_time:
            raise SPOpInfError("A memory corrects whole steps, so it has no tendency. Export its base, or write .npz.")
        dt, substeps = dt or model.dt or 1.0, 1  # no step is taken
    dt = schedule_for(model, 1, dt).step
    check_choice(method, "method", EXPLICIT)
    substeps = resolving_substeps(model, default_start(model), dt) if substeps is None else substeps
    schedule = schedule_for(model, 1, dt, substeps, method)
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise SPOpInfError("This format needs onnx and onnxruntime. Run: pip install 'torch_spopinf[onnx]'")
    from torch_spopinf.exporting.onnx_files import write_onnx
    from torch_spopinf.exporting.recording import REMEDY

    try:
        return write_onnx(model, path, schedule, closure_only)
    except SPOpInfError as error:
        if "known drift" not in model.named_parts():
            raise
        advice = (
            f"If your solver is the cause, {wording('closure_only=True', 'Python')} exports the closure without it."
        )
        raise SPOpInfError(f"{str(error).removesuffix(REMEDY).strip()} {advice}") from None
