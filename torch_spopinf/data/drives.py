"""Checking the inputs `u` and the times that come with states, for a fit and for a run alike."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import running_sum
from torch_spopinf._tensors import as_finite, as_tensor
from torch_spopinf._tracing import plain
from torch_spopinf.data import gaps
from torch_spopinf.data.times import calendar_times
from torch_spopinf.errors import DataError


def require_inputs(given: bool, count: int) -> None:
    """Raise unless inputs are `given` exactly if the model has any."""
    if count and not given:
        raise DataError(
            f"The model has inputs={count}, but u is missing. Pass u=..., as (time, {count}) or ({count},)."
        )
    if given and not count:
        raise DataError("u was given, but the model has no inputs. Build the layer with inputs=m, or leave out u.")


def shaped_inputs(inputs: Tensor, name: str, rows: int, batch: tuple[int, ...], count: int | None, span: str) -> Tensor:
    """Return inputs as a view ``(rows, *batch, m)``.

    Args:
        inputs: ``(rows, m)``, ``(rows, *batch, m)`` or ``(m,)``. An axis of length 1, but for the last, is repeated.
        name: What to call the inputs in a message.
        rows: The number of rows that they must have.
        batch: The shape of the ensemble.
        count: ``m``, if it is known.
        span: Why there must be so many rows, for the error.
    """
    given = tuple(inputs.shape)
    if inputs.ndim < 2:
        series = count in (None, 1) and inputs.numel() > 1 and (count == 1 or len(inputs) == rows)
        inputs = inputs.reshape((-1, 1) if series else (1, -1))
    width = inputs.shape[-1] if count is None else count
    if inputs.shape[-1] != width or not width:
        hint = f" It looks transposed: pass {name}.T." if given == (width, rows) else ""
        raise DataError(
            f"{name} has shape {given}, but the model has inputs={width}. Its last axis must have that length.{hint}"
        )
    if len(inputs) not in (1, rows):
        hint = f" For one value a trajectory, pass {name}[None]." if given[:-1] == batch and batch else ""
        raise DataError(f"{name} has {len(inputs)} rows, but {span}. Give {rows} rows of inputs.{hint}")
    inputs = inputs.reshape(len(inputs), *[1] * len(batch), width) if inputs.shape[1:-1].numel() == 1 else inputs
    members = inputs.shape[1:-1]
    if len(members) != len(batch) or any(size not in (1, full) for size, full in zip(members, batch, strict=True)):
        raise DataError(
            f"{name} has shape {given}, which does not suit the states. Give {(rows, *batch, width)}, or "
            f"{(rows, width)} for inputs that all trajectories share."
        )
    return inputs.expand(rows, *batch, width)


def require_finite_inputs(inputs: Tensor, name: str, remedy: str, first_row: int = 0) -> None:
    """Raise, naming its place, at the first input from `first_row` on that is not finite."""
    faulty = ~plain(inputs.isfinite())
    if first_row:
        faulty[:first_row] = False
    for place in faulty.nonzero()[:1].tolist():
        raise DataError(f"{name}{place or ''} is {float(plain(inputs).detach()[tuple(place)])}. {remedy}")


def without_fill_values(inputs: Tensor) -> Tensor:
    """Return recorded inputs with NaN wherever they hold a marker for missing data."""
    if not inputs.numel() or not (inputs.abs() >= gaps.FILL).any():
        return inputs
    limit = gaps.missing_limit(inputs.reshape(-1, 1, inputs.shape[-1] if inputs.ndim > 1 else 1))
    return inputs.where(inputs.abs() < limit.squeeze(), torch.nan)


def checked_range(limits: Any, count: int, device: torch.device) -> Tensor:
    """Return a stated range of inputs ``(2, m)``, from the lowest and the highest: each a number, or one an input."""
    given = as_finite(limits, "input_range", device)
    if given.shape not in ((2,), (2, count)) or (given[0] > given[1]).any():
        raise DataError(
            f"input_range is {given.tolist()}. Give (lowest, highest), each one number or {count}, one an input."
        )
    return given.reshape(2, -1).expand(2, count)


def start_times(t0: Any, name: str, batch: tuple[int, ...], device: torch.device) -> Tensor:
    """Return the float64 time ``(*batch)`` at which each trajectory starts. Dates count in days from 1970."""
    times = as_finite(calendar_times(t0), name, device)
    if times.numel() == 1:
        return times.reshape(()).expand(batch)
    if times.ndim != len(batch) or any(size not in (1, full) for size, full in zip(times.shape, batch, strict=True)):
        raise DataError(f"{name} has shape {tuple(times.shape)}. Give one time, or one a trajectory: {batch}.")
    return times.expand(batch)


def record_times(states: Tensor, step: float | Tensor, stamps: Any, t0: Any, index: str) -> Tensor:
    """Return the time ``(time, batch)`` of each of a run's states, from its stamps or else from `t0`."""
    rows = len(states)
    batch = states.shape[1]
    device = states.device
    if stamps is not None:
        if start_times(t0, f"t0{index}", (batch,), device).any():
            raise DataError("The time stamps t already say when the record starts. Leave out t0.")
        times = as_tensor(calendar_times(stamps), f"t{index}").detach().to(device, torch.float64).reshape(rows, 1)
        if isinstance(step, Tensor):
            return times.expand(rows, batch)
        t0 = times[0]  # the even step is known better than each rounded stamp
    first = start_times(t0, f"t0{index}", (batch,), device)
    if isinstance(step, Tensor):
        return torch.cat([first[None], first + running_sum(step)])
    first = first[:1] if (first == first[0]).all() else first
    return (first + step * torch.arange(rows, dtype=torch.float64, device=device)[:, None]).expand(rows, batch)
