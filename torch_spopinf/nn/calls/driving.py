"""From the `u`, `t0` and `t` that users pass to a model, to its signals."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import exact_device, moved, widened
from torch_spopinf._tensors import as_count, as_positive, as_tensor, check_flag
from torch_spopinf._tracing import plain
from torch_spopinf.data import drives
from torch_spopinf.data.times import calendar_times
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.structure.signals import NO_DRIVE, Drive, Signals

BEYOND = 0.01  # an input may pass the fit's range by this share of its width, which rounding and thinning account for
ROUNDED = 1e-6  # and by this share of its size, in a float32 layer
FINITE = "Every input must be finite, so fill it in."


def checked_signals(inputs: Any, bilinear: Any, period: Any, harmonics: Any) -> Signals:
    """Return the signals that a constructor's arguments name."""
    inputs = as_count(inputs, "inputs", least=0)
    harmonics = as_count(harmonics, "harmonics")
    check_flag(bilinear, "bilinear")
    if bilinear and not inputs:
        raise SPOpInfError("bilinear=True multiplies the states by the inputs, and there are none. Give inputs too.")
    if period is None:
        return Signals(inputs, bool(bilinear))
    return Signals(inputs, bool(bilinear), as_positive(period, "period"), harmonics)


def signals_at(signals: Signals, states: Tensor, u: Any, t: Any) -> Tensor | None:
    """Return the signals ``(..., k)`` beside states ``(..., r)``, from inputs and times that broadcast with them."""
    drives.require_inputs(u is not None, signals.inputs)
    if not signals:
        return None
    inputs = times = None
    device = exact_device(states.device)
    if signals.inputs:
        inputs = as_tensor(u, "u").to(device)
        if not (inputs.is_meta or torch.compiler.is_compiling()):
            drives.require_finite_inputs(inputs, "u", FINITE)
        inputs = inputs[..., None] if signals.inputs == 1 and inputs.shape in ((), states.shape[:-1]) else inputs
        if inputs.shape[-1:] != (signals.inputs,):
            raise DataError(f"u has shape {tuple(inputs.shape)}, but the model takes (..., {signals.inputs}).")
        inputs = _beside(inputs, "u", (*states.shape[:-1], signals.inputs))
    if signals.period is not None:
        if t is None:
            raise DataError("The model has a season, so it depends on the time. Pass t=...")
        times = _beside(as_tensor(calendar_times(t), "t").to(device), "t", states.shape[:-1])
    held = signals.at(Drive(inputs, times))
    return None if held is None else moved(held, states.device)


def drive_of_run(
    signals: Signals, u: Any, t0: Any, start: Tensor, dt: float, rows: int, span: str, unused: int = 0
) -> Drive:
    """Return the inputs and the start times of a run from states ``(*batch, r)``, as a `Schedule` takes them.

    Args:
        signals: The model's inputs and season.
        u: The inputs, as the user gave them.
        t0: The time of their first row.
        start: The states from which the run starts.
        dt: The length of a step.
        rows: The number of rows that `u` must have.
        span: Why it must have so many, for the error.
        unused: The number of rows before anything that the run depends on. The drive starts after them.
    """
    drives.require_inputs(u is not None, signals.inputs)
    if not signals:
        return NO_DRIVE
    batch = tuple(start.shape[:-1])
    inputs = None
    starts = None
    device = exact_device(start.device)
    if signals.inputs:
        given = as_tensor(u, "u").to(device)
        inputs = drives.shaped_inputs(given, "u", rows, batch, signals.inputs, span)
        drives.require_finite_inputs(given, "u", FINITE, unused if given.shape[:1] == (rows,) else 0)
        inputs = inputs.reshape(rows, -1, signals.inputs)[:, : 1 if given.ndim <= 2 else None]
    if signals.period is not None:
        starts = drives.start_times(t0, "t0", batch, device).flatten()
        starts = starts[None, :1] if (starts == starts[0]).all() else starts[None]
    return Drive(inputs, starts).after(unused, dt)


def extent_of(inputs: Tensor) -> Tensor:
    """Return the range ``(2, m)`` of inputs ``(..., m)``."""
    rows = inputs.detach().double().reshape(-1, inputs.shape[-1])
    return torch.stack([rows.amin(0), rows.amax(0)])


def warn_beyond(seen: Tensor, extent: Tensor, names: list[str]) -> None:
    """Warn if inputs with an `extent` ``(2, m)`` leave the range that a fit has `seen`."""
    if plain(extent).shape != seen.shape:  # under vmap
        return
    seen = widened(seen)
    lowest, highest = seen
    low, high = plain(extent).to(seen.device)
    slack = BEYOND * (highest - lowest) + ROUNDED * seen.abs().amax(0)
    for n in ((low < lowest - slack) | (high > highest + slack)).nonzero()[:1, 0].tolist():
        warn(
            f"The input {names[n]} runs from {low[n]:.4g} to {high[n]:.4g}, outside the range of the fit, "
            f"{lowest[n]:.4g} to {highest[n]:.4g}. The model extrapolates there, and its certificate does not hold. "
            "Check the result, or fit to wider inputs."
        )


def _beside(values: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
    try:
        return values.expand(shape)
    except RuntimeError:
        raise DataError(
            f"{name} has shape {tuple(values.shape)}, which does not suit the states. Give {tuple(shape)}, or a shape "
            "that broadcasts to it."
        ) from None
