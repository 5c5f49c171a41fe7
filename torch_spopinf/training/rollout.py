"""Differentiable rollouts along a batch of windows, whose members may be lost without harm."""

import torch
from torch import Tensor

from torch_spopinf._devices import HOST
from torch_spopinf.analysis.climate import DIVERGED
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.stepper import State
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import advance, prefers_kernel, schedule_for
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
    start = state[0]
    increments = None
    if model.discrete_time:
        schedule = schedule_for(model, len(dt), None, substeps, method, drive)
    else:
        # A run that is bound for a CPU kernel draws its noise there, so the model's device does not change the result.
        # Any other run is spared the synchronisation that it takes to look at the steps.
        device = HOST if prefers_kernel(model, len(start)) else start.device
        lengths = dt.to(device)
        draws = torch.randn(len(dt), substeps, *start.shape, dtype=torch.float32, device=device)
        increments = (draws * (lengths / substeps).to(start.dtype).sqrt()[:, None, :, None]).flatten(0, 1)
        if device == HOST and (lengths == lengths[0, 0]).all():
            schedule = schedule_for(model, len(dt), float(lengths[0, 0]), substeps, method, drive)
        else:
            schedule = schedule_for(model, len(dt), 1.0, substeps, method, drive)._replace(uneven=dt / substeps)
    path, _, state = advance(model, state, schedule, None, increments, Bounds(batch.mean, DIVERGED * batch.spread))
    alive = ~path[1:, :, 0].isnan()
    return path[1:].where(alive[..., None], batch.mean.to(path)), alive, state
