"""A data file on a model's clock: how long its steps are, and where a forecast can start."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.cli.inputs import reader_options, require_rising_time
from torch_spopinf.cli.matching import read_states
from torch_spopinf.cli.outcome import counted
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.labels import labelled
from torch_spopinf.data.readers import Series
from torch_spopinf.data.readers.cf import civil_clock
from torch_spopinf.data.readers.reading import read_records
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.regular import SKIPPED, at_one_step
from torch_spopinf.data.timeline import Timeline
from torch_spopinf.errors import DataError, quietly, warn
from torch_spopinf.nn.calls.matching import UNSTATED, on_calendar_of, step_in_model_time, times_of_rows
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import SAME_STEP
from torch_spopinf.structure.signals import NO_DRIVE, Drive


@dataclass(frozen=True)
class StatesInFile:
    """A model's states ``(time, r)`` or ``(time, members, r)``, as a file holds them."""

    path: Path
    states: Tensor
    timeline: Timeline
    dt: float  # a step, in the model's time
    step: float  # the same, in the timeline's
    even: bool  # whether the rows are a step apart, but for gaps
    inputs: Tensor | None = None  # (time, m) or (time, members, m)
    clock: Tensor | None = None  # (time,): the model's time at each row, for a model with signals
    stamped: bool = False  # for such a model, whether the file has times of its own

    def record(self) -> Record:
        """Return the unbroken stretches, at one step."""
        if not self.even:
            raise DataError(
                f"The times in {self.path} are uneven, but leads are counted in steps. Interpolate the record to one "
                "step, or give --dt to treat its rows as evenly spaced."
            )
        rows = None if self.clock is None else torch.arange(len(self.states))[:, None]  # carried through the cuts
        record = as_record(
            self._usable(), t=self.timeline.evened(), missing="skip", dim=self.states.shape[-1], u=self._beside(rows)
        )
        runs = [Run(run.states, self.dt, self._drive(run)) for run in at_one_step(record, str(self.path)).runs]
        limits = None if self.inputs is None or record.input_range is None else record.input_range[:, :-1]
        return replace(record.with_runs(runs), input_range=limits)

    def last_start(self, length: int) -> int:
        """Return the last row that ends `length` complete snapshots with no gap in time."""
        times = self.timeline.evened()
        complete = self._usable().isfinite().all(-1) & times.isfinite()
        follows = torch.cat([complete.new_zeros(1), complete[:-1] & (times.diff() < SKIPPED * self.step)])
        rows = torch.arange(len(times))
        stretches = (rows - rows.where(~follows, 0).cummax(0).values + 1) * complete
        if stretches.max() < length:
            raise DataError(
                f"A forecast needs {counted(length, 'complete snapshot')} in a row, and the longest such stretch in "
                f"{self.path} has {int(stretches.max())}. Give more of the past, or fill in what is missing, as "
                "spopinf assimilate does."
            )
        return int((stretches >= length).nonzero()[-1])

    def _usable(self) -> Tensor:
        """Return the states, with NaN wherever an input is missing too."""
        if self.inputs is None:
            return self.states
        known = self.inputs.isfinite().all(-1, keepdim=True)
        return self.states.where(known if known.ndim == self.states.ndim else known[:, None], torch.nan)

    def _beside(self, rows: Tensor | None) -> Tensor | None:
        if rows is None or self.inputs is None:
            return rows
        rows = rows.view(-1, *[1] * (self.inputs.ndim - 1)).expand(*self.inputs.shape[:-1], 1)
        return torch.cat([self.inputs, rows], dim=-1)

    def _drive(self, run: Run) -> Drive:
        carried = run.drive.inputs
        if carried is None or self.clock is None:
            return NO_DRIVE
        return Drive(None if self.inputs is None else carried[..., :-1], self.clock[carried[..., -1].long()])


def read_observations(
    model: Model, path: Path, arguments: Namespace, start: str = "t0", fields: bool = False
) -> StatesInFile:
    """Read a file for a model. Without stamps or ``--dt``, its rows are one step of the model apart.

    `start` is the option that gives the time of its first row. With `fields`, fields are not reduced.
    """
    options, constants = reader_options(arguments), getattr(arguments, "input_values", None)
    series, inputs = read_states(model, path, options, arguments.inputs, fields=fields, constants=constants)
    timed, t0 = _timed(model, path, series, arguments), getattr(arguments, start)
    if not model.signals:
        return timed
    clock = times_of_rows(
        model, labelled(series), timed.dt if timed.even else None, UNSTATED if t0 is None else t0, start
    )
    return replace(timed, inputs=inputs, clock=clock, stamped=series.times is not None)


def _timed(model: Model, path: Path, series: Series, arguments: Namespace) -> StatesInFile:
    if series.times is not None:
        if arguments.dt is None:
            require_rising_time(series, str(path))
        clock = series.grid.clock if series.grid else civil_clock(series.epoch)
        timeline = Timeline(series.times.numpy(), series.time_unit or arguments.time_unit, series.epoch, clock)
        timeline = on_calendar_of(model, timeline, arguments.dt)
        step = timeline.even_step()
        if step is not None:
            dt = arguments.dt or step_in_model_time(model, step, dated=series.epoch is not None)
            return StatesInFile(path, series.states, timeline, dt, step, even=True)
        if arguments.dt is None:
            return _at_uneven_times(model, path, series.states, timeline)
        if len(series.states) == 1:
            return StatesInFile(path, series.states, timeline, arguments.dt, arguments.dt, even=True)
        warn(f"--dt overrides the time stamps of {path}, which are uneven. Time is counted from its first row.")
    dt = arguments.dt or _own_step(model, path)
    timeline = Timeline(dt * np.arange(len(series.states)), arguments.time_unit)
    return StatesInFile(path, series.states, timeline, dt, dt, even=True)


def _at_uneven_times(model: Model, path: Path, states: Tensor, timeline: Timeline) -> StatesInFile:
    if model.history_length > 1 and len(states) > 1:
        raise DataError(
            f"The times in {path} are uneven, but a memory needs an evenly spaced past. Interpolate the record to the "
            "model's step, or give --dt to treat its rows as evenly spaced."
        )
    dt = _own_step(model, path)
    return StatesInFile(path, states, timeline, dt, dt, even=False)


def _own_step(model: Model, path: Path) -> float:
    if model.dt is None:
        raise DataError(f"Neither the model nor {path} has a time step. Give --dt DT, or --time-column C.")
    return model.dt


def read_runs(
    model: Model, paths: list[Path], arguments: Namespace, start: str = "t0"
) -> tuple[Record, list[StatesInFile]]:
    """Return the record in some files or folders, with each file's share of it. A folder may hold a run a file."""
    files = [file for path in paths for file in _runs_in(path, arguments)]
    parts = [read_observations(model, file, arguments, start, arguments.fields) for file in files]
    for part in parts[1:]:
        if abs(part.dt / parts[0].dt - 1) > SAME_STEP:
            raise DataError(
                f"{part.path} has a step of {part.dt:.6g} and {parts[0].path} one of {parts[0].dt:.6g}. Thin the "
                "finer record."
            )
    first, *others = records = [replace(part, dt=parts[0].dt).record() for part in parts]
    if not others:
        return first, parts
    limits = None
    if first.input_range is not None:
        ranges = torch.cat([record.input_range for record in records if record.input_range is not None])
        limits = torch.stack([ranges.amin(0), ranges.amax(0)])
    lowest = torch.stack([record.lowest for record in records]).amin(0)
    highest = torch.stack([record.highest for record in records]).amax(0)
    joined = first.with_runs([run for record in records for run in record.runs])
    return replace(joined, lowest=lowest, highest=highest, input_range=limits, consecutive=False), parts


def _runs_in(path: Path, arguments: Namespace) -> list[Path]:
    if path.is_dir():
        with suppress(DataError), quietly():  # whatever is wrong is said when the files are read for the model
            return [name for name, _ in read_records([path], Request(**reader_options(arguments), find_members=True))]
    return [path]
