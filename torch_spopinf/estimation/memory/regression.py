"""The memory of a base model's residuals, by ridge regression. Cross-validation chooses the lags and the ridge."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.sites import pooled
from torch_spopinf.data.spread import mean_and_covariance
from torch_spopinf.errors import DataError
from torch_spopinf.estimation.memory.factors import (
    ROWS,
    factor_in_folds,
    freedom_used,
    log_volume,
    merge,
    ridge_solutions,
)
from torch_spopinf.estimation.memory.planes import error_growth
from torch_spopinf.estimation.memory.sites import Sites
from torch_spopinf.estimation.seasons import Phases
from torch_spopinf.structure.fourier import fourier_of
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.lattice import Neighbourhood, as_site_rows, at_every_site
from torch_spopinf.structure.memory import Guard, Lags
from torch_spopinf.structure.signals import NO_DRIVE, NO_SIGNALS, Drive, Signals

FOLDS = 4
RIDGES = (1e-16, 1e-13, 1e-11, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 1e3)  # shares of the diagonal
FEATURE_RIDGE = 1e-5  # the least with a library, whose lags otherwise get large weights that cancel only near the data
PLANE_RIDGE = 1e-3  # likewise on a plane, where a few local weights would amplify the waves that they fit badly
LADDER = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32, 45, 64)  # a memory has the first few of these lags
USUAL_REACH = 8  # the middle of the ladder, by which a loss of lags to gaps is told
KEPT = 0.8  # the share of the transitions that must still have a full past at the longest lag
ROWS_A_TERM = 3  # with fewer, no ridge makes a lag worth its terms
WIDEST = 1500  # regressors, beyond which the factors take minutes
WORTHWHILE = 0.004  # the least gain in nats, for each state and step, that further lags must bring
CHANCE = 4.0  # and the least in all, below which they may have won by luck
PATIENCE = 5  # lags in a row that bring no gain, after which the longer ones are not tried
CAP = 1.5  # the term's limit, in largest residuals
ROUNDING = 1e-13  # errors below this share of a state's spread are all equally exact
SAMPLE = 16_384  # steps from which the season of the noise is found, to about a percent
SPECTRUM_STEPS = 64  # from which the spectrum of the errors is estimated
FAINTEST = 1e-4  # of their mean power: fainter waves earn no more weight
THINNEST = 1e-8  # the least variance that a direction of the standardised data counts as having


class MemoryEstimate(NamedTuple):
    """A fitted memory."""

    lags: Lags
    ridge: float
    weights: Tensor  # (r, width)
    covariance: Tensor  # (r, r): of what is left in one step
    center: Tensor
    guard: Guard
    input_center: Tensor  # (m,)
    seasonal_noise: Tensor  # (r, 2h)
    noise_pattern: Tensor | None = None  # (channels, *waves): each mode's share of the noise, on a periodic lattice


@dataclass(frozen=True)
class MemoryProblem:
    """One pass over a record, from which any memory within the `widest` lags is fitted."""

    widest: Lags
    center: Tensor
    spread: Tensor
    factors: Tensor  # (folds, width + r, width + r): of the regressors and then the residual
    count: int
    guard: Guard
    record: Record
    sample: Tensor  # rows of the table, for the season of the noise or its size; none if neither needs them
    state_reach: int | None = None  # beyond this lag only the inputs get weights
    plane: Neighbourhood | None = None  # what a site sees, if the rows are filtered sites of a periodic plane

    @classmethod
    def of(
        cls,
        record: Record,
        flow: Callable[[Tensor, Drive], Tensor],
        lags: tuple[int, ...] | None,
        signals: Signals = NO_SIGNALS,
        library: Kind | None = None,
        feature_steps: int | None = None,
        neighbourhood: Neighbourhood | None = None,
        conserving: bool = False,
    ) -> "MemoryProblem":
        """Pass over an evenly spaced record. With `lags` or `feature_steps` None, take as many as it can support."""
        sites = Sites.of(record, neighbourhood)
        widest = Lags(sites.dim, lags or (), signals, neighbours=sites.neighbours)
        widest = supported_lags(record, signals, neighbourhood) if lags is None else widest
        widest = widest._replace(conserving=conserving)
        if library is not None:
            widest = _with_features(record, widest._replace(features=library.size), feature_steps)
        count = _windows(record, widest) * sites.count
        if count < FOLDS:
            raise DataError(
                f"The record is too short: it has {count} stretches of the {widest.reach + 2} consecutive snapshots "
                "that this memory takes. Pass longer trajectories, or fewer lags."
            )
        center, covariance = mean_and_covariance(pooled(record, sites.dim))
        spread, whitening = _spread_of(covariance), whitening_of(covariance)
        largest = center.new_zeros(1 + sites.dim)  # the radius, and each residual
        sample = [center.new_zeros(0, widest.width + sites.dim)]

        flatten = _flattening_filter(record, flow, neighbourhood)

        def table_of(piece: Run, offsets: Tensor, residuals: Tensor) -> Tensor:
            held = signals.over_steps(piece.drive)
            driven = [] if held is None else [widest.driven_regressors(held, _input_center(record)).flatten(0, 1)]
            further = library.features(piece.states[:-1].double()) if library and widest.feature_steps else offsets[:-1]
            regressors = _regressors(widest, sites.around(offsets[:-1]), sites.around(residuals), further, driven)
            return torch.cat([regressors, sites.own(residuals[widest.reach :]).flatten(0, 1)], dim=1)

        def tables() -> Iterator[Tensor]:
            for piece in record.pieces(max(ROWS * sites.dim // record.dim, 1), widest.reach + 2):
                states = piece.states.double()
                offsets = states - at_every_site(center, record.dim)
                residuals = states[1:] - flow(states[:-1], piece.drive.at(slice(-1)))
                radius = (as_site_rows(offsets, sites.dim) @ whitening).norm(dim=-1).amax()
                sizes = torch.cat([radius[None], as_site_rows(residuals, sites.dim).abs().amax(0)])
                torch.maximum(largest, sizes, out=largest)
                table = table_of(piece, offsets, residuals)
                if signals.waves or flatten:  # leading rows, since a stride could meet one phase only
                    sample.append(table[: math.ceil(len(table) * SAMPLE / count)].clone())
                yield table if flatten is None else table_of(piece, flatten(offsets), flatten(residuals))

        rows = record.count(widest.reach + 2) * sites.count
        factors = factor_in_folds(record, tables(), rows, widest.width + sites.dim, FOLDS)
        largest = record.gather(largest).amax(0)
        if not largest.isfinite().all():
            raise DataError("The base model overflows within one step of these data. Fit it to them first.")
        plane = None if flatten is None else neighbourhood
        guard = Guard(whitening / largest[0].clamp(min=1), CAP * largest[1:])
        return cls(widest, center, spread, factors, count, guard, record, torch.cat(sample), None, plane)

    def estimate(self, lags: Lags, ridge: float | None = None) -> MemoryEstimate:
        """Fit a memory, by default with the ridge that predicts held-out steps best."""
        ridge = self._validate(lags)[1] if ridge is None else ridge
        weights = self._solve(self._whole, lags, self.center.new_tensor([ridge]))[0]
        errors = self._errors(self._whole, lags, weights)
        used = freedom_used(self._design(self._whole, lags), ridge)
        covariance = errors.T @ errors / max(self.count - used, 1)
        if self.plane is not None:
            errors, rows = self._errors(self.sample, lags, weights), self.center.new_tensor(len(self.sample))
            self.record.total(squares := errors.T @ errors, rows)
            covariance = squares / rows
        season, level = self._season(lags, weights)
        covariance = level[:, None] * covariance * level
        return MemoryEstimate(
            lags, ridge, weights.T, covariance, self.center, self.guard, _input_center(self.record), season
        )

    def best_lags(self) -> Lags:
        """Take further lags while they predict held-out steps clearly better."""
        linear = self.widest._replace(feature_steps=0)
        best = self._best([linear.first(number) for number in range(len(linear.steps) + 1)])
        return self.widest._replace(steps=best.steps)

    def best_features(self, lags: Lags) -> Lags:
        """Likewise take the library at further lags."""
        return self._best([lags._replace(feature_steps=number) for number in range(len(lags.feature_lags) + 1)])

    def _best(self, choices: list[Lags]) -> Lags:
        """Return the first of ever wider choices that the next few do not clearly beat."""
        margin = max(WORTHWHILE, CHANCE / (self.count * self.widest.dim))
        best, lowest = 0, self._validate(choices[0])[0] if len(choices) > 1 else 0.0
        for number in range(1, len(choices)):
            if number > best + PATIENCE:
                break
            if (loss := self._validate(choices[number])[0]) < lowest - margin:
                best, lowest = number, loss
        return choices[best]

    def _season(self, lags: Lags, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights of the noise's season, and the factor on each amplitude that goes with them."""
        waves, ones = lags.signals.waves, torch.ones_like(self.center)
        if not waves:
            return ones.new_zeros(lags.dim, 0), ones
        part = self.sample[:, self.widest.width - waves : self.widest.width], self._errors(self.sample, lags, weights)
        phases = Phases.of(self.record, waves, [part])
        season, _ = phases.most_likely(ones)
        return season, phases.level(season)

    def _validate(self, lags: Lags) -> tuple[float, float]:
        """Return the least loss on held-out steps, in nats for each state and step, and the ridge that has it."""
        least = max(FEATURE_RIDGE * bool(lags.feature_lags), PLANE_RIDGE * (self.plane is not None))
        allowed = [ridge for ridge in RIDGES if ridge >= least]
        ridges = self.center.new_tensor(allowed)
        squares = self.center.new_zeros(len(ridges), lags.dim, lags.dim)
        for held, rest in zip(self.factors, self._complements, strict=True):
            errors = self._errors(held, lags, self._solve(rest, lags, ridges))
            squares += errors.mT @ errors
        losses = log_volume(squares, self.count * (ROUNDING * self.spread) ** 2) / (2 * lags.dim)
        if self.plane is None:
            return float(losses.min()), allowed[int(losses.argmin())]
        # One step cannot show that the errors of the longest waves grow, so such a ridge is ruled out here.
        weights = self._solve(self._whole, lags, ridges)
        stable = (n for n in losses.argsort().tolist() if error_growth(lags, weights[n].T, self.plane) < 1)
        best = next(stable, len(allowed) - 1)
        return float(losses[best]), allowed[best]

    @cached_property
    def _whole(self) -> Tensor:
        return merge(self.factors)

    @cached_property
    def _complements(self) -> list[Tensor]:
        return [merge([*self.factors[:n], *self.factors[n + 1 :]]) for n in range(FOLDS)]

    def _solve(self, factor: Tensor, lags: Lags, ridges: Tensor) -> Tensor:
        return lags.constrained(ridge_solutions(self._design(factor, lags), factor[:, -lags.dim :], ridges).mT).mT

    def _design(self, factor: Tensor, lags: Lags) -> Tensor:
        """Return the regressors' columns, with zeros for those that are to get no weight."""
        design = lags.constrained(factor[:, lags.columns_in(self.widest)])
        if self.state_reach is not None:
            near = lags.first(sum(lag <= self.state_reach for lag in lags.steps))
            design[:, sorted(set(range(lags.further.stop)) - set(near.columns_in(lags)))] = 0
        return design

    def _errors(self, factor: Tensor, lags: Lags, weights: Tensor) -> Tensor:
        return factor[:, -lags.dim :] - factor[:, lags.columns_in(self.widest)] @ weights


def _flattening_filter(
    record: Record, flow: Callable[[Tensor, Drive], Tensor], neighbourhood: Neighbourhood | None
) -> Callable[[Tensor], Tensor] | None:
    """Return the filter that gives the base's errors a flat spectrum, on a periodic lattice with two axes.

    Filtering both sides of the regression weights each wavenumber by one over its residual variance. Plain least
    squares would ignore the long waves of a turbulent flow, whose errors are tiny but which hold its energy.
    """
    if neighbourhood is None or neighbourhood.lattice.periodic != (True, True):
        return None
    fourier, steps = fourier_of(neighbourhood.lattice, record.lowest), record.sample(SPECTRUM_STEPS)
    assert steps is not None
    power = fourier.power(steps.states[1] - flow(steps.states[0], NO_DRIVE)).nan_to_num(0, 0, 0)
    record.total(power)
    mean = fourier.mean_over_modes(power)[:, None, None]
    # The channels share one filter, so that a weight of one on another means the same after it.
    gains = (power / mean).nan_to_num(1.0).mean(0).clamp(min=FAINTEST).rsqrt()
    gains[0, 0] = 1  # which leaves the constant as it is
    return lambda states: fourier.filtered(states, gains)


def whitening_of(covariance: Tensor) -> Tensor:
    """Return the matrix that makes rows with this covariance uncorrelated and of unit variance."""
    spread = _spread_of(covariance)
    values, vectors = torch.linalg.eigh(covariance / spread / spread[:, None])
    return vectors / spread[:, None] / values.clamp(min=THINNEST).sqrt()


def _spread_of(covariance: Tensor) -> Tensor:
    spread = covariance.diagonal().sqrt()
    return spread.where(spread > 0, 1)


def _input_center(record: Record) -> Tensor:
    return record.lowest.new_zeros(0) if record.input_range is None else record.input_range.mean(0)


def _regressors(lags: Lags, offsets: Tensor, residuals: Tensor, further: Tensor, driven: list[Tensor]) -> Tensor:
    """Return those of each step of ``(time, batch, r)`` that has a full past."""

    def back(series: Tensor, lag: int) -> Tensor:
        return series[lags.reach - lag : len(series) - lag].flatten(0, 1)

    states = [back(offsets, lag) for lag in (0, *lags.steps)]
    errors, features = [back(residuals, lag) for lag in lags.steps], [back(further, lag) for lag in lags.feature_lags]
    return lags.join(torch.ones_like(states[0][:, :1]), states, errors, *features, *driven)


def supported_lags(record: Record, signals: Signals = NO_SIGNALS, neighbourhood: Neighbourhood | None = None) -> Lags:
    """Return as much of the ladder as a record has the data for."""
    sites = Sites.of(record, neighbourhood)
    lags = Lags(sites.dim, (), signals, neighbours=sites.neighbours)
    transitions = _windows(record, lags)
    for lag in LADDER:
        longer = lags._replace(steps=(*lags.steps, lag))
        least = max(KEPT * transitions, ROWS_A_TERM * longer.width / sites.count)
        if longer.width > WIDEST or _windows(record, longer) < least:
            break
        lags = longer
    return lags


def _with_features(record: Record, lags: Lags, feature_steps: int | None) -> Lags:
    """Return the lags with the library at so many states, by default as many as the record has the data for."""
    if feature_steps is None:
        room = min(WIDEST, _windows(record, lags) // ROWS_A_TERM) - lags.width
        feature_steps = max(room // lags.features, 0)
    return lags._replace(feature_steps=min(feature_steps, 1 + len(lags.steps)))


def _windows(record: Record, lags: Lags) -> int:
    """Return the number of steps with a full past, in all shards."""
    return int(record.gather(record.lowest.new_tensor(record.count(lags.reach + 2))).sum())
