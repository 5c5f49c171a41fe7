"""Differentiable rollouts in which each member has its own time steps, and may be lost without harm."""

import torch
from torch import Tensor

from torch_spopinf._devices import running_sum
from torch_spopinf.integration.course import Course
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.stepper import METHODS, Drift, Schedule
from torch_spopinf.nn.hybrid import HybridSDE, compiled_run, dynamics_of
from torch_spopinf.structure.signals import NO_DRIVE, Drive, Signals, each_step, holding
from torch_spopinf.training.windows import Windows

REACH = 1000.0  # standard deviations from the data's mean, beyond which a member counts as diverged


def rollout(
    model: HybridSDE, start: Tensor, dt: Tensor, batch: Windows, method: str, substeps: int, drive: Drive = NO_DRIVE
) -> tuple[Tensor, Tensor]:
    """Advance states ``(members, r)`` by the steps `dt`, ``(steps, members)``.

    The `drive` has the members' inputs in each step, and the time at which the first begins.

    Returns:
        The state after each step, ``(steps, members, r)``, and the mask ``(steps, members)`` of those that have not
        diverged. The others are the data's mean, and no gradient passes through them.
    """
    draws = torch.randn(len(dt), substeps, *start.shape, dtype=torch.float32, device=start.device)
    increments = draws * (dt / substeps).to(start.dtype).sqrt()[:, None, :, None]
    bounds = Bounds(batch.mean, REACH * batch.spread)
    if start.device.type == "cpu" and (dt == dt[0, 0]).all():
        step = float(dt[0, 0])
        schedule = Schedule(
            len(dt), substeps, step / substeps, method, Course.of(model.signals, drive, step, len(start))
        )
        if (path := compiled_run(model, start, schedule, increments.flatten(0, 1), bounds)) is not None:
            alive = ~path[1:, :, 0].isnan()
            return path[1:].where(alive[..., None], batch.mean.to(path)), alive
    return _in_torch(model, start, dt, increments, method, drive, bounds)


def _in_torch(
    model: HybridSDE, start: Tensor, dt: Tensor, increments: Tensor, method: str, drive: Drive, bounds: Bounds
) -> tuple[Tensor, Tensor]:
    (drift, noise, _), advance, substeps = dynamics_of(model, start.dtype), METHODS[method], increments.shape[1]
    lengths, mean = (dt / substeps).to(start.dtype)[..., None], torch.as_tensor(bounds.center).to(start)
    signals = each_step(_signals(model.signals, drive, dt, substeps), len(dt))

    def stretched(length: Tensor, held: Tensor | None) -> Drift:  # in this time, every member takes a step of 1
        return lambda states: holding(drift, held)(states) * length

    def run(alive: Tensor | None) -> Tensor:
        state, path = start, []
        for n, length in enumerate(lengths):
            # A lost member rests at the mean: zero times its overflow would be NaN in every gradient.
            state = state if alive is None else state.where(alive[n, :, None], mean)
            length = length if alive is None else length * alive[n, :, None]
            for increment, held in zip(increments[n], each_step(signals[n], substeps), strict=True):
                increment = increment if alive is None else increment * alive[n, :, None]
                state = advance(stretched(length, held), state, 1.0) + holding(noise, held)(state, increment)
            path.append(state)
        return torch.stack(path)

    path = run(None)
    alive = bounds.hold(path.detach()).cummin(0).values
    return (path if alive[-1].all() else run(alive)), alive


def _signals(signals: Signals, drive: Drive, dt: Tensor, substeps: int) -> Tensor | None:
    """Return those of every substep, ``(steps, substeps, members, k)``."""
    inputs, times = drive
    if inputs is not None:
        inputs = inputs[: len(dt), None].expand(-1, substeps, -1, -1)
    if times is not None:
        middles = (torch.arange(substeps, dtype=dt.dtype, device=dt.device) + 0.5) / substeps
        times = (times[0] + running_sum(dt) - dt)[:, None] + middles[:, None] * dt[:, None]
    return signals.at(Drive(inputs, times))
