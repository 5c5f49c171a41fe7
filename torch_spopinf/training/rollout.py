"""Differentiable rollouts in which each member has its own time steps, and may be lost without harm."""

import torch
from torch import Tensor

from torch_spopinf.integration.stepper import METHODS, Drift
from torch_spopinf.nn.hybrid import HybridSDE, dynamics_of
from torch_spopinf.training.windows import Windows

REACH = 1000.0  # standard deviations from the data's mean, beyond which a member counts as diverged


def rollout(
    model: HybridSDE, start: Tensor, dt: Tensor, batch: Windows, method: str, substeps: int
) -> tuple[Tensor, Tensor]:
    """Advance states ``(members, r)`` by the steps `dt`, ``(steps, members)``.

    Returns:
        The state after each step, ``(steps, members, r)``, and the mask ``(steps, members)`` of those that have not
        diverged. The others are the data's mean, and no gradient passes through them.
    """
    (drift, noise, _), advance = dynamics_of(model, start.dtype), METHODS[method]
    lengths, mean = (dt / substeps).to(start.dtype)[..., None], batch.mean.to(start.dtype)
    draws = torch.randn(len(dt), substeps, *start.shape, dtype=torch.float32, device=start.device)
    increments = draws * lengths.sqrt()[:, None]

    def stretched(length: Tensor) -> Drift:  # in this time, every member takes a step of 1
        return lambda states: drift(states) * length

    def run(alive: Tensor | None) -> Tensor:
        state, path = start, []
        for n, length in enumerate(lengths):
            # A lost member rests at the mean: zero times its overflow would be NaN in every gradient.
            state = state if alive is None else state.where(alive[n, :, None], mean)
            length = length if alive is None else length * alive[n, :, None]
            for increment in increments[n]:
                increment = increment if alive is None else increment * alive[n, :, None]
                state = advance(stretched(length), state, 1.0) + noise(state, increment)
            path.append(state)
        return torch.stack(path)

    path = run(None)
    alive = ((path.detach() - mean).abs() < REACH * batch.spread).all(-1).cummin(0).values
    return (path if alive[-1].all() else run(alive)), alive
