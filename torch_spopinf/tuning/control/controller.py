"""Proportional-integral control of an ensemble's mean and covariance, through a forcing and a symmetric damping."""

from typing import Protocol

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate, mean_and_covariance

ABSORPTION = 0.03  # the least share of a round's correction that the controller keeps for good
THIN = 0.1  # directions with less than this share of the mean variance are steered gently, lest the control wind up
ESCAPED = 30.0  # standard deviations from the mean, beyond which a member starts again


class Plant(Protocol):
    """A copy of a model, with an ensemble. A *control* ``(r, 1 + r)`` adds ``control @ [1, a]`` to its drift."""

    interval: float  # the length of a round: half the time in which the fastest state forgets, or turns by a radian
    forgetting: float  # the share of an anomaly that the model loses by itself in one round

    def allowed(self, control: Tensor) -> Tensor | None:
        """Return a control near this one that keeps the model's guarantees, or None if none was found."""

    def steer(self, control: Tensor) -> None:
        """Make the copy the original under a control."""

    def start(self, members: int) -> Tensor:
        """Set the ensemble on the data, and return its states ``(members, r)``."""

    def advance(self, generator: torch.Generator | None) -> Tensor:
        """Take the ensemble through a round, and return its states. Members that escape start again."""

    def free_run(self, members: int, rounds: int, generator: torch.Generator | None) -> Tensor:
        """Return paths ``(rounds + 1, members, r)`` from the data, under the last control."""

    def recenter(self, control: Tensor) -> None:
        """Take the chance to reconsider what is allowed, given the control so far."""

    def commit(self, control: Tensor) -> None:
        """Put the original under a control."""


class Controller:
    """Works in the climate's variables ``u``, in which the energy is ``|u|^2`` and the total variance 1.

    Args:
        uniform: Whether one damping serves all the states. That matches only the total variance, but it leaves the
            forecasts as they were, where matching the whole covariance can cost them a few percent.
    """

    def __init__(self, plant: Plant, climate: Climate, uniform: bool) -> None:
        self.plant, self.climate, self.uniform = plant, climate, uniform
        self.spectrum = torch.linalg.eigh(climate.covariance + thin_variances(climate).diag())
        self.kept = climate.mean.new_zeros(len(climate.mean), 1 + len(climate.mean))

    def act(self, states: Tensor, gain: float) -> Tensor:
        """Return the control under which the ensemble ``(members, r)`` should take its next round."""
        target = self.climate
        mean, covariance = mean_and_covariance(states @ target.metric)
        growth = self._growth(target.covariance - covariance)
        growth = growth / growth.abs().max().clamp(min=1)
        correction = gain / self.plant.interval * as_control(target, growth, target.mean - mean)
        # Noise and damping pull the ensemble back on their own, and the integral term must outpace them.
        self.kept = self._allowed(self.kept + (ABSORPTION + self.plant.forgetting / 2) * correction)
        return self._allowed(self.kept + correction)

    def _growth(self, shortfall: Tensor) -> Tensor:
        """A growth rate A changes the covariance at the rate A C + C A; taking the target as C keeps A linear."""
        values, vectors = self.spectrum
        if self.uniform:
            return torch.ones_like(values).diag() * shortfall.trace() / (2 * values.sum())
        return vectors @ (vectors.T @ shortfall @ vectors / (values[:, None] + values)) @ vectors.T

    def _allowed(self, control: Tensor) -> Tensor:
        allowed = self.plant.allowed(control)
        return self.kept if allowed is None else allowed


def as_control(climate: Climate, growth: Tensor, forcing: Tensor) -> Tensor:
    """Return the drift ``growth (u - mean) + forcing`` in the data's variables."""
    columns = torch.cat([(forcing - growth @ climate.mean)[:, None], growth @ climate.metric.T], dim=1)
    return torch.linalg.solve(climate.metric.T, columns)


def thin_variances(climate: Climate) -> Tensor:
    """Return the variance ``(r,)`` that is added to each direction's before anything is divided by it."""
    return torch.full_like(climate.mean, THIN / len(climate.mean))


def nearby(climate: Climate, states: Tensor) -> Tensor:
    """Return which members have not escaped."""
    return (states @ climate.metric - climate.mean).norm(dim=1) < ESCAPED
