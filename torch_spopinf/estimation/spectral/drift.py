"""Fitting a spectral drift to the steps of a record, by the Gauss-Newton method.

The start is a regression by the trapezoidal rule. Each later round steps the model from every snapshot, and regresses
what it misses on how that step responds to the coefficients. Every mode is weighted by one over its residual variance.
Without that, the long waves, whose errors are tiny but which hold the energy, would not count.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.data.record import Record
from torch_spopinf.errors import DataError
from torch_spopinf.estimation.spectral import regression
from torch_spopinf.estimation.spectral.regression import Columns, Solution
from torch_spopinf.integration.exponential import ExponentialStepper
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.sde import Dynamics, SDEStepper
from torch_spopinf.integration.spectral import SpectralOperators, SpectralTerms
from torch_spopinf.integration.stepper import Stepper
from torch_spopinf.integration.substeps import STIFF, local_substeps

FOLDS = 4
CHUNK_VALUES = 1 << 15  # in the states that are stepped at once, which keeps their transforms in the cache
HALVINGS = 4  # of a round's change, if the whole of it makes the fit worse

# From the states at both ends of some steps to the columns of the regression, and the errors of the present drift.
Tabulate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class SpectralEstimate(NamedTuple):
    operators: SpectralOperators
    noise: Tensor  # (channels, *waves): the gain on a white noise of unit size at each site
    own_share: float  # of the modes, which have a linear term and a forcing of their own
    rounds: int
    converged: bool


class _Sums(NamedTuple):
    """The sums of one pass over the record."""

    folds: Tensor  # (folds, channels, modes, n, n): the products of the columns
    counts: Tensor  # (folds,)
    variances: Tensor  # (channels, modes): of the errors of the drift that made the pass


class SpectralProblem:
    """A record with the terms that are to be fitted to it.

    Args:
        features: The number of those that the `terms` have.
        conserve_mass: Whether the mean of each channel is left to the known drift.
        shared: Whether bands share their linear term. None decides for each wavenumber, on held-out steps.
    """

    def __init__(
        self, record: Record, terms: SpectralTerms, features: int, conserve_mass: bool, shared: bool | None
    ) -> None:
        self.record, self.terms, self.fourier, self.shared = record, terms, terms.fourier, shared
        self.channels = self.fourier.lattice.channels
        self.columns = Columns.of(self.channels, features, terms.has_advection)
        self.multiplicity = self.fourier.multiplicity.flatten()
        self.is_fitted = ((self.fourier.size > 0) | (not conserve_mass)).flatten()

    def on_differences(self) -> SpectralEstimate:
        """Regress forward differences, or given derivatives, on the terms where each step starts."""
        solution, variances = self._solved(self._pass(self._by_rule(share_of_end=0.0), None), weights=None)
        return self._estimate(solution, variances, 1, True, exact_decay=False)

    def through_the_flow(self, tol: float, max_iter: int) -> SpectralEstimate:
        """Go on until a round gains under `tol` nats for each value."""
        best, _ = self._solved(self._pass(self._by_rule(share_of_end=0.5), None), weights=None)
        sums, rounds, converged = self._pass(self._by_stepping(best), best), 0, False
        if not sums.variances.isfinite().all():
            raise DataError(
                "The spectral model overflows within one step of these data. Use a record with a shorter step, or "
                "check the known drift."
            )
        with progress("Fitting", unit="round") as bar:
            while rounds < max_iter and not converged:
                proposal, expected = self._solved(sums, self._weights(sums.variances))
                rounds, converged = rounds + 1, self._loss(sums.variances) - self._loss(expected) < tol
                if converged:  # so small a change needs no further pass to confirm it
                    return self._estimate(proposal, expected, rounds, True, exact_decay=True)
                if (found := self._improved(best, proposal, sums)) is None:
                    break
                converged = self._loss(sums.variances) - self._loss(found[1].variances) < tol
                best, sums = found
                bar.update()
        return self._estimate(best, sums.variances, rounds, converged or rounds < max_iter, exact_decay=True)

    def _improved(self, best: Solution, proposal: Solution, sums: _Sums) -> tuple[Solution, _Sums] | None:
        for _ in range(HALVINGS):
            trial = self._pass(self._by_stepping(proposal), proposal)
            if self._loss(trial.variances) < self._loss(sums.variances):
                return proposal, trial
            proposal = proposal._replace(coefficients=(proposal.coefficients + best.coefficients) / 2)
        return None

    def _solved(self, sums: _Sums, weights: Tensor | None) -> tuple[Solution, Tensor]:
        """Return the fit to a pass, with the residual variances that it expects."""
        whole, count = sums.folds.sum(0), sums.counts.sum()
        everywhere = torch.ones_like(sums.variances, dtype=torch.bool)
        if weights is None:
            rough = regression.solve(whole, self.columns, self.fourier, self._weights(sums.variances), everywhere)
            weights = self._weights(regression.squared_errors(whole, rough) / count)
        if self.shared is None:
            solution = regression.solve_sharing_where_possible(
                sums.folds, sums.counts, self.columns, self.fourier, weights
            )
        else:
            solution = regression.solve(whole, self.columns, self.fourier, weights, everywhere & (not self.shared))
        solution = solution._replace(coefficients=solution.coefficients * self.is_fitted[:, None])
        return solution, regression.squared_errors(whole, solution) / count

    def _weights(self, variances: Tensor) -> Tensor:
        return self.multiplicity * self.is_fitted / regression.floored(variances)

    def _loss(self, variances: Tensor) -> float:
        """Return the negative log-likelihood for each value, up to a constant."""
        logs = regression.floored(variances).log() * self.multiplicity * self.is_fitted
        return float((logs.sum() / (2 * self.fourier.lattice.dim)).nan_to_num(math.inf))

    def _pass(self, tabulate: Tabulate, present: Solution | None) -> _Sums:
        """The response is the errors plus what the `present` coefficients explain, so a solve gives whole ones."""
        record, width = self.record, sum(self.columns) + 1
        folds = record.lowest.new_zeros(FOLDS, self.channels, len(self.multiplicity), width, width)
        counts, squares = folds.new_zeros(FOLDS), folds.new_zeros(folds.shape[1:3])
        size, done = max(min(CHUNK_VALUES // record.dim, record.count() // FOLDS), 1), 0
        for (start, end), _, _ in record.chunks(size):
            table, errors = tabulate(start, end)
            response = errors if present is None else errors + (table * present.coefficients).sum(-1)
            parts = torch.view_as_real(torch.cat([table, response[..., None]], dim=-1))
            rows = parts.permute(1, 2, 0, 4, 3).flatten(2, 3)
            fold = FOLDS * done // record.count()
            folds[fold] += rows.mT @ rows
            counts[fold] += len(start)
            squares += errors.abs().square().sum(0)
            done += len(start)
        record.total(folds, counts, squares)
        return _Sums(folds, counts, squares / counts.sum())

    def _table(self, states: Tensor) -> Tensor:
        """Return the columns at states ``(n, r)``, as ``(n, channels, modes, columns)``."""
        modes = self.fourier.to_modes(states)
        seen = modes.flatten(2).mT[:, None].expand(-1, self.channels, -1, -1)
        ones = torch.ones_like(seen[..., :1])
        columns = [seen, 1j * seen, ones, 1j * ones, seen]
        if self.terms.features is not None:
            columns.append(self.terms.features(states, modes).flatten(3).movedim(1, -1))
        if self.terms.has_advection:
            columns.append(self.fourier.advection(modes).flatten(2)[..., None])
        return torch.cat(columns, dim=-1)

    def _by_rule(self, share_of_end: float) -> Tabulate:
        dt, known = self.record.dt, self.terms.known

        def integral(function: Callable[[Tensor], Tensor], start: Tensor, end: Tensor) -> Tensor:
            at_end = share_of_end * function(end) if share_of_end else 0
            return dt * ((1 - share_of_end) * function(start) + at_end)

        def tabulate(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
            change = end - start if known is None else end - start - integral(known, start, end)
            return integral(self._table, start, end), self.fourier.to_modes(change).flatten(2)

        return tabulate

    def _by_stepping(self, solution: Solution) -> Tabulate:
        """A change of the drift decays or turns with its mode until the step ends, by that mode's own rate."""
        operators = self._operators(solution)
        stepper = self._stepper(operators)
        exponents = stepper.schedule.step * operators.linear.diagonal().movedim(-1, 0).flatten(1)[..., None]
        decay, on_start, on_end = _exponential_trapezoid(exponents, stepper.schedule.step)

        def tabulate(states: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
            prepared = [None if part is None else part[0] for part in stepper.prepare(torch.zeros_like(end)[None], 0)]
            before = self._table(states)
            table = torch.zeros_like(before)
            for _ in range(stepper.schedule.substeps):
                states = stepper.step((states,), *prepared)[0]
                after = self._table(states)
                table, before = decay * table + on_start * before + on_end * after, after
            return table, self.fourier.to_modes(end - states).flatten(2)

        return tabulate

    def _stepper(self, operators: SpectralOperators) -> Stepper:
        """Return RK4, or the exponential method if the linear term is stiff."""
        drift, linear, dt = self.terms.drift(operators), self.terms.linear_part(operators), self.record.dt
        sample = self.record.sample(16)
        assert sample is not None

        def needed(function: Callable[[Tensor], Tensor]) -> int:
            own = local_substeps(function, 0.0, sample.states[0], dt, noisy=False)
            return int(self.record.gather(self.record.lowest.new_tensor(own)).max())

        dynamics, substeps = Dynamics(drift, lambda _, increments: 0 * increments, additive=True), needed(drift)
        if substeps <= STIFF:
            return SDEStepper(Schedule(1, substeps, dt / substeps, "rk4"), dynamics)
        substeps = min(needed(lambda states: drift(states) - linear(states)), STIFF)
        return ExponentialStepper(Schedule(1, substeps, dt / substeps, "exponential"), dynamics, linear)

    def _operators(self, solution: Solution) -> SpectralOperators:
        channels, waves = self.channels, self.fourier.size.shape
        sizes = [channels, channels, 1, 1, channels, self.columns.shared - channels, self.columns.common]
        real, imaginary, forcing, turned, shared, features, common = solution.coefficients.split(sizes, dim=-1)
        bands, count = self.fourier.bands.flatten(), len(self.fourier.band_sizes)
        first_of_band = (bands[:, None] == torch.arange(count, device=bands.device)).int().argmax(0)
        return SpectralOperators(
            torch.complex(real + shared, imaginary).mT.unflatten(-1, waves),
            torch.complex(forcing, turned)[..., 0].unflatten(-1, waves),
            common[0, -1],
            features[:, first_of_band].permute(2, 0, 1),
        )

    def _estimate(
        self, solution: Solution, variances: Tensor, rounds: int, converged: bool, exact_decay: bool
    ) -> SpectralEstimate:
        """With `exact_decay`, the noise is the one that leaves these variances after its own decay within a step."""
        operators, dt = self._operators(solution), self.record.dt
        decay = 2 * dt * operators.linear.diagonal().movedim(-1, 0).flatten(1).real.clamp(max=0) * exact_decay
        duration = dt * (decay.expm1() / decay).nan_to_num(1.0)
        noise = (self.fourier.lattice.sites * variances * self.is_fitted / duration).sqrt()
        own_share = float((solution.is_own * self.multiplicity).sum()) / self.fourier.lattice.dim
        return SpectralEstimate(operators, noise.unflatten(-1, self.fourier.size.shape), own_share, rounds, converged)


def _exponential_trapezoid(exponents: Tensor, length: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``exp(z)``, and the weights of both ends in the integral of a straight line that decays at that rate."""
    is_small = exponents.abs() < 1e-3
    z = exponents.where(~is_small, 1.0)
    first = ((z.exp() - 1) / z).where(~is_small, 1 + exponents / 2)
    second = ((z.exp() - 1 - z) / z**2).where(~is_small, 1 / 2 + exponents / 6)
    return exponents.exp(), length * (first - second), length * second
