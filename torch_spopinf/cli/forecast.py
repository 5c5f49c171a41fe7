"""``spopinf forecast``."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import torch

from torch_spopinf._files import atomic_write
from torch_spopinf._limits import require_memory
from torch_spopinf.analysis import moments
from torch_spopinf.cli.description import load_model
from torch_spopinf.cli.future import future_inputs
from torch_spopinf.cli.observations import StatesInFile, read_observations
from torch_spopinf.cli.outcome import Outcome, counted, prose, table
from torch_spopinf.cli.outputs import FIGURE_SUFFIXES, WRITERS, Paths, check_output, output_basis, write_paths
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import DataError, warn
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.models.model import Model
from torch_spopinf.structure.equations import state_names
from torch_spopinf.structure.signals import Drive

_PRINTED_TIMES, _PRINTED_STATES = 6, 5  # a table that a terminal holds; the file has the rest


def run(arguments: Namespace) -> Outcome:
    inputs = [path for path in (arguments.model, arguments.file, arguments.future_inputs) if path]
    check_output(arguments.out, inputs, WRITERS)
    if arguments.report:
        check_output(arguments.report, [*inputs, arguments.out], FIGURE_SUFFIXES)
    model = load_model(arguments.model, lattice=arguments.lattice)
    basis = output_basis(model, arguments)
    size = 8.0 * (arguments.steps + 1) * arguments.members * model.dim
    require_memory(size, "This forecast", "Lower --steps or --members.")
    past = read_observations(model, arguments.file, arguments)
    start = _starting_row(model, past)

    history = past.states[start + 1 - model.history_length : start + 1].double()
    driven = _drive(model, past, start, arguments).from_start()
    generator = as_generator(arguments.seed, history.device)
    states = model.forecast(
        history, arguments.steps, arguments.members, dt=past.dt, seed=generator, noise=arguments.noise, **driven
    )
    times = past.timeline.continued(start, arguments.steps, past.step)
    names, dates = state_names(model.names, model.dim), past.timeline.as_text(times)
    paths = Paths(states, times, names, basis, dates, past.timeline.clock)
    if isinstance(basis, POD) and arguments.noise:
        paths = replace(paths, residuals=basis.sample_residuals((arguments.members,), generator))
    with ExitStack() as stack:  # both files, or neither
        if arguments.report:
            from torch_spopinf.cli.figures.fan import save_fan

            save_fan(past, start, paths, stack.enter_context(atomic_write(arguments.report)), arguments.report.suffix)
        write_paths(arguments.out, paths)
    return _describe(paths, past, start, arguments)


def _starting_row(model: Model, past: StatesInFile) -> int:
    if past.states.ndim > 2:
        raise DataError(
            f"{past.path} has shape {tuple(past.states.shape)}, which is {past.states.shape[1]} trajectories. "
            "A forecast continues one: save it as a file of its own."
        )
    start = past.last_start(model.history_length)
    planned = past.inputs is not None and not past.states[start + 1 :].isfinite().any()  # the inputs go on alone
    if (unused := len(past.states) - 1 - start) and not planned:
        warn(
            f"The end of {past.path} has missing values or gaps, and the model starts from "
            f"{counted(model.history_length, 'complete snapshot')}. The forecast and its --steps therefore begin "
            f"{counted(unused, 'row')} before the end."
        )
    return start


def _drive(model: Model, past: StatesInFile, start: int, arguments: Namespace) -> Drive:
    """Return the inputs and the time from the history's first row on. The file's own inputs go as far as they can."""
    first, stop = start + 1 - model.history_length, start + 1 + arguments.steps
    future = future_inputs(model, arguments, max(stop - len(past.states), 0), past.step, past if past.stamped else None)
    times = None if past.clock is None else past.clock[start : start + 1] - (start - first) * past.dt
    if past.inputs is None or future is None:
        return Drive(None, times)
    for row in (~past.inputs[first:stop].isfinite().all(-1)).nonzero()[:1, 0].tolist():
        raise DataError(
            f"An input is missing in row {first + row + 1} of {past.path}, within the forecast. Fill it in."
        )
    return Drive(torch.cat([past.inputs[first:stop], future]), times)


def _describe(paths: Paths, past: StatesInFile, start: int, arguments: Namespace) -> Outcome:
    outcome = Outcome()
    diverged = int(paths.states[-1].isnan().any(-1).sum())
    lost = f" Of these, {diverged:,} diverged and are left out below." if diverged else ""
    text = (
        f"Continued {past.path} from {paths.stamp(0)} to {paths.stamp(-1)}, in {counted(arguments.steps, 'step')} with "
        f"{counted(arguments.members, 'member')}.{lost} Mean ± standard deviation:"
    )
    outcome.add(
        f"{prose(text)}\n{_summary(paths)}",
        dt=past.dt,
        names=paths.names,
        time=paths.times,
        dates=paths.dates,
        unused_rows=len(past.states) - 1 - start,
        diverged=diverged,
    )
    figure = f", and a fan chart to {arguments.report}" if arguments.report else ""
    outcome.add(
        f"Wrote {'fields' if paths.basis else 'states'} of shape {paths.shape} to {arguments.out}{figure}.",
        out=arguments.out,
        report=arguments.report,
        shape=paths.shape,
    )
    return outcome


def _summary(paths: Paths) -> str:
    """Return a table of the ensemble at a few times, for the leading states."""
    steps = np.unique(np.linspace(1, len(paths.states) - 1, _PRINTED_TIMES).round().astype(int))
    rows = []
    for step in steps.tolist():
        mean, spread, *_ = moments(paths.states[step, :, :_PRINTED_STATES])
        rows.append([paths.stamp(step), *(f"{m:.4g} ± {s:.2g}" for m, s in zip(mean, spread, strict=True))])
    hidden = len(paths.names) - _PRINTED_STATES
    more = f"\n  and {counted(hidden, 'more state')}" if hidden > 0 else ""
    return table(["time", *paths.names[:_PRINTED_STATES]], rows) + more
