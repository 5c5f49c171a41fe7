"""The forecasters that a model is scored beside. Each maps histories ``(time, starts, r)`` to an ensemble a lead."""

from itertools import chain

import torch
from torch import Tensor

from torch_spopinf.estimation.memory.autoregression import Autoregression
from torch_spopinf.integration.brownian import normal_blocks
from torch_spopinf.nn.calls.arguments import noise_factor
from torch_spopinf.structure.lattice import Neighbourhood, at_every_site
from torch_spopinf.structure.signals import NO_DRIVE, Drive

SEASON = 1 / 12  # the share of a cycle that counts as the same time of year
FEWEST_ALIKE = 4  # states to draw from, where the record has hardly seen that season


def climatology(states: Tensor, history: Tensor, leads: list[int], members: int, generator: torch.Generator) -> Tensor:
    """Draw each start's members at random from `states` ``(n, r)``."""
    chosen = torch.randint(len(states), (history.shape[1], members), generator=generator, device=states.device)
    return states[chosen].expand(len(leads), -1, -1, -1)


def seasonal_climatology(
    states: Tensor, phases: Tensor, targets: Tensor, members: int, generator: torch.Generator
) -> Tensor:
    """Draw members from the `states` ``(n, r)`` whose `phases`, in cycles, are near `targets` ``(leads, starts)``."""
    phases, order = (phases % 1).sort()
    around = torch.cat([phases - 1, phases, phases + 1])
    first, last = (torch.searchsorted(around, targets % 1 + side * SEASON / 2) for side in (-1, 1))
    widening = (FEWEST_ALIKE + 1 - (last - first)).clamp(min=0) // 2
    draws = torch.rand(*targets.shape, members, generator=generator, dtype=torch.float64, device=states.device)
    chosen = (first - widening)[..., None] + (draws * (last - first + 2 * widening)[..., None]).long()
    return states[order[chosen % len(order)]]


def persistence(history: Tensor, leads: list[int]) -> Tensor:
    """Keep the last state, as an ensemble of one."""
    return history[-1, :, None].expand(len(leads), -1, -1, -1)


def autoregression(
    model: Autoregression,
    history: Tensor,
    leads: list[int],
    members: int,
    seed: int,
    drive: Drive = NO_DRIVE,
) -> Tensor:
    """Run a VAR with Gaussian noise. The `drive` starts with the history.

    It draws what a memory draws under the same seed, so the ensembles' own luck largely cancels between the two.
    """
    if model.neighbourhood is not None:
        return _local_autoregression(model, model.neighbourhood, history, leads, members, seed)
    order, dim, _ = model.weights.shape
    weights, noise = model.weights.mT.flatten(0, 1), noise_factor(model.covariance).T
    past = (history[-order:] - model.center).flip(0).transpose(0, 1).flatten(1).repeat_interleave(members, 0)
    reached, signals = {}, model.signals.over_steps(drive)
    blocks = normal_blocks(max(leads), past[:, :dim].shape, seed, past.device)
    for step, draws in enumerate(chain.from_iterable(blocks), 1):
        state = torch.addmm(model.constant, past, weights) + draws.to(past.dtype) @ noise
        if signals is not None:
            state += _forcing(model, signals[: len(history) + step - 1]).repeat_interleave(members, 0)
        past = torch.cat([state, past[:, :-dim]], dim=1)
        if step in leads:
            reached[step] = state + model.center
    return torch.stack([reached[lead] for lead in leads]).unflatten(1, (-1, members))


def _local_autoregression(
    model: Autoregression, around: Neighbourhood, history: Tensor, leads: list[int], members: int, seed: int
) -> Tensor:
    center, constant = (at_every_site(part, around.lattice.dim) for part in (model.center, model.constant))
    past = list((history[-len(model.weights) :] - center).repeat_interleave(members, 1))
    reached, noise, own = {}, noise_factor(model.covariance), Neighbourhood(around.lattice, 0)
    for step, draws in enumerate(chain.from_iterable(normal_blocks(max(leads), past[0].shape, seed, center.device)), 1):
        state = constant + own.convolve(noise, draws.to(center.dtype))
        for weights, earlier in zip(model.weights, reversed(past), strict=True):
            state += around.convolve(weights, earlier)
        past = [*past[1:], state]
        if step in leads:
            reached[step] = state + center
    return torch.stack([reached[lead] for lead in leads]).unflatten(1, (-1, members))


def _forcing(model: Autoregression, signals: Tensor) -> Tensor:
    """Return what the signals ``(time, starts, k)`` add to the last of their steps."""
    inputs, waves = signals[-len(model.gains) :].flip(0).tensor_split([model.signals.inputs], dim=-1)
    return (inputs @ model.gains.mT).sum(0) + waves[0] @ model.season.T
