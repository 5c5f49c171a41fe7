"""A model's step as ONNX files, each checked in onnxruntime against torch before any is written."""

import json
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import onnxruntime
import torch

from torch_spopinf._files import atomic_write
from torch_spopinf.errors import SPOpInfError, option
from torch_spopinf.exporting.own_code import delegate_own_code
from torch_spopinf.exporting.recording import MORE, REMEDY, record
from torch_spopinf.exporting.steps import ExportedStep, Function, Tendency
from torch_spopinf.exporting.translation import translate
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.networks.convolutions import ConvClosure

CHECKED_MEMBERS = MORE + 2  # a number that no recording has seen
SAME_IN_FLOAT64, SAME_IN_FLOAT32 = 1e-8, 1e-3  # of an output's largest entry: rounding, amplified by a memory's weights


def write_onnx(model: Model, path: Path, schedule: Schedule, tendency_only: bool = False) -> list[Path]:
    """Write the step of a model that is on the CPU and in evaluation mode, and return the files."""
    for part in model.modules():
        if isinstance(part, Model):
            part.stepper = "torch"  # no recording can follow a kernel
        if isinstance(part, ConvClosure):
            part.uses_shifted_copies = True
    kind = Tendency if tendency_only else ExportedStep
    contents, delegating = None, copied(model)
    if delegate_own_code(delegating):
        with suppress(Exception):  # torch's exporter and onnxruntime fail in many ways. Our rules then name the cause.
            contents = _checked_graphs(kind(delegating, schedule))
    contents = contents or _checked_graphs(kind(model, schedule))
    files = {path.with_suffix(f".{name}{path.suffix}") if name else path: data for name, data in contents.items()}
    with ExitStack() as stack:  # a step must not be left beside the start of an earlier model
        for file, content in files.items():
            stack.enter_context(atomic_write(file)).write_bytes(content)
    return list(files)


def _checked_graphs(step: ExportedStep) -> dict[str, bytes]:
    contents = {}
    for name, function in step.functions().items():
        program = record(*function)
        single = any(result.dtype == torch.float32 for call in program.calls for result in call.results)
        contents[name] = translate(program, name or "step", _metadata(step)).SerializeToString()
        _require_agreement(contents[name], function, SAME_IN_FLOAT32 if single else SAME_IN_FLOAT64)
    return contents


def _metadata(step: ExportedStep) -> dict[str, str]:
    model, schedule = step.model, step.schedule
    facts = {
        "dt": step.dt,
        "substeps": schedule.substeps,
        "method": schedule.method,
        "history_length": model.history_length,
        "names": model.names,
        "input_names": model.input_names,
        "period": model.period,
        "initial_state": None if model.initial_state is None else model.initial_state.tolist(),
        "initial_time": model.initial_time,
    }
    return {name: json.dumps(value) for name, value in facts.items() if value is not None}


def _require_agreement(content: bytes, function: Function, tolerance: float) -> None:
    """A user's module can do what no recording sees."""
    arguments = {name: tensor.contiguous() for name, tensor in function.example(CHECKED_MEMBERS).items()}
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    found = session.run(None, {name: tensor.numpy() for name, tensor in arguments.items()})
    for values, expected in zip(found, function.call(**arguments).values(), strict=True):
        if not torch.isfinite(expected).all():
            raise SPOpInfError(
                f"The model overflows within one step. Raise {option('substeps')}, or check its coefficients."
            )
        if not np.allclose(values, expected.numpy(), rtol=0, atol=tolerance * float(expected.abs().max())):
            raise SPOpInfError(f"The model computes in a way that the ONNX export cannot follow. {REMEDY}")
