"""From the files on the command line to trajectories."""

import re
from argparse import Namespace
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.assimilation.series import interpolated
from torch_spopinf.cli.driving import period_of, read_inputs, without_inputs
from torch_spopinf.cli.lattices import fields_to_fit, lattice_of
from torch_spopinf.cli.outcome import counted
from torch_spopinf.data.alignment import aligned
from torch_spopinf.data.axes import SiteFields
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.clock import Clock
from torch_spopinf.data.drives import without_fill_values
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.labels import labelled
from torch_spopinf.data.lattice_checks import warn_of_uneven_spacing
from torch_spopinf.data.oddities import constant_states, stacked_variables, start_up_rows
from torch_spopinf.data.pod import POD
from torch_spopinf.data.readers import Series
from torch_spopinf.data.readers.members import stack_members
from torch_spopinf.data.readers.reading import read_members, read_records
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.selection import listing
from torch_spopinf.data.record import Record
from torch_spopinf.data.timeline import Timeline, clock_from_zero, row_times
from torch_spopinf.data.times import ends_summer_time
from torch_spopinf.errors import DataError, warn
from torch_spopinf.structure.lattice import Lattice

MOST_STATES = 200
_ROWS = 4096  # looked at together
_CALENDAR_NAMES = re.compile(
    r"(year|yr|yyyy),((month|mon|mo|mm)(,(day|dy|dd))?|quarter|qtr|doy(,(hour|hr))?)(?=,)",
    re.IGNORECASE,
)
_READER_OPTIONS = (
    "columns time_column variables transpose missing date_format delimiter decimal header encoding skip_rows "
    "member_column name_column sheet layout axes"
)


@dataclass(frozen=True)
class Trajectories:
    """States ``(time, r)`` or ``(time, members, r)``, one a file, with either one step or their own times."""

    states: list[Tensor]
    dt: float | None
    times: list[Tensor] | None = None
    names: list[str] | None = None
    basis: POD | None = None
    time_unit: str | None = None
    inputs: list[Tensor] | None = None
    input_names: list[str] | None = None
    period: float | None = None
    t0: list[float] | float = 0.0  # where there are no `times`
    clock: Clock | None = None
    lattice: Lattice | None = None
    sources: list[Series] = field(default_factory=list)  # as they were read
    fields: SiteFields | None = None  # the same on a lattice

    @property
    def dim(self) -> int:
        return self.states[0].shape[-1] if self.basis is None else self.basis.rank

    def record(self) -> Record:
        """Return them checked, with whatever is missing left out."""
        t0 = None if self.period is None else self.t0
        record = as_record(self.states, self.dt, self.times, missing="skip", dim=self.dim, u=self.inputs, t0=t0)
        return replace(record, names=self.names, input_names=self.input_names, clock=self.clock)


def reader_options(arguments: Namespace) -> dict[str, Any]:
    rounds_times = getattr(arguments, "from_observations", False) or hasattr(arguments, "lag")  # as a filter does
    if arguments.dt is not None and arguments.time_column is not None and not rounds_times:
        raise DataError("--dt is not allowed with --time-column, since each gives the step. Leave out one of them.")
    """Return the flags for reading as keywords of `read_series`."""
    return {name: getattr(arguments, name) for name in _READER_OPTIONS.split()}


def read_file(path: Path, options: dict[str, Any]) -> Series:
    """Read a file as one array, in which any members lie side by side."""
    return stack_members(read_members(path, Request(**options, find_members=True)))


def read_trajectories(arguments: Namespace) -> Trajectories:
    """Read, check and, with ``--rank``, reduce the files."""
    request = Request(**reader_options(arguments), find_members=True)
    found = read_records(arguments.files, request)
    sources = [(path, series) for path, members in found for series in members]
    inputs = _inputs(found, arguments)
    if inputs is not None:
        pairs = zip(sources, inputs, strict=True)
        sources = [
            (path, without_inputs(series, own, reader_options(arguments), path)) for (path, series), own in pairs
        ]
    records = [_after_start_up(series, arguments.discard, path) for path, series in sources]
    fields = arguments.rank is not None or arguments.lattice is not None
    if arguments.from_observations and not fields:
        records = _with_all_sensors(records)
    if fields:
        records = [
            _like_the_first(series, records[0], path) for (path, _), series in zip(sources, records, strict=True)
        ]
    on_sites = []
    if arguments.lattice is not None:
        files = [str(path) for path, _ in sources]
        on_sites = [fields_to_fit(each, arguments.lattice, file) for each, file in zip(records, files, strict=True)]
    snapshots = sum(record.states.shape[:-1].numel() for record in records)
    for (path, _), series in zip(sources, records, strict=True):
        _check_alike(series, records[0], f"{path} and {sources[0][0]}", fields)
        if not fields:
            _check_shape(series, snapshots, str(path))
        _check_timing(series, arguments, str(path), fields)
        _warn_of_start_up(series, arguments.discard, path)
    times = None if arguments.dt else [series.times for series in records if series.times is not None]
    unit = (None if arguments.dt else records[0].time_unit) or arguments.time_unit
    data = Trajectories([series.states for series in records], arguments.dt, times, records[0].names, time_unit=unit)
    data = replace(data, clock=_clock_to_keep(sources[0][1], arguments.dt), sources=records)
    if inputs is not None:
        data = replace(data, inputs=[own.states[arguments.discard :] for own in inputs], input_names=inputs[0].names)
    if arguments.period is not None:
        data = _in_season(data, [series for _, series in sources], arguments)
    if arguments.rank is not None:
        return _reduce(data, arguments, records[0], records[-1])
    if on_sites:
        return _on_a_lattice(data, on_sites, arguments)
    if not arguments.from_observations:
        _check_columns(data)
    _warn_of_constants(data)
    return data


def _with_all_sensors(records: list[Series]) -> list[Series]:
    """Give every table the columns that any has. A sensor that a file lacks is silent there."""
    if not all(series.names and series.states.ndim == 2 for series in records):
        return records
    names = list(dict.fromkeys(name for series in records for name in series.names or ()))
    return [replace(each, states=labelled(each).with_columns(names).values, names=names) for each in records]


def _on_a_lattice(data: Trajectories, on_sites: list[SiteFields], arguments: Namespace) -> Trajectories:
    first, lattice = on_sites[0], lattice_of(on_sites[0], arguments)
    warn_of_uneven_spacing(first.grid)
    if first.grid is not None:
        last = on_sites[-1].grid or first.grid
        clock, end = ({}, 0.0) if arguments.dt else (last.clock, last.end)  # with --dt, the time is not the file's
        first = first._replace(grid=replace(first.grid, clock=clock, end=end))
    is_a_table = data.sources[0].variable_shapes is None
    states, names = [each.states for each in on_sites], data.names if is_a_table else None
    return replace(data, states=states, names=names, lattice=lattice, fields=first)


def _inputs(found: list[tuple[Path, list[Series]]], arguments: Namespace) -> list[Series] | None:
    if arguments.inputs is None:
        return None
    if any(members[0].places.unit == "file" and not path.is_dir() for path, members in found):
        raise DataError("With --inputs, files of one time step each are read from their folder. Give that instead.")
    return [own for path, _ in found for own in read_inputs(path, arguments.inputs, reader_options(arguments))]


def _clock_to_keep(series: Series, dt: float | None) -> Clock:
    """A `dt` that treats stamps with gaps as even sets them aside."""
    stamps = labelled(series).stamps
    if stamps is None or (dt is not None and stamps.has_gaps()):
        return Clock()
    return clock_from_zero(stamps, dt) or Clock()


def _in_season(data: Trajectories, sources: list[Series], arguments: Namespace) -> Trajectories:
    """Put every file on one clock, so that they agree on the phase."""
    clocks = []
    for series in sources:
        stamps = labelled(series).stamps
        times = row_times(stamps, clock_from_zero(stamps, arguments.dt), len(series.states), arguments.dt, arguments.t0)
        clocks.append(times[arguments.discard :])
    data = replace(data, period=period_of(arguments, sources[0], arguments.files[0]))
    return (
        replace(data, t0=[float(clock[0]) for clock in clocks]) if data.times is None else replace(data, times=clocks)
    )


def _like_the_first(series: Series, first: Series, path: Path) -> Series:
    """Return a file's fields with their points in the order of the first file's."""
    if series is first or series.grid is None or first.grid is None or series.states[0].numel() != series.grid.points:
        return series
    flat = aligned(series.states, series.grid, first.grid, first.states[-1].flatten(), str(path))
    return replace(
        series, states=flat.reshape(-1, *first.states.shape[1:]), names=first.names, grid=_like(series, first)
    )


def _like(series: Series, first: Series) -> Grid | None:
    """Return the first file's grid, on another's clock."""
    return first.grid and series.grid and replace(first.grid, clock=series.grid.clock, end=series.grid.end)


def _after_start_up(series: Series, discard: int, path: Path) -> Series:
    if not discard:
        return series
    if discard >= len(series.states):
        raise DataError(f"A trajectory in {path} has only {counted(len(series.states), 'snapshot')}. Lower --discard.")
    times = None if series.times is None else series.times[discard:]
    places = series.places.take(np.arange(discard, len(series.states)))
    return replace(series, states=series.states[discard:], times=times, places=places)


def _warn_of_start_up(series: Series, discarded: int, path: Path) -> None:
    if rows := start_up_rows(series.states):
        warn(
            f"{path} jumps after {series.places.of(rows - 1)} by far more than it ever does again, as in a solver's "
            f"start-up. That one step can decide the whole fit. Drop it with --discard {discarded + rows}."
        )


def _check_columns(data: Trajectories) -> None:
    """Name the columns that never have two values in a row, since they leave no transition to fit."""
    paired = torch.zeros(data.dim, dtype=torch.bool)
    for block in (states[row : row + _ROWS + 1] for states in data.states for row in range(0, len(states), _ROWS)):
        paired |= block.diff(dim=0).isfinite().flatten(0, -2).any(0)
        if paired.all():
            return
    if paired.any():
        names = listing([data.names[n] if data.names else str(n) for n in (~paired).nonzero()[:, 0].tolist()])
        raise DataError(
            f"These columns never have two values in a row: {names}. Choose the others with --columns, or "
            "add --from-observations."
        )


def _warn_of_constants(data: Trajectories) -> None:
    if constant := constant_states(data.states):
        names = listing([data.names[state] if data.names else str(state) for state in constant])
        warn(
            f"These columns never change, so they cannot be told from a forcing: {names}. Choose others with --columns."
        )


def require_rising_time(series: Series, file: str) -> None:
    """Raise at the first stamp that is not later than the one before."""
    if series.times is None:
        return
    rows = series.times.isfinite().nonzero()[:, 0]
    for stalled in (series.times[rows].diff() <= 0).nonzero()[:1, 0].tolist():
        before, after = rows[stalled : stalled + 2].tolist()
        fault = "repeats" if series.times[after] == series.times[before] else "runs backwards"
        remedy = _remedy_for_disorder(series, float(series.times[before]), float(series.times[after]))
        raise DataError(f"Time {fault} at {series.places.of(after)} of {file}. {remedy}")


def _remedy_for_disorder(series: Series, before: float, after: float) -> str:
    if series.epoch is not None and ends_summer_time(before, after):
        return (
            "If summer time ends there, write the dates in UTC or with their offsets, or give --dt in place of the "
            "stamps. Otherwise sort the rows."
        )
    remedy = (
        "Sort the rows, or name a column that tells trajectories apart with --member-column, or one that names the "
        "stations of a long table with --name-column."
    )
    return remedy if after < before else f"{remedy} If the stamps have too few digits, give --dt in their place."


def _check_alike(series: Series, first: Series, files: str, fields: bool) -> None:
    shapes = [tuple(record.states.shape[1 if fields else -1 :]) for record in (series, first)]
    if shapes[0] != shapes[1]:
        raise DataError(f"{files} have states of shapes {shapes[0]} and {shapes[1]}. Match them with --columns.")
    if series.names and first.names and series.names != first.names:
        ours, theirs = next(pair for pair in zip(series.names, first.names, strict=True) if pair[0] != pair[1])
        if ours in first.names or theirs in series.names:
            raise DataError(f"{files} order their columns differently. Choose them by name with --columns.")
        warn(f"{files} name their columns differently ({ours!r}, {theirs!r}). They were matched by position.")


def _check_shape(series: Series, snapshots: int, file: str) -> None:
    shape = tuple(series.states.shape)
    if len(shape) > 3 or shape[-1] > min(MOST_STATES, max(snapshots, min(20, 2 * snapshots + 2))):
        raise DataError(
            f"{file} has shape {shape}, which would be {shape[0]:,} snapshots of {series.states[0].numel():,} states. "
            "If time runs along the last axis, add --transpose. If these are fields, reduce them with --rank R, or "
            "give their --lattice."
        )
    if len(shape) == 3:
        warn(f"{file} was read as {shape[1]} trajectories of {shape[2]} states. If it holds fields, add --rank R.")


def _check_timing(series: Series, arguments: Namespace, file: str, fields: bool) -> None:
    dt = arguments.dt
    clock = clock_column(series) if series.times is None else None
    if fields and clock is not None and clock.isdecimal() and (clock != "0" or series.grid is not None):
        # In a short run some site rises evenly. Only the first column of a bare table may be its time.
        clock = None
    if series.times is None and dt is None:
        column = "C" if clock is None else clock
        raise DataError(f"{file} does not say its time step. Give --dt DT, or --time-column {column}.")
    if dt is None:
        require_rising_time(series, file)
    if clock is not None:
        warn(f"Column {clock} of {file} looks like the time, but is fitted as a state. See --time-column.")
    if arguments.from_observations:  # the filter puts the stamps on its steps
        return
    if series.times is not None and dt is not None and len(steps := series.times.diff()):
        timeline = Timeline(series.times.numpy(), epoch=series.epoch).by_weekdays()
        if timeline.weekdays and arguments.period is None:  # a season goes on over the weekend
            steps = timeline.evened().diff()
        usual = steps.nanmedian()
        if usual < 0:
            warn(
                f"The time stamps of {file} fall, but --dt takes its first row as the earliest. If not, sort the rows."
            )
        elif ((steps - usual).abs() > usual.abs() / 2).any():
            warn(f"--dt overrides the time stamps of {file}, which have gaps or are uneven. Leave it out to use them.")


def clock_column(series: Series) -> str | None:
    """Return the name or index of a column that looks like time, or the names of a year and a month."""
    if calendar := _CALENDAR_NAMES.match(",".join(series.names or ())):
        return calendar[0]
    if series.states.ndim != 2 or len(series.states) < 4:
        return None
    steps = series.states[:1000].diff(dim=0)
    usual = steps.median(0).values
    for column in ((steps - usual).abs() < 0.1 * usual).all(0).nonzero()[:1, 0].tolist():
        return series.names[column] if series.names else str(column)
    return None


def _scaled_variables(snapshots: Tensor, arguments: Namespace, series: Series) -> int | list[int] | None:
    """Return the variables of a field that are to be brought to one scale, as `POD.fit` takes them."""
    if sizes := arguments.stacked:
        points = snapshots[0].numel()
        if points % sizes[0] if len(sizes) == 1 else sum(sizes) != points:
            raise DataError(
                f"--stacked does not divide the {points:,} values of a snapshot. Give a count, or all sizes."
            )
        return sizes[0] if len(sizes) == 1 else sizes
    named = series.variable_sizes or (len(series.names) if series.names else None)  # each column of a table is one
    if named and arguments.standardize:
        return named
    if (count := stacked_variables(snapshots)) > 1:
        remedy = "--standardize" if named else f"--stacked {count}"
        warn(
            "A part of each snapshot varies far less than the rest, and the modes will all but ignore it. "
            f"If it is a variable in other units, give {remedy}."
        )
    elif arguments.standardize:
        warn("--standardize does nothing to a field of one variable. If it stacks several, give --stacked K.")
    return None


def _reduce(data: Trajectories, arguments: Namespace, first: Series, last: Series) -> Trajectories:
    snapshots = data.states[0]
    if len(data.states) > 1:
        require_memory(sum(x.nbytes for x in data.states), "Joining the fields", "Save them as one .npy file.")
        snapshots = torch.cat(data.states)
    grid = _like(last, first)
    if grid and arguments.dt:  # the model's time is then not the file's
        grid = replace(grid, clock={}, end=0.0)
    if arguments.area_weights and grid is None:
        raise DataError("--area-weights needs a NetCDF field with a time and a latitude, read whole. Leave it out.")
    if arguments.from_observations:  # the basis is of the filled fields, and the model is learned from their points
        snapshots = interpolated(without_fill_values(snapshots.flatten(1))).view_as(snapshots)
    basis = POD.fit(
        snapshots,
        arguments.rank,
        "area" if arguments.area_weights else None,
        variables=_scaled_variables(snapshots, arguments, first),
        missing="mask",
        seed=arguments.seed,
        grid=grid,
    )
    if basis.rank > MOST_STATES:
        raise DataError(f"That takes {basis.rank} modes, and at most {MOST_STATES} can be fitted. Lower --rank.")
    states = data.states if arguments.from_observations else [basis.encode(x) for x in data.states]
    return replace(data, states=states, names=None, basis=basis)
