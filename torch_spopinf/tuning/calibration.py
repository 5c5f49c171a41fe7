"""Adjusting forcing and damping until a model's long-run mean and covariance are a record's.

An ensemble runs under a feedback controller that steers its mean and covariance to the targets, by a forcing and a
symmetric damping about the mean. Once the ensemble has settled the control is constant but for sampling noise, so the
model with the time-averaged control has the same stationary state. Unlike a search over long runs, this needs no
estimate of how the climate responds to the parameters, which is noisy for chaos and singular for a limit cycle.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count
from torch_spopinf.analysis.climate import Climate, ClimateErrors, mean_and_covariance, require_variation
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.labels import require_order
from torch_spopinf.errors import SPOpInfError, quietly, warn
from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn import seam
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.structure.drift import jacobian, symmetric

ROUNDS = 1200
GAIN = 0.2  # the share of an error that the controller corrects in one round
EASING = 4  # a firm grip also damps the ensemble's own fluctuations, which biases the result, so the gain falls
ABSORPTION = 0.03  # the least share of that correction which it keeps for good
WARM_UP = 0.3  # the share of the rounds that is left out of the average
THIN = 0.1  # directions with less than this share of the mean variance are steered gently, lest the control wind up
MATCHED = 0.1


class Calibration(NamedTuple):
    """The errors of the long-run statistics before and after, each from a free run."""

    before: ClimateErrors
    after: ClimateErrors


@torch.no_grad()
def calibrate(
    layer: SPOpInfLayer,
    x: Any,
    dt: Any = None,
    *,
    t: Any = None,
    missing: str = "raise",
    rounds: int = ROUNDS,
    members: int | None = None,
    seed: Seed = 0,
) -> Calibration:
    """Adjust a fitted layer in place, so that its long-run mean and variances match the record's settled part.

    Only the constant and the linear term change; a layer without a constant gains one. The constraint, the support and
    any certificate are kept. If a free run shows no improvement, the layer stays as it was.

    Args:
        x: The record, with `dt`, `t` and `missing` as in `SPOpInfLayer.fit`.
        rounds: How often the controller acts. The sampling error falls as the root of `rounds` times `members`.
        members: The size of the ensemble. Default: from 128 to 2048, to simulate about 400 times the record's length.
    """
    if not isinstance(layer, SPOpInfLayer) or not layer.fitted:
        raise SPOpInfError("calibrate adjusts a fitted SPOpInfLayer. Call layer.fit first, and pass that layer.")
    record = as_record(x, dt, t, missing=missing, dim=layer.dim)
    require_order(layer.names, record.names)
    require_variation(record)
    climate = Climate.of(record, layer)
    rounds = as_count(rounds, "rounds", least=10)
    members = None if members is None else as_count(members, "members", least=8)
    with quietly():
        outcome = calibrate_to(layer, climate, rounds, members, as_generator(seed, layer.raw_linear.device))
    if not outcome.after.total < MATCHED:
        unchanged = ", so the layer is unchanged" if outcome.after is outcome.before else ""
        warn(
            f"Calibration did not reach the record's statistics{unchanged}: the variance ratio is "
            f"{outcome.after.variance_ratio:.2f} and the mean is off by {outcome.after.mean_error:.2f} standard "
            "deviations. A certificate or a sparse support limits what can be adjusted, and a model that diverges "
            'needs bounded=True; otherwise start from scheme="midpoint" or raise rounds.'
        )
    return outcome


def calibrate_to(
    layer: SPOpInfLayer, climate: Climate, rounds: int, members: int | None, generator: torch.Generator | None
) -> Calibration:
    """Calibrate to statistics already taken."""
    trial = seam.clone(layer).double()
    seam.allow_constant(trial)
    controller = _Controller(trial, climate)
    if members is None:
        records = climate.settled.count() * climate.settled.dt / (rounds * controller.interval)
        members = 16 * min(max(round(400 * records / 16), 8), 128)
    starts = climate.starts(members).to(trial.raw_linear.device)

    def run(states: Tensor, steps: int) -> Tensor:
        return trial.simulate(states, steps, controller.interval, substeps, seed=generator)

    def free_run() -> ClimateErrors:
        return climate.errors(run(starts[: min(max(members // 16, 8), 64)], 2 * rounds)[rounds // 2 :])

    substeps = climate.substeps(trial, controller.interval)
    before, states, average = free_run(), starts, torch.zeros_like(controller.base)
    recentring = [int(WARM_UP * rounds * share) for share in (0.3, 0.6, 0.9)]
    with progress("Calibrating", rounds, "round") as bar:
        for done in range(rounds):
            coefficients = controller.act(states, GAIN / (1 + EASING * min(done / (WARM_UP * rounds), 1)))
            seam.assign(trial, coefficients)
            states = run(states, 1)[-1]
            states = states.where(controller.nearby(states)[:, None], starts)
            average += (coefficients - average) / max(done + 1 - int(WARM_UP * rounds), 1)
            if done in recentring:
                controller.recenter(trial)
            bar.update()
    seam.assign(trial, average)
    after = free_run()
    if not after.total < (before.total if math.isfinite(before.total) else math.inf):
        return Calibration(before, before)
    seam.allow_constant(layer)
    seam.assign(layer, average)
    return Calibration(before, after)


class _Controller:
    """Proportional-integral control of an ensemble's mean and covariance, through the linear and constant terms."""

    def __init__(self, layer: SPOpInfLayer, climate: Climate) -> None:
        self.layer, self.terms, self.base = layer, seam.terms(layer), seam.coefficients(layer)
        device = self.base.device
        self.metric, self.mean, self.covariance = (part.to(device) for part in climate[2:])
        self.inverse_metric = self.metric.inverse()
        self.spectrum = torch.linalg.eigh(self.covariance + torch.full_like(self.mean, THIN / layer.dim).diag())
        self.certificate, self.kept = layer.certificate(), torch.zeros_like(self.base)
        # One round lasts half the time in which the fastest state forgets, or less than a radian of its turning.
        variances = self.covariance.diagonal() + THIN / layer.dim
        turning = ((layer(climate.starts(512).to(device)) @ self.metric).square().mean(0) / variances).sqrt()
        renewal = (self.metric.T @ layer.noise_factor).square().sum(1) / (2 * variances)
        self.interval = 0.5 / (float(torch.maximum(turning, renewal).max()) or 1 / climate.settled.dt)
        # Noise and damping pull the ensemble back on their own, and the integral term must outpace them.
        self.absorption = ABSORPTION + self.interval * float(renewal @ variances / variances.sum()) / 2

    def recenter(self, layer: SPOpInfLayer) -> None:
        """Move the certificate's centre to where the adjusted layer has most room.

        Only the warm-up may: an average of models is certified if they all are about one centre.
        """
        if self.certificate is not None:
            seam.assign(layer, self.base + self.kept)
            self.certificate = layer.certificate() or self.certificate

    def nearby(self, states: Tensor) -> Tensor:
        """Return which members have not escaped."""
        return (states @ self.metric - self.mean).norm(dim=1) < 30

    def act(self, states: Tensor, gain: float) -> Tensor:
        """Return the coefficients with which the ensemble ``(members, r)`` should take its next round."""
        mean, covariance = mean_and_covariance(states @ self.metric)
        # A growth rate A changes the covariance at the rate A C + C A; taking the target as C keeps A linear.
        values, vectors = self.spectrum
        growth = (
            vectors @ (vectors.T @ (self.covariance - covariance) @ vectors / (values[:, None] + values)) @ vectors.T
        )
        growth = growth / growth.abs().max().clamp(min=1)
        correction = gain / self.interval * self._as_coefficients(growth, self.mean - mean)
        self.kept = self._allowed(self.kept + self.absorption * correction)
        return self.base + self._allowed(self.kept + correction)

    def _as_coefficients(self, growth: Tensor, forcing: Tensor) -> Tensor:
        """Return the drift ``growth (u - mean) + forcing`` in the data's variables."""
        blocks = {"linear": growth @ self.metric.T, "constant": (forcing - growth @ self.mean)[:, None]}
        return self.inverse_metric.T @ self.terms.join(**blocks)

    def _allowed(self, change: Tensor) -> Tensor:
        """Return a change near this one that keeps the constraint, the support and the certificate's centre."""
        for _ in range(3):
            change = seam.project(self.layer, change)
            if self.certificate is None:
                return change
            slope = jacobian(self.terms.unpack(self.base + change), self.certificate.center)
            rates, directions = torch.linalg.eigh(symmetric(self.metric.T @ slope @ self.inverse_metric.T))
            margin = min(self.certificate.rate, 1e-3 / self.interval)
            if rates[-1] < -margin / 4:
                return change
            excess = (directions * (rates + margin / 2).clamp(min=0)) @ directions.T
            change = change - self._as_coefficients(excess, torch.zeros_like(self.mean))
        return self.kept
