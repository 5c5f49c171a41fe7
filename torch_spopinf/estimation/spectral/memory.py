"""The memory of a spectral model: each mode's error, regressed on that mode's earlier errors and its present value.

The weights are real, and shared within each band. They are laid out as any memory's, with the bands in the place of a
site's neighbours. Those on the constant and on the earlier states stay zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import pooled
from torch_spopinf.data.spread import mean_and_covariance
from torch_spopinf.errors import DataError
from torch_spopinf.estimation.memory.regression import CAP, FOLDS, WORTHWHILE, MemoryEstimate, whitening_of
from torch_spopinf.estimation.spectral.drift import CHUNK_VALUES
from torch_spopinf.estimation.spectral.regression import RIDGE, floored
from torch_spopinf.structure.fourier import Fourier
from torch_spopinf.structure.lattice import as_site_rows, at_every_site
from torch_spopinf.structure.memory import Guard, Lags
from torch_spopinf.structure.signals import Drive

LAGS = (1, 2, 3, 4)  # of which a memory takes the first few
KEPT = 0.8  # the share of the transitions that must still have a full past at the longest lag


@dataclass(frozen=True)
class BandMemoryProblem:
    """One pass over a record, with the methods of a `MemoryProblem`."""

    widest: Lags
    fourier: Fourier
    folds: Tensor  # (folds, modes, n, n): the products of the present value, the error at each lag, and the next error
    count: float
    center: Tensor
    guard: Guard
    state_reach: int | None = None  # which changes nothing, since no earlier state gets a weight

    @classmethod
    def of(
        cls, record: Record, flow: Callable[[Tensor, Drive], Tensor], lags: tuple[int, ...] | None, fourier: Fourier
    ) -> Self:
        """Pass over an evenly spaced record. With `lags` None, take as many as it supports."""
        channels = fourier.lattice.channels
        lags = supported_band_lags(record) if lags is None else lags
        widest = Lags(channels, lags, neighbours=len(fourier.band_sizes))
        if (count := _windows(record, widest.reach)) < FOLDS:
            raise DataError(
                f"The record is too short: it has {count:.0f} stretches of the {widest.reach + 2} consecutive "
                "snapshots that this memory takes. Pass longer trajectories, or fewer lags."
            )
        center, covariance = mean_and_covariance(pooled(record, channels))
        whitening, width = whitening_of(covariance), channels * (len(lags) + 2)
        folds = center.new_zeros(FOLDS, fourier.size.numel(), width, width)
        largest, done, own = center.new_zeros(1 + channels), 0, record.count(widest.reach + 2)
        size = max(min(4 * CHUNK_VALUES // record.dim, own // FOLDS), 1)
        for piece in record.pieces(size, widest.reach + 2):
            states = piece.states.double()
            offsets = states - at_every_site(center, record.dim)
            residuals = states[1:] - flow(states[:-1], piece.drive.at(slice(-1)))
            radius = (as_site_rows(offsets, channels) @ whitening).norm(dim=-1).amax()
            largest = largest.maximum(torch.cat([radius[None], as_site_rows(residuals, channels).abs().amax(0)]))
            present, errors = (fourier.to_modes(part).flatten(3) for part in (offsets[widest.reach : -1], residuals))
            earlier = [errors[widest.reach - lag : len(errors) - lag] for lag in (*lags, 0)]
            table = torch.view_as_real(torch.cat([present, *earlier], dim=2).flatten(0, 1))
            rows = table.permute(2, 0, 3, 1).flatten(1, 2)
            folds[FOLDS * done // own] += rows.mT @ rows
            done += len(table)
        record.total(folds)
        largest = record.gather(largest).amax(0)
        if not largest.isfinite().all():
            raise DataError("The base model overflows within one step of these data. Fit it to them first.")
        return cls(widest, fourier, folds, count, center, Guard(whitening / largest[0].clamp(min=1), CAP * largest[1:]))

    def estimate(self, lags: Lags, ridge: float | None = None) -> MemoryEstimate:
        products = self._products(self.folds.sum(0), lags)
        weights = self._solve(products, ridge or 0.0)  # (bands, regressors, channels)
        variances = self._squares(products, weights).unflatten(1, self.fourier.size.shape) / self.count
        at_a_site = self.fourier.mean_over_modes(variances) * self.fourier.lattice.sites
        pattern = (variances / self.fourier.mean_over_modes(variances).view(-1, *[1] * (variances.ndim - 1))).sqrt()
        present, *on_errors = weights.permute(2, 1, 0).unflatten(1, (-1, lags.dim)).flatten(2).unbind(1)
        on_states = [present, *[torch.zeros_like(present)] * len(lags.steps)]
        laid_out = lags.join(torch.zeros_like(present[:, :1]), on_states, on_errors)
        no_inputs, no_season = self.center[:0], self.center.new_zeros(lags.dim, 0)
        facts = laid_out, at_a_site.diag(), self.center, self.guard, no_inputs, no_season, pattern.nan_to_num(0.0)
        return MemoryEstimate(lags, ridge or 0.0, *facts)

    def best_lags(self) -> Lags:
        """Take further lags while they predict held-out steps clearly better."""
        choices = [self.widest.first(number) for number in range(len(self.widest.steps) + 1)]
        losses = [self._held_out_loss(lags) for lags in choices]
        return next(lags for lags, loss in zip(choices, losses, strict=True) if loss < min(losses) + WORTHWHILE)

    def best_features(self, lags: Lags) -> Lags:
        return lags

    def _held_out_loss(self, lags: Lags) -> float:
        folds = self._products(self.folds, lags)
        squares = sum(self._squares(fold, self._solve(folds.sum(0) - fold, 0.0)) for fold in folds)
        logs = floored(torch.as_tensor(squares)).log().unflatten(1, self.fourier.size.shape)
        return float(self.fourier.mean_over_modes(logs).mean()) / 2

    def _products(self, products: Tensor, lags: Lags) -> Tensor:
        blocks = [0, *(1 + self.widest.steps.index(lag) for lag in lags.steps), 1 + len(self.widest.steps)]
        columns = [block * lags.dim + channel for block in blocks for channel in range(lags.dim)]
        return products[..., columns, :][..., columns]

    def _solve(self, products: Tensor, ridge: float) -> Tensor:
        channels, bands = self.widest.dim, self.fourier.bands.flatten()
        weighted = self.fourier.multiplicity.view(-1, 1, 1) * products
        by_band = products.new_zeros(self.widest.neighbours, *products.shape[1:]).index_add(0, bands, weighted)
        design, cross = by_band[:, :-channels, :-channels], by_band[:, :-channels, -channels:]
        sizes = design.diagonal(dim1=1, dim2=2)
        # A band that holds nothing but rounding, such as a mean that is conserved, gets no weights.
        penalty = (ridge + RIDGE) * sizes + RIDGE**2 * sizes.sum(0) + torch.finfo(sizes.dtype).tiny
        return torch.linalg.solve(design + penalty.diag_embed(), cross)

    def _squares(self, products: Tensor, weights: Tensor) -> Tensor:
        """Return the sums of the squared errors, ``(channels, modes)``."""
        identity = torch.eye(self.widest.dim, dtype=weights.dtype, device=weights.device)
        factors = torch.cat([weights, -identity.expand(len(weights), -1, -1)], dim=1)[self.fourier.bands.flatten()]
        return (factors * (products @ factors)).sum(1).clamp(min=0).T


def supported_band_lags(record: Record) -> tuple[int, ...]:
    """Return the lags that a record has the data for."""
    return tuple(lag for lag in LAGS if _windows(record, lag) >= KEPT * _windows(record, 0))


def _windows(record: Record, reach: int) -> float:
    """Return the number of steps with a full past, in all shards."""
    return float(record.gather(record.lowest.new_tensor(record.count(reach + 2))).sum())
