"""``spopinf assimilate``, and what ``fit --from-observations`` shares with it."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from torch_spopinf._files import atomic_write
from torch_spopinf.assimilation.analysis import EXACT, Analysis
from torch_spopinf.assimilation.assimilate import assimilate
from torch_spopinf.cli.description import load_model
from torch_spopinf.cli.inputs import reader_options, require_rising_time
from torch_spopinf.cli.matching import read_states
from torch_spopinf.cli.outcome import Outcome
from torch_spopinf.cli.outputs import FIGURE_SUFFIXES, WRITERS, Paths, check_output, output_basis, write_paths
from torch_spopinf.data.readers import Series
from torch_spopinf.data.readers.cf import civil_clock
from torch_spopinf.data.timeline import Timeline
from torch_spopinf.errors import DataError
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.structure.equations import state_names


def run(arguments: Namespace) -> Outcome:
    files = [arguments.model, arguments.file]
    for path, suffixes in ((arguments.out, WRITERS), (arguments.spread, WRITERS), (arguments.report, FIGURE_SUFFIXES)):
        if path:
            check_output(path, files, suffixes)
            files.append(path)
    model = load_model(arguments.model, lattice=arguments.lattice)
    basis = output_basis(model, arguments)
    series, inputs = read_states(model, arguments.file, reader_options(arguments), arguments.inputs, sensed=True)
    require_rising_time(series, str(arguments.file))
    if model.basis is None and series.states.ndim > 2:
        raise DataError(f"{arguments.file} holds {series.states.shape[1]} trajectories. Save one as a file of its own.")
    options = {name: getattr(arguments, name) for name in ("noise", "members", "lag", "seed")}
    t0 = UNSTATED if arguments.t0 is None else arguments.t0
    analysis = assimilate(model, series, arguments.dt, u=inputs, t0=t0, **options)

    timeline, names = timeline_of(analysis, series, arguments.time_unit), state_names(model.names, model.dim)
    stamps = timeline.as_text(timeline.times), timeline.clock
    mean = Paths(analysis.mean, timeline.times, names, basis, *stamps)
    with ExitStack() as stack:  # all the files, or none
        draw_report(stack, analysis, timeline, arguments.report)
        if arguments.spread:  # those of coefficients do not add up to a field's
            spread = Paths(analysis.spread, timeline.times, names, basis if model.lattice else None, *stamps)
            WRITERS[arguments.spread.suffix.lower()](stack.enter_context(atomic_write(arguments.spread)), spread)
        write_paths(arguments.out, mean)
    outcome = Outcome()
    describe_analysis(outcome, analysis)
    others = "".join(f" Wrote {path}." for path in files[3:])
    text = f"Wrote {'fields' if basis else 'states'} of shape {mean.shape} to {arguments.out}.{others}"
    outcome.add(text, out=arguments.out, report=arguments.report, shape=mean.shape, names=names, dt=analysis.dt)
    return outcome


def timeline_of(analysis: Analysis, series: Series, unit: str | None) -> Timeline:
    """Return the file's times, with those of the steps that it skips."""
    steps = np.arange(len(analysis.mean))
    if series.times is None:
        return Timeline(analysis.dt * steps, unit)
    clock = series.grid.clock if series.grid else civil_clock(series.epoch)
    own = Timeline(series.times.numpy(), series.time_unit or unit, series.epoch, clock)
    grid = analysis.observed.steps
    if own.months:
        times = own.continued(0, len(steps) - 1, analysis.dt)
    elif grid.moved > EXACT:
        days_to_epoch = 0.0 if series.epoch is None else (series.epoch - datetime(1970, 1, 1)) / timedelta(days=1)
        return replace(own, times=grid.stamps(len(steps)) - days_to_epoch)
    else:
        times = np.interp(steps, grid.rows.numpy(), own.times)
    times[grid.rows.numpy()] = own.times
    return replace(own, times=times)


def draw_report(stack: ExitStack, analysis: Analysis, timeline: Timeline, path: Path | None) -> None:
    if path:
        from torch_spopinf.cli.figures.estimate import save_estimate

        save_estimate(analysis, timeline, stack.enter_context(atomic_write(path)), path.suffix)


def describe_analysis(outcome: Outcome, analysis: Analysis) -> None:
    facts = {name: getattr(analysis, name) for name in ("log_likelihood", "innovation_ratio", "inflation", "members")}
    outcome.add(analysis.summary().partition("\nWarning: ")[0], observation_sigma=analysis.noise, **facts)
