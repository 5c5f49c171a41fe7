"""The season of a noise, from residuals: each amplitude is multiplied by ``exp(weights @ waves)``."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record

BINS = 32  # of the phase, for each wave: within one, a wave is a straight line to a part in a thousand
PRIOR = 4.0  # the precision of a first harmonic's weight: an amplitude seldom swings by more than a factor of e
MOST_ROUNDS, SETTLED = 50, 1e-10  # of Fisher scoring, which converges in about ten


class Phases(NamedTuple):
    """Residuals, gathered by their phase."""

    counts: Tensor  # (n,)
    waves: Tensor  # (n, 2h): the mean in each bin
    squares: Tensor  # (r, n): the residuals' mean square in each

    @classmethod
    def of(cls, record: Record, size: int, parts: Iterable[tuple[Tensor, Tensor]]) -> Self:
        """Gather `size` waves ``(n, 2h)`` and their residuals ``(n, r)``, from all the shards of a record."""
        number = BINS * size
        sums = record.lowest.new_zeros(number, 1 + size + record.dim)
        for waves, residuals in parts:
            places = (torch.atan2(waves[:, 1], waves[:, 0]) * (number / (2 * math.pi))).round().long() % number
            rows = torch.cat([torch.ones_like(waves[:, :1]), waves, residuals.square()], dim=1)
            sums.index_put_((places,), rows, accumulate=True)
        record.total(sums)
        sums = sums[sums[:, 0] > 0]
        means = sums / sums[:, :1]
        return cls(sums[:, 0], means[:, 1 : 1 + size], means[:, 1 + size :].T)

    @property
    def variance(self) -> Tensor:
        """``(r,)``: the residuals' mean square over all phases."""
        return (self.squares @ self.counts / self.counts.sum()).clamp(min=torch.finfo(self.counts.dtype).tiny)

    def most_likely(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights ``(r, 2h)``, and each state's gain in log-likelihood from them.

        Only a `share` ``(r,)`` of each variance has the season.
        """
        orders = torch.arange(self.waves.shape[1], device=share.device).div(2, rounding_mode="floor") + 1
        prior = PRIOR * orders.square().to(share)
        weights = share.new_zeros(len(share), len(orders))
        for _ in range(MOST_ROUNDS):
            step = self._scoring_step(weights, share[:, None], prior)
            weights = weights + step / (2 * step.abs().sum(1, keepdim=True)).clamp(min=1)  # far out, it overshoots
            if step.abs().max() < SETTLED:
                break
        return weights, self._cost(0 * weights, share[:, None]) - self._cost(weights, share[:, None])

    def level(self, weights: Tensor) -> Tensor:
        """Return the factor ``(r,)`` on each amplitude that keeps its mean square as it was without a season."""
        return ((2 * weights @ self.waves.T).exp() @ self.counts / self.counts.sum()).rsqrt()

    def _scoring_step(self, weights: Tensor, share: Tensor, prior: Tensor) -> Tensor:
        factors = self._factors(weights)
        variances = 1 - share + share * factors
        mean_waves = (factors * self.counts) @ self.waves / self.counts.sum()
        slopes = 2 * (share * factors / variances)[..., None] * (self.waves - mean_waves[:, None])  # of log-variances
        excess = self.counts * (self.squares / self.variance[:, None] / variances - 1)
        score = (slopes * excess[..., None]).sum(1) / 2 - prior * weights
        return torch.linalg.solve((slopes.mT * self.counts) @ slopes / 2 + prior.diag(), score)

    def _factors(self, weights: Tensor) -> Tensor:
        """Return those ``(r, n)`` on the variance in each bin, whose mean is one."""
        return (2 * weights @ self.waves.T).exp() * self.level(weights).square()[:, None]

    def _cost(self, weights: Tensor, share: Tensor) -> Tensor:
        variances = 1 - share + share * self._factors(weights)
        return (variances.log() + self.squares / self.variance[:, None] / variances) @ self.counts / 2
