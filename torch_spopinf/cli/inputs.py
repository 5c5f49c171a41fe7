"""From the files on the command line to trajectories."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.data.pod import POD
from torch_spopinf.data.readers import Series, read_series
from torch_spopinf.errors import DataError, warn

MOST_STATES = 200
_READER_OPTIONS = (
    "columns time_column variables transpose missing date_format delimiter decimal header encoding skip_rows"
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

    @property
    def dim(self) -> int:
        return self.states[0].shape[-1]


def reader_options(arguments: Namespace) -> dict[str, Any]:
    """Return the flags for reading as keywords of `read_series`."""
    return {name: getattr(arguments, name) for name in _READER_OPTIONS.split()}


def read_trajectories(arguments: Namespace) -> Trajectories:
    """Read, check and, with ``--rank``, reduce the files."""
    records = [read_series(path, **reader_options(arguments)) for path in arguments.files]
    for path, series in zip(arguments.files, records, strict=True):
        _check_alike(series, records[0], f"{path} and {arguments.files[0]}", arguments.rank is not None)
        if arguments.rank is None:
            _check_shape(series, sum(record.states.shape[:-1].numel() for record in records), str(path))
        _check_timing(series, arguments.dt, str(path))
    times = None if arguments.dt else [series.times for series in records if series.times is not None]
    unit = (None if arguments.dt else records[0].time_unit) or arguments.time_unit
    data = Trajectories([series.states for series in records], arguments.dt, times, records[0].names, time_unit=unit)
    return data if arguments.rank is None else _reduce(data, arguments, records[0].variable_sizes)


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
            "If time runs along the last axis, add --transpose. If these are fields, reduce them with --rank R."
        )
    if len(shape) == 3:
        warn(f"{file} was read as {shape[1]} trajectories of {shape[2]} states. If it holds fields, add --rank R.")


def _check_timing(series: Series, dt: float | None, file: str) -> None:
    clock = clock_column(series) if series.times is None else None
    if series.times is None and dt is None:
        column = "C" if clock is None else clock
        raise DataError(f"{file} does not say its time step. Give --dt DT, or --time-column {column}.")
    if clock is not None:
        warn(f"Column {clock} of {file} rises evenly, as time does, but is fitted as a state. See --time-column.")
    if series.times is not None and dt is not None and len(steps := series.times.diff()):
        usual = steps.nanmedian()
        if ((steps - usual).abs() > usual.abs() / 2).any():
            warn(f"--dt overrides the time stamps of {file}, which have gaps or are uneven. Leave it out to use them.")


def clock_column(series: Series) -> str | None:
    """Return the name or index of a column that looks like time."""
    if series.states.ndim != 2 or len(series.states) < 4:
        return None
    steps = series.states[:1000].diff(dim=0)
    usual = steps.median(0).values
    for column in ((steps - usual).abs() < 0.1 * usual).all(0).nonzero()[:1, 0].tolist():
        return series.names[column] if series.names else str(column)
    return None


def _reduce(data: Trajectories, arguments: Namespace, variable_sizes: list[int] | None) -> Trajectories:
    snapshots = data.states[0]
    if len(data.states) > 1:
        require_memory(sum(x.nbytes for x in data.states), "Joining the fields", "Save them as one .npy file.")
        snapshots = torch.cat(data.states)
    variables = None
    if arguments.standardize:  # without named variables, each column of a table is one
        variables = variable_sizes or (len(data.names) if data.names else None)
    basis = POD.fit(snapshots, arguments.rank, variables=variables, missing="skip", seed=arguments.seed)
    if basis.rank > MOST_STATES:
        raise DataError(f"That takes {basis.rank} modes, and at most {MOST_STATES} can be fitted. Lower --rank.")
    return replace(data, states=[basis.encode(x) for x in data.states], names=None, basis=basis)
