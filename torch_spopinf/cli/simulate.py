"""``spopinf simulate``."""

import warnings
from argparse import Namespace

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite
from torch_spopinf.cli.description import load_layer
from torch_spopinf.cli.outcome import Outcome, counted
from torch_spopinf.cli.outputs import WRITERS, Paths, check_output, write_paths
from torch_spopinf.errors import SPOpInfError, SPOpInfWarning
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.structure.equations import state_names

_PILOT_STEPS = 500


def run(arguments: Namespace) -> Outcome:
    check_output(arguments.out, [arguments.model], WRITERS)
    layer = load_layer(arguments.model)
    if (dt := arguments.dt or layer.dt) is None:
        raise SPOpInfError(f"{arguments.model} was not fitted to a record, so it has no time step. Give --dt.")
    if arguments.fields and layer.basis is None:
        raise SPOpInfError(f"{arguments.model} has no basis to make fields with. Fit it with --rank.")
    size = 8.0 * (arguments.steps + 1) * (arguments.members or 1) * layer.dim
    require_memory(size, "This simulation", "Lower --steps or --members, or raise --dt.")
    start = _initial_state(layer, arguments.start)
    substeps = arguments.substeps or _resolving_substeps(layer, start, dt)
    start = start.expand(arguments.members, -1) if arguments.members else start
    states = layer.simulate(start, arguments.steps, dt, substeps, arguments.method, seed=arguments.seed)
    paths = Paths(states, dt, state_names(layer.names, layer.dim), None if arguments.fields is False else layer.basis)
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


def _initial_state(layer: SPOpInfLayer, given: list[float] | None) -> Tensor:
    dim = layer.dim
    if given is None:
        return layer.linear.new_zeros(dim) if layer.initial_state is None else layer.initial_state
    if len(given) != dim:
        raise SPOpInfError(f"--start has {counted(len(given), 'value')}, and the model {counted(dim, 'state')}.")
    return as_finite(given, "--start")


def _resolving_substeps(layer: SPOpInfLayer, start: Tensor, dt: float) -> int:
    """Return enough substeps for the states that a short pilot run visits, unless it diverges anyway."""
    substeps = layer.suggest_substeps(start[None], dt)
    with warnings.catch_warnings(action="ignore", category=SPOpInfWarning):
        pilot = layer.simulate(start, _PILOT_STEPS, dt, min(4 * substeps, 1000), seed=0)
    return max(substeps, layer.suggest_substeps(pilot, dt)) if torch.isfinite(pilot).all() else substeps
