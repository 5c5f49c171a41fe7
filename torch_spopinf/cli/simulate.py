"""``spopinf simulate``."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite
from torch_spopinf.cli.description import load_model
from torch_spopinf.cli.future import future_inputs
from torch_spopinf.cli.outcome import Outcome, counted
from torch_spopinf.cli.outputs import WRITERS, Paths, check_output, output_basis, write_paths
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.pilot import default_start, resolving_substeps
from torch_spopinf.structure.equations import state_names
from torch_spopinf.structure.signals import Drive


def run(arguments: Namespace) -> Outcome:
    check_output(arguments.out, [path for path in (arguments.model, arguments.future_inputs) if path], WRITERS)
    model = load_model(arguments.model, lattice=arguments.lattice)
    if (dt := arguments.dt or model.dt) is None:
        raise SPOpInfError(f"{arguments.model} was not fitted to a record, so it has no time step. Give --dt.")
    basis = output_basis(model, arguments)
    size = 8.0 * (arguments.steps + 1) * (arguments.members or 1) * model.dim
    require_memory(size, "This simulation", "Lower --steps or --members, or raise --dt.")
    start = _initial_state(model, arguments.start)
    drive = _drive(model, arguments, dt)
    substeps = arguments.substeps or resolving_substeps(model, start, dt, drive, arguments.method)
    start = start.expand(arguments.members, -1) if arguments.members else start
    states = model.simulate(
        start,
        arguments.steps,
        dt,
        substeps,
        arguments.method,
        seed=arguments.seed,
        noise=arguments.noise,
        **drive.from_start(),
    )
    began = 0.0 if drive.times is None else float(drive.times)  # the stamps follow the season
    paths = Paths(states, began + dt * np.arange(len(states)), state_names(model.names, model.dim), basis)
    grid = basis.grid if basis and model.lattice else model.basis and model.basis.grid
    if arguments.out.suffix.lower() == ".nc" and grid:  # go on in the source's own time
        shift = grid.end - (0.0 if drive.times is None else model.initial_time or 0.0)
        paths = replace(paths, times=shift + paths.times, clock=grid.clock)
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


def _initial_state(model: Model, given: list[float] | None) -> Tensor:
    dim = model.dim
    if given is None:
        return default_start(model)
    if len(given) != dim:
        raise SPOpInfError(f"--start has {counted(len(given), 'value')}, and the model {counted(dim, 'state')}.")
    return as_finite(given, "--start")


def _drive(model: Model, arguments: Namespace, dt: float) -> Drive:
    """Return the inputs, and the time of the start. The last row of the path begins no step, so any input will do."""
    inputs = future_inputs(model, arguments, arguments.steps, dt)
    t0 = arguments.t0 if arguments.t0 is not None else model.initial_time or 0.0
    times = None if model.period is None else torch.tensor([t0], dtype=torch.float64)
    return Drive(None if inputs is None else torch.cat([inputs, inputs[-1:]]), times)
