"""``spopinf simulate``."""

import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite
from torch_spopinf.cli.description import Runnable, load_model
from torch_spopinf.cli.future import future_inputs
from torch_spopinf.cli.outcome import Outcome, counted
from torch_spopinf.cli.outputs import WRITERS, Paths, check_output, output_basis, write_paths
from torch_spopinf.errors import SPOpInfError, SPOpInfWarning
from torch_spopinf.nn.layer import layer_of
from torch_spopinf.nn.memory import MemoryModel
from torch_spopinf.structure.equations import state_names
from torch_spopinf.structure.signals import Drive

_PILOT_STEPS = 500


def run(arguments: Namespace) -> Outcome:
    check_output(arguments.out, [path for path in (arguments.model, arguments.future_inputs) if path], WRITERS)
    model = load_model(arguments.model)
    if (dt := arguments.dt or model.dt) is None:
        raise SPOpInfError(f"{arguments.model} was not fitted to a record, so it has no time step. Give --dt.")
    basis = output_basis(model, arguments)
    size = 8.0 * (arguments.steps + 1) * (arguments.members or 1) * model.dim
    require_memory(size, "This simulation", "Lower --steps or --members, or raise --dt.")
    start = _initial_state(model, arguments.start)
    drive = _drive(model, arguments)
    substeps = arguments.substeps or _resolving_substeps(model, start, dt, drive)
    start = start.expand(arguments.members, -1) if arguments.members else start
    states = model.simulate(
        start, arguments.steps, dt, substeps, arguments.method, seed=arguments.seed, **drive.from_start()
    )
    paths = Paths(states, dt * np.arange(len(states)), state_names(model.names, model.dim), basis)
    if arguments.out.suffix.lower() == ".nc" and model.basis and model.basis.grid:  # go on in the source's own time
        paths = replace(paths, times=model.basis.grid.end + paths.times, clock=model.basis.grid.clock)
    write_paths(arguments.out, paths)

    outcome = Outcome()
    outcome.add(
        f"Wrote {'fields' if paths.basis else 'states'} of shape {paths.shape} to {arguments.out}: "
        f"{counted(arguments.steps, 'step')} of {dt:.6g}, each in {counted(substeps, 'part')}.",
        out=arguments.out,
        shape=paths.shape,
        dt=dt,
        substeps=substeps,
        diverged=int(states[-1].isnan().any(-1).sum()),
    )
    return outcome


def _initial_state(model: Runnable, given: list[float] | None) -> Tensor:
    dim = model.dim
    if given is None:
        return next(model.parameters()).new_zeros(dim) if model.initial_state is None else model.initial_state
    if len(given) != dim:
        raise SPOpInfError(f"--start has {counted(len(given), 'value')}, and the model {counted(dim, 'state')}.")
    return as_finite(given, "--start")


def _drive(model: Runnable, arguments: Namespace) -> Drive:
    """Return the inputs, and the time of the start. The last row of the path begins no step, so any input will do."""
    inputs = future_inputs(model, arguments, arguments.steps)
    t0 = arguments.t0 if arguments.t0 is not None else layer_of(model).initial_time or 0.0
    times = None if model.period is None else torch.tensor([t0], dtype=torch.float64)
    return Drive(None if inputs is None else torch.cat([inputs, inputs[-1:]]), times)


def _resolving_substeps(model: Runnable, start: Tensor, dt: float, drive: Drive) -> int:
    """Return enough substeps for the states that a short pilot run visits, unless it diverges anyway."""
    substeps = model.suggest_substeps(start[None], dt)
    if isinstance(model, MemoryModel):  # it resolves its base within its own step
        return substeps
    with warnings.catch_warnings(action="ignore", category=SPOpInfWarning):
        steps = _PILOT_STEPS if drive.inputs is None else min(_PILOT_STEPS, len(drive.inputs) - 1)
        pilot = model.simulate(
            start, steps, dt, min(4 * substeps, 1000), seed=0, **drive.at(slice(steps + 1)).from_start()
        )
    return max(substeps, model.suggest_substeps(pilot, dt)) if torch.isfinite(pilot).all() else substeps
