"""A record of sensors, checked and put on a model's steps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._devices import median_along
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.assimilation.sensors import Sensors, of_operator, of_points
from torch_spopinf.assimilation.series import neighbours, without_errors
from torch_spopinf.assimilation.steps import Steps, on_every_step, steps_after, steps_of
from torch_spopinf.data.drives import without_fill_values
from torch_spopinf.data.labels import Labelled, column_order, each_labelled, is_series, labelled
from torch_spopinf.data.pod import POD
from torch_spopinf.data.readers.selection import listing
from torch_spopinf.data.timeline import ROUNDED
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
    steps: Steps
    drive: Drive  # the inputs beside the rows, and the time of the first
    sensing: tuple[Any, Any] = (None, None)  # the operator and the points, as they were given
    column_names: list[str] | None = None
    state_names: list[str] | None = None  # those of its columns, if these are the states in their order
    input_names: list[str] | None = None
    parts: tuple["Observations", ...] = ()  # separate records, whose values these are, one after another

    @classmethod
    def joined(cls, records: list[Self]) -> Self:
        """Return several records of the same sensors as one, which has the steps and the drive of the last."""
        if len(records) == 1:
            return records[0]
        return replace(records[-1], values=torch.cat([each.values for each in records]), parts=tuple(records))

    @property
    def dt(self) -> float:
        return self.steps.dt

    @property
    def records(self) -> tuple["Observations", ...]:
        return self.parts or (self,)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Cut anything that has a row beside each of its own into one piece for each record."""
        return values.split([len(record.values) for record in self.records])

    def first(self, rows: int) -> "Observations":
        """Return the opening stretch in which so many rows hold a value."""
        kept = []
        for record in self.records:
            seen = record.values.isfinite().any(1).nonzero()[:rows]
            kept.append(replace(record, values=record.values[: int(seen[-1]) + 1]))
            if not (rows := rows - len(seen)):
                break
        return self.joined(kept)

    def after(self, earlier: "Observations") -> Self:
        """Return the record from the last step of an `earlier` one on, with nothing seen before its own first row.

        It begins one step later, unless both records have stamps, which then say when.
        """
        last, gap = len(earlier.values) - 1, 1
        ours, theirs = self.steps.clock, earlier.steps.clock
        if ours is not None and theirs is not None and ours.dated == theirs.dated:
            elapsed = (self.steps.origin - earlier.steps.stamps(last + 1)[-1]) / earlier.steps.spacing
            if (gap := round(elapsed)) < 1:
                raise DataError(
                    "y begins at or before the last step of the earlier analysis. Give only later steps, "
                    "each with all its readings."
                )
        inputs, times = earlier.drive.after(last, self.dt)
        require_memory(8.0 * gap * self.values.shape[1], "The gap since the earlier analysis", "Leave out after.")
        if inputs is not None and self.drive.inputs is not None:
            inputs = torch.cat([inputs[:1].expand(gap, -1, -1), self.drive.inputs])
        silence = self.values.new_full((gap, self.values.shape[1]), torch.nan)
        origin = self.steps.origin - gap * self.steps.spacing
        steps = self.steps._replace(rows=self.steps.rows + gap, origin=origin)
        return replace(self, values=torch.cat([silence, self.values]), steps=steps, drive=Drive(inputs, times))

    def without_first_step(self) -> Self:
        steps = self.steps._replace(rows=self.steps.rows - 1, origin=self.steps.origin + self.steps.spacing)
        return replace(self, values=self.values[1:], steps=steps, drive=self.drive.after(1, self.dt))

    def usual_gap(self) -> int:
        """Return the median number of steps from one row that holds a value to the next."""
        rows = self.values.isfinite().any(1).nonzero()[:, 0]
        return int(median_along(rows.diff().double(), 0)) if len(rows) > 1 else 1

    def bridged(self, longest: int) -> Tensor:
        """Return which rows hold a value, or lie between two that do and are at most so many steps apart."""
        earlier, later = (each[:, 0] for each in neighbours(self.values.isfinite().any(1, keepdim=True)))
        rows = torch.arange(len(self.values), device=self.values.device)
        return (earlier <= rows) & (rows <= later) & (later - earlier <= longest)


def as_observations(
    model: Model, y: Any, dt: Any, operator: Any, points: Any, u: Any, t0: Any, earlier: Observations | None = None
) -> Observations:
    """Check the arguments that `assimilate` and `fit_to_observations` share. The record may follow an `earlier` one."""
    if is_list_of_records(model, y):
        raise DataError("y is a list of records, but a filter takes one record. Call it for each one.")
    if earlier is not None and operator is None and points is None:
        operator, points = earlier.sensing
        y = _in_columns(y, earlier.column_names)
    data, sensors, names = _with_sensors(model, y, operator, points)
    values, inputs = _checked_values(data.values, sensors.size), labelled(inputs_in_order(model, u))
    if earlier is None and not values.isfinite().any():
        raise DataError("y holds no value that is finite. Check its missing values.")
    values = values.to(next(model.parameters()).device)
    data.warn_if_shifted(inputs)
    if earlier is None:
        steps = steps_of(model, data.stamps, values.isfinite(), None if dt is None else as_positive(dt, "dt"), t0)
    else:
        steps, t0 = steps_after(earlier.steps, data.stamps, len(values)), 0.0  # `after` sets the time
    if steps.clock is not None and t0 is UNSTATED:
        t0 = steps.clock.offset + steps.clock.scale * steps.origin
    t0 = start_time(model, data._replace(stamps=None), None, steps.dt, t0)
    span = f"y has {len(values)}"
    drive = drive_of_run(model.signals, inputs.values, t0, values.new_zeros(1), steps.dt, len(values), span)
    values, drive = on_every_step(values, drive, steps.rows.to(values.device))
    return Observations(values, sensors, steps, drive, (operator, points), data.names, names, inputs.names)


def as_records(model: Model, y: Any, dt: Any, operator: Any, points: Any, u: Any, t0: Any) -> Observations:
    """Read `y`, which is one record of observations or a list of records, as `as_observations` reads each.

    For a list, `u` must be a list with the inputs of each record. `t0` is then one time for all, or a list of times.
    """
    if not is_list_of_records(model, y):
        return as_observations(model, y, dt, operator, points, u, t0)
    if u is not None and not (isinstance(u, list | tuple) and len(u) == len(y)):
        raise DataError(f"y holds {len(y)} records. Give u as a list with the inputs of each.")
    starts = t0 if isinstance(t0, list | tuple) else [t0] * len(y)
    if len(starts) != len(y):
        raise DataError(f"y holds {len(y)} records but t0 holds {len(starts)} times. Give one for each.")
    tables = [record for record in y if _is_a_table(record)]
    columns = list(dict.fromkeys(name for table in tables for name in labelled(table).names or ()))
    records: list[Observations] = []
    for number, (record, inputs, start) in enumerate(zip(y, u or [None] * len(y), starts, strict=True)):
        records.append(as_observations(model, _in_columns(record, columns), dt, operator, points, inputs, start))
        first, latest = records[0], records[-1]
        if first.values.shape[1] != latest.values.shape[1] or not first.sensors.are_at_the_points_of(latest.sensors):
            raise DataError(f"y[{number}] has other sensors than y[0]. Give all the same columns, with NaN if silent.")
        are_stamped = first.steps.clock is not None and latest.steps.clock is not None
        ratio = latest.steps.spacing / first.steps.spacing if are_stamped else latest.dt / first.dt
        if abs(ratio - 1) > ROUNDED:
            raise DataError(
                f"The rows of y[{number}] are {ratio:.3g} times as far apart as those of y[0]. Put rows of NaN into "
                "the coarser record, so that both have the same step."
            )
    return Observations.joined([replace(each, steps=each.steps._replace(dt=records[0].dt)) for each in records])


def is_list_of_records(model: Model, y: Any) -> bool:
    """Tell a list of records from the list of one record's rows or fields."""
    if not isinstance(y, list | tuple) or isinstance(y, Labelled) or not y:
        return False
    if hasattr(y[0], "data_vars") or each_labelled(y) is not None:
        return True
    shapes = {tuple(getattr(part, "shape", ())) for part in y}
    field = getattr(model.lattice, "shape", None) or getattr(model.basis, "field_shape", None)
    if len(shapes) == 1 and field is not None and shapes <= {field, (model.channels, *field)}:
        return False
    return all(len(shape) > 1 or (model.dim == 1 and shape[:1] > (1,)) for shape in shapes)


def _in_columns(y: Any, names: list[str] | None) -> Any:
    """Return a table with these columns, of which any that it lacks are silent. Anything else stays as it is."""
    if not names or not _is_a_table(y):
        return y
    data = labelled(y)
    values = as_tensor(data.values, "y")
    if data.names is None:
        return data._replace(names=names) if values.shape[1:] == (len(names),) else y
    if values.ndim != 2 or not set(data.names) <= set(names):
        return y
    return data.with_columns(names)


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
    if hasattr(operator, "iloc") and operator.ndim == 2:
        operator = _matrix_by_names(operator, data.names, model.names)
    if data.names and model.names and (operator is None or _lists(operator, data.names)):
        operator = _states_named(data.names, model.names)
    return data, of_operator(operator, model.dim, model.names, device), data.names if operator is None else None


def _is_a_table(y: Any) -> bool:
    """Whether the observations are plain or named columns, which may be fewer than the states."""
    if hasattr(y, "data_vars") or isinstance(y, Labelled):
        return isinstance(y, Labelled) and as_tensor(y.values, "y").ndim <= 2
    if is_data_array(y) or is_series(y):
        data = labelled(y)
        return data.names is not None and data.values.ndim == 2 and getattr(y, "variable_sizes", None) is None
    return getattr(y, "ndim", 2) <= 2


def _matrix_by_names(frame: Any, sensors: list[str] | None, states: list[str] | None) -> Any:
    """Return a data frame's values with its columns in the order of the states, and its rows in that of the sensors."""
    matrix = as_tensor(labelled(frame).in_order(states, "states", "operator").values, "operator")
    by_sensor = Labelled(matrix.T, labelled(frame.T).names).in_order(sensors, "sensors", "the rows of operator")
    return by_sensor.values.T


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
    values = without_fill_values(values if values.dtype == torch.float32 else values.double())
    return without_errors(values.where(values.isfinite(), torch.nan)).double()  # markers are known in their own dtype
