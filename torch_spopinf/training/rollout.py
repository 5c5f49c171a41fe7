"""Differentiable rollouts along a batch of windows, whose members may be lost without harm."""

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import DIVERGED
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.stepper import State
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import advance, schedule_for
from torch_spopinf.structure.signals import NO_DRIVE, Drive
from torch_spopinf.training.windows import Windows


def rollout(
    model: Model, state: State, dt: Tensor, batch: Windows, method: str, substeps: int, drive: Drive = NO_DRIVE
) -> tuple[Tensor, Tensor, State]:
    """Advance a state by the steps `dt`, ``(steps, members)``, or a discrete-time model by as many of its own.

    The `drive` has the members' inputs in each step, and the time at which the first begins.

    Returns:
        The snapshot after each step, ``(steps, members, r)``; the mask ``(steps, members)`` of those that have not
        diverged; and the last state. The lost ones are the data's mean, and no gradient passes through them.
    """
    start, increments = state[0], None
    if model.discrete_time:
        schedule = schedule_for(model, len(dt), None, substeps, method, drive)
    else:
        draws = torch.randn(len(dt), substeps, *start.shape, dtype=torch.float32, device=start.device)
        increments = (draws * (dt / substeps).to(start.dtype).sqrt()[:, None, :, None]).flatten(0, 1)
        even = start.device.type == "cpu" and bool((dt == dt[0, 0]).all())  # elsewhere, asking costs a synchronisation
        schedule = schedule_for(model, len(dt), float(dt[0, 0]) if even else 1.0, substeps, method, drive)
        schedule = schedule if even else schedule._replace(uneven=dt / substeps)
    path, _, state = advance(model, state, schedule, None, increments, Bounds(batch.mean, DIVERGED * batch.spread))
    alive = ~path[1:, :, 0].isnan()
    return path[1:].where(alive[..., None], batch.mean.to(path)), alive, state
