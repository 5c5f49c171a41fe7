"""The flow's likelihood on a lattice, where no matrix may be as large as the sites squared.

The sites' errors are taken as independent, so the coefficients are those of weighted least squares on the RK4 flow. Its
sensitivities are differences, one for each free direction. The noise is that which leaves errors of the size found.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_spopinf.estimation.lattices import LatticeProblem
from torch_spopinf.estimation.likelihoods.flow import CHUNK, FlowLikelihood
from torch_spopinf.estimation.problem import Step
from torch_spopinf.integration.sde import rk4
from torch_spopinf.integration.substeps import fastest_rates
from torch_spopinf.structure.lattice import as_site_rows, at_every_site

NUDGE = 1e-6  # of a state in the frame, by which a difference moves the end of a step
SAMPLE = 16_384  # sites from which the growth of a kick within a step is measured


class LatticeFlow(FlowLikelihood):
    problem: LatticeProblem
    most_states = math.inf
    turn = 0.7  # at the fastest site of a whole field, where few others come close

    def __init__(self, problem: LatticeProblem) -> None:
        super().__init__(problem)
        self._errors, self._substeps = self._noise.diagonal(), 2  # the variance of a site's error over a unit of time

    def innovations(self, step: Step) -> Tensor:
        return as_site_rows(self._residuals(self.coefficients, step), self.problem.dim)

    def sensitivities(self, step: Step, directions: Tensor) -> Tensor:
        """Return how the whitened ends ``(k, n, r)`` change along directions ``(k, channels, p)``."""
        size = NUDGE / float(step.dt.max())
        here = self._residuals(self.coefficients, step)
        moved = [here - self._residuals(self.coefficients + size * direction, step) for direction in directions]
        return torch.stack(moved) * (self._whitening / size) if moved else here.new_zeros(0, *here.shape)

    def free_directions(self) -> Tensor:
        """Return an orthonormal basis ``(k, channels, p)`` of the coefficients that keep the constraints."""
        units = torch.ones_like(self.coefficients).flatten().diag().view(-1, *self.coefficients.shape)
        values, vectors = torch.linalg.eigh(self.problem.rows.project(units).flatten(1))
        return vectors.T[values > 0.5].view(-1, *self.coefficients.shape)

    @property
    def _whitening(self) -> Tensor:
        return at_every_site(self._errors.clamp(min=self.noise_floor()).rsqrt(), self.problem.record.dim)

    def _residuals(self, coefficients: Tensor, step: Step) -> Tensor:
        """Return the errors ``(n, r)`` over the root of the step."""
        return (self.problem.frame.states(step.end) - self._path(coefficients, step)[-1]) / step.dt[:, None].sqrt()

    def _steps(self) -> Iterator[Step]:
        size = max(CHUNK // (self.problem.record.dim * self.problem.width * self.problem.dim), 1)
        return (step for (step,) in map(self.problem.steps, self.problem.record.chunks(size)))

    def _fastest_rates(self, step: Step) -> Tensor:
        return fastest_rates(self.problem.drift(self.coefficients), self.problem.frame.states(step.start))

    def _normal_equations(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        directions = self.free_directions()
        normal, force = self.problem.zeros(len(directions), len(directions)), self.problem.zeros(len(directions))
        for step in self._steps():
            design = self.sensitivities(step, directions).flatten(1)
            normal.addmm_(design, design.T)
            force += design @ (self._residuals(self.coefficients, step) * self._whitening).flatten()
        self.problem.record.total(normal, force)
        # The other directions never move, so any stiffness will do for them.
        basis, stiffness = directions.flatten(1), normal.diagonal().sum() / max(len(normal), 1) + 1
        fixed = torch.ones_like(self.coefficients).flatten().diag() - basis.T @ basis
        return basis.T @ normal @ basis + stiffness * fixed, force @ basis

    def _misfits(self, trials: list[Tensor], covariance: Tensor) -> Tensor:
        misfits = self.problem.zeros(len(trials))
        for step in self._steps():
            misfits += torch.stack([(self._residuals(each, step) * self._whitening).square().sum() for each in trials])
        return misfits

    def _update_noise(self, covariance: Tensor) -> None:
        problem, squares = self.problem, self.problem.zeros(self.problem.dim)
        for step in self._steps():
            squares += self.innovations(step).square().sum(0)
        problem.record.total(squares)
        errors = (squares / problem.count).clamp(min=self.noise_floor())
        cost = problem.count * float((2 * math.pi * math.e * errors).log().sum()) + problem.dim * problem.log_dt
        self._log_likelihood = -cost / 2
        if errors.isfinite().all():  # otherwise the next round reports the overflow
            self._errors, self._noise = errors, (covariance.diagonal() * errors / self._expected(covariance)).diag()

    def _expected(self, covariance: Tensor) -> Tensor:
        """Return the variance of the errors that a noise would leave, by following small kicks through a step."""
        problem, (step,) = self.problem, self.problem.steps(self.problem.sample(SAMPLE))
        drift, generator = problem.drift(self.coefficients), torch.Generator().manual_seed(0)
        amplitude = at_every_site(covariance.diagonal().sqrt(), problem.record.dim)
        size = NUDGE / amplitude.max()
        states = problem.frame.states(step.start)
        for node in range(self._substeps + 1):  # by the trapezoidal rule
            white = torch.randn(states.shape, generator=generator, dtype=states.dtype, device="cpu").to(states.device)
            share = (1 if 0 < node < self._substeps else 0.5) / self._substeps
            kick = problem.noise_neighbourhood.convolve(problem.kernel, white) * share**0.5
            states = states + size * amplitude * kick
            if node < self._substeps:
                states = rk4(lambda points: step.dt[:, None] * drift(points), states, 1 / self._substeps)
        moved = as_site_rows(states - self._path(self.coefficients, step)[-1], problem.dim) / size
        return problem.record.gather(moved.square().mean(0)).mean(0)
