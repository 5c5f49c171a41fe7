"""Drift and noise from observations that carry white measurement noise.

That noise is in a transition's features and in its response alike, which biases least squares. The features of the
snapshot before are free of it, and serve as instruments (two-stage least squares). The residual of an increment is then
``w + A eta' - B eta``, with ``A = I - alpha dt J``, ``B = I + (1 - alpha) dt J`` and ``alpha`` 0 or, at midpoints, 1/2.
Its covariance at lag one gives the measurement noise, and what that leaves at lag zero is the model's. The
midpoint scheme needs no divergence term here: that corrects a correlation which the instruments do not have.
"""

import math

import torch
from torch import Tensor

from torch_spopinf._tensors import as_finite
from torch_spopinf.errors import DataError, SPOpInfError, option
from torch_spopinf.estimation.likelihoods.alternation import Restriction
from torch_spopinf.estimation.likelihoods.regression import Regression
from torch_spopinf.estimation.moments.sums import Residuals, chunk_size, tabulate
from torch_spopinf.estimation.problem import Problem, require_finite
from torch_spopinf.estimation.solvers.inverses import inverse_root
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.monomials import pairs

SAMPLE = 4096  # states over which the blur of a library is fitted


class InstrumentedRegression(Regression):
    """The same constrained solve, on moments whose features are replaced by their best prediction."""

    observation_variance: Tensor

    def __init__(self, problem: Problem) -> None:
        self._stated = _stated_variance(problem)
        triples = problem.zeros() + problem.record.count(3)
        problem.record.total(triples)
        if triples < 2:
            raise DataError(
                f"{option('observation_noise')} needs three consecutive snapshots at a time, which separate pairs do "
                "not have. Pass whole trajectories."
            )
        self.triples = float(triples)
        super().__init__(problem)

    def accumulate(self) -> tuple[Tensor, Residuals]:
        problem, frame, width = self.problem, self.problem.frame, self.problem.terms.whole.width
        own, mixed = problem.zeros(width, width), problem.zeros(width, width + problem.dim)
        squares = problem.zeros(problem.dim, problem.dim)
        for earlier, step in map(problem.steps, problem.record.chunks(chunk_size(problem), length=3)):
            # The signals are exact, so those of the step itself are their own instruments.
            before = problem.terms.whole.features(frame.states(earlier.start), frame.signals(step.signals))
            table, instruments = tabulate(problem, step), before.T * step.dt
            own.addmm_(instruments, before)
            mixed.addmm_(instruments, table.T)
            squares.addmm_(table[width:] * step.dt, table[width:].T)
        problem.record.total(own, mixed, squares)
        require_finite(squares)
        predicted = inverse_root(own + (1e-13 * own.diagonal().clamp(min=1e-10 * own[-1, -1])).diag()).T @ mixed
        sums = predicted.T @ predicted[:, :width]
        return sums[:width], Residuals(sums[width:, : problem.width], squares)

    def improve(self, covariance: Tensor, restriction: Restriction | None, last: bool) -> None:
        super().improve(covariance, restriction, last)
        self._separate_noises()

    def noise(self) -> Tensor:
        return self._noise

    def noise_floor(self) -> Tensor:
        return torch.maximum(super().noise_floor(), self._lag0 / (self._dt * math.sqrt(self.triples)))

    def estimate(self) -> Tensor:
        """A noisy square exceeds the true one by the noise's variance, which a free constant has absorbed."""
        terms, coefficients = self.problem.terms, self.coefficients.clone()
        if terms.has_constant:
            j, k = pairs(terms.dim, coefficients.device)
            squares = coefficients[:, terms.quadratic][:, j == k]
            coefficients[:, terms.constant] += squares @ self.observation_variance[:, None]
        return coefficients if terms.library is None else coefficients + self._library_blur(terms.library)

    def _library_blur(self, library: Kind) -> Tensor:
        """Return the coefficients nearest to what the noise adds to the library's mean: half a second difference.

        For cubic terms that is linear in the state, and exact.
        """
        problem, sample = self.problem, self.problem.record.sample(SAMPLE)
        assert sample is not None
        (step,) = problem.steps(sample)
        states, blur = problem.frame.states(step.start), problem.zeros(len(step.start), library.size)
        for nudge in self.observation_variance.sqrt().diag():
            blur += (library.features(states + nudge) + library.features(states - nudge)) / 2 - library.features(states)
        features = problem.terms.features(states, problem.frame.signals(step.signals))
        gram, cross = (
            features.T @ features,
            self.coefficients[:, problem.terms.further] @ blur.nan_to_num().T @ features,
        )
        problem.record.total(gram, cross)
        free = problem.rows.support.clone()
        free[:, problem.terms.quadratic] = False
        return torch.stack(
            [
                torch.linalg.pinv(gram * kept * kept[:, None], hermitian=True) @ row
                for kept, row in zip(free, cross, strict=True)
            ]
        )

    def log_likelihood(self) -> float:
        """Treat each component's residuals as the moving average of order one that they are."""
        variance = (self._lag0 + (self._lag0.square() - 4 * self._lag1.square()).clamp(min=0).sqrt()) / 2
        variance = variance.clamp(min=super().noise_floor() * self._dt)
        return -self.problem.count / 2 * float((2 * math.pi * variance).log().sum() + self.problem.dim)

    def sigma_error(self) -> Tensor:
        """By Bartlett's formula for the sampling variance of ``c0``, or of ``c0 + 2 c1`` if the level is estimated."""
        c0, c1 = self._lag0, self._lag1
        spread = 6 * c0**2 + 16 * c1**2 + 16 * c0 * c1 if self._stated is None else 2 * c0**2 + 4 * c1**2
        return ((spread / self.triples).sqrt() / (2 * self._dt * self.weighting().diagonal())).clamp(max=1)

    def remeasure_if_rounded(self) -> bool:
        return False  # the noise comes from the data in every round

    @property
    def _dt(self) -> Tensor:
        return self.duration / self.triples

    def _separate_noises(self) -> None:
        problem, dim = self.problem, self.problem.dim
        lag0, lag1 = problem.zeros(dim, dim), problem.zeros(dim)
        for steps in map(problem.steps, problem.record.chunks(chunk_size(problem), length=3)):
            earlier, later = (self.innovations(step).T * step.dt.sqrt() for step in steps)
            lag0.addmm_(later, later.T)
            lag1 += (earlier * later).sum(1)
        problem.record.total(lag0, lag1)
        lag0, self._lag1 = lag0 / self.triples, lag1 / self.triples

        # But for a library J is affine, so 2r points with the states' mean and covariance average its square exactly.
        values, vectors = torch.linalg.eigh(self.spread)
        offsets = (vectors * (dim * values.clamp(min=0)).sqrt()).T
        points, frame = self.mean + torch.cat([offsets, -offsets]), problem.frame
        signals = (frame.signal_center + frame.signal_scale * self.signal_mean).expand(len(points), -1)
        slopes = self._dt * problem.jacobian(self.coefficients, points, signals if problem.model.signals else None)
        eye, alpha = torch.ones_like(lag1).diag(), 0.0 if problem.options.scheme == "euler" else 0.5
        ends = torch.stack([eye - alpha * slopes, eye + (1 - alpha) * slopes])
        estimated = torch.linalg.solve(ends.prod(0).mean(0), -self._lag1).clamp(min=0)
        self.observation_variance = estimated if self._stated is None else self._stated
        noise = (lag0 - ((ends * self.observation_variance) @ ends.mT).sum(0).mean(0)) / self._dt
        variances = noise.diagonal().clamp(min=0)
        self._noise = noise.diagonal_scatter(variances) if problem.model.correlated else variances.diag()
        self._lag0 = lag0.diagonal()


def _stated_variance(problem: Problem) -> Tensor | None:
    if problem.options.observation_noise is True:
        return None
    level = as_finite(problem.options.observation_noise, "observation_noise", problem.record.device)
    if level.shape not in ((), (1,), (problem.dim,)) or (level < 0).any():
        raise SPOpInfError(
            f"{option('observation_noise')} must be True, or a standard deviation that is not negative: one, or "
            f"{problem.dim}."
        )
    return (level / problem.frame.scale).square()
