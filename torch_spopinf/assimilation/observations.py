"""A record of sensors, checked and put on a model's steps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._devices import median_along
from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.assimilation.sensors import Sensors, of_operator, of_points
from torch_spopinf.assimilation.series import neighbours, without_outliers
from torch_spopinf.assimilation.steps import on_every_step, steps_of
from torch_spopinf.data.clock import Clock
from torch_spopinf.data.drives import without_fill_values
from torch_spopinf.data.labels import Labelled, column_order, is_series, labelled
from torch_spopinf.data.pod import POD
from torch_spopinf.data.readers.selection import listing
from torch_spopinf.data.xarrays import is_data_array
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.calls.driving import drive_of_run
from torch_spopinf.nn.calls.matching import UNSTATED, inputs_in_order, start_time
from torch_spopinf.nn.models.model import Model, flat_states
from torch_spopinf.structure.signals import Drive


@dataclass(frozen=True)
class Observations:
    """What `sensors` showed at each of a model's steps, ``(time, p)`` in float64 and NaN where nothing was seen."""

    values: Tensor
    sensors: Sensors
    dt: float
    rows: Tensor  # the step of each row as it was given
    drive: Drive  # the inputs beside the rows, and the time of the first
    clock: Clock | None = None  # of any times that they carried
    state_names: list[str] | None = None  # those of its columns, if these are the states in their order
    input_names: list[str] | None = None

    def first(self, rows: int) -> Self:
        """Return the opening stretch in which so many rows hold a value."""
        seen = self.values.isfinite().any(1).nonzero()[:rows]
        return replace(self, values=self.values[: int(seen[-1]) + 1])

    def usual_gap(self) -> int:
        """Return the median number of steps from one row that holds a value to the next."""
        rows = self.values.isfinite().any(1).nonzero()[:, 0]
        return int(median_along(rows.diff().double(), 0)) if len(rows) > 1 else 1

    def bridged(self, longest: int) -> Tensor:
        """Return which rows hold a value, or lie between two that do and are at most so many steps apart."""
        earlier, later = (each[:, 0] for each in neighbours(self.values.isfinite().any(1, keepdim=True)))
        rows = torch.arange(len(self.values), device=self.values.device)
        return (earlier <= rows) & (rows <= later) & (later - earlier <= longest)


def as_observations(model: Model, y: Any, dt: Any, operator: Any, points: Any, u: Any, t0: Any) -> Observations:
    """Check the arguments that `assimilate` and `fit_to_observations` share."""
    data, sensors, names = _with_sensors(model, y, operator, points)
    values, inputs = _checked_values(data.values, sensors.size), labelled(inputs_in_order(model, u))
    values = values.to(next(model.parameters()).device)
    data.warn_if_shifted(inputs)
    dt, rows, clock = steps_of(model, data, None if dt is None else as_positive(dt, "dt"), t0, len(values))
    if clock is not None and data.stamps is not None and t0 is UNSTATED:
        t0 = float(clock.times(data.stamps)[0])
    t0 = start_time(model, data._replace(stamps=None), None, dt, t0)
    drive = drive_of_run(model.signals, inputs.values, t0, values.new_zeros(1), dt, len(values), f"y has {len(values)}")
    values, drive = on_every_step(values, drive, rows.to(values.device))
    return Observations(values, sensors, dt, rows, drive, clock, names, inputs.names)


def _with_sensors(model: Model, y: Any, operator: Any, points: Any) -> tuple[Labelled, Sensors, list[str] | None]:
    """Return the observations, what they observe, and their names if they are the states."""
    if operator is None and points is None and model.lattice is not None and not _is_a_table(y):
        y = flat_states(model, y, "y")
    data, device = labelled(y), next(model.parameters()).device
    if operator is not None and points is not None:
        raise SPOpInfError("operator and sensors both say what is observed. Pass one of them.")
    if operator is None and points is None and _holds_fields(model, as_tensor(data.values, "y")):
        data, points = _seen_points(model, y, data)
    if points is not None:
        return data, of_points(points, model.basis, device), None
    if data.names and model.names and (operator is None or _lists(operator, data.names)):
        operator = _states_named(data.names, model.names)
    return data, of_operator(operator, model.dim, model.names, device), data.names if operator is None else None


def _is_a_table(y: Any) -> bool:
    """Whether the observations are plain or named columns, which may be fewer than the states."""
    if hasattr(y, "data_vars"):
        return False
    if is_data_array(y) or is_series(y):
        return labelled(y).names is not None and getattr(y, "variable_sizes", None) is None
    return getattr(y, "ndim", 2) <= 2


def _lists(operator: Any, names: list[str]) -> bool:
    return isinstance(operator, list | tuple) and sorted(map(str, operator)) == sorted(names)


def _states_named(columns: list[str], states: list[str]) -> list[Any] | None:
    """Return the state that each column sees. The columns stay in their order, which is that of their noise."""
    if set(columns) <= set(states):
        return columns
    places = column_order(states, columns, "states", "y") or list(range(len(states)))
    if len(places) < len(columns):
        raise DataError(f"y has the columns {listing(columns)}. Keep only those of the states, {listing(states)}.")
    return np.argsort(places).tolist()


def _holds_fields(model: Model, values: Tensor) -> bool:
    basis = model.basis
    return (
        isinstance(basis, POD) and values.shape[1:] != (model.dim,) and values.shape[1:].numel() == basis.mean.numel()
    )


def _seen_points(model: Model, y: Any, data: Labelled) -> tuple[Labelled, Tensor]:
    """Return the columns of whole fields at which anything was seen and the basis has a value, and those points."""
    assert model.basis is not None
    fields = y.values if isinstance(y, Labelled) else model.basis.in_own_order(y)
    fields = without_fill_values(as_tensor(fields, "y").flatten(1))
    points = (fields.isfinite().any(0) & model.basis.mean.flatten().isfinite().to(fields.device)).nonzero()[:, 0]
    if not len(points):
        raise DataError("y holds no value at any point of the basis. Check its missing values.")
    return Labelled(fields[:, points], None, data.stamps), points


def _checked_values(y: Any, count: int | None) -> Tensor:
    values = as_tensor(y, "y")
    values = values[:, None] if values.ndim == 1 and count in (1, None) else values
    if values.ndim != 2 or values.shape[1] != (count or values.shape[1]):
        raise DataError(
            f"y has shape {tuple(values.shape)}. Give one record (time, {count or 'p'}) with flat rows and NaN "
            "wherever nothing was seen, or say by operator what its columns observe."
        )
    values = without_fill_values(values.double())
    if not values.isfinite().any():
        raise DataError("y holds no value that is finite. Check its missing values.")
    return without_outliers(values.where(values.isfinite(), torch.nan))
