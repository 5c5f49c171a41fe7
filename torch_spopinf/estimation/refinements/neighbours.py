"""Noise that is correlated between the sites of a lattice: its kernel, and what it does to the standard errors."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.data.record import Chunk
from torch_spopinf.estimation.lattices import LatticeProblem, autocorrelation
from torch_spopinf.estimation.likelihoods.alternation import Convergence, FitObjective, alternate
from torch_spopinf.estimation.likelihoods.lattice_flow import LatticeFlow
from torch_spopinf.estimation.moments.stencils import tabulate
from torch_spopinf.estimation.problem import Step
from torch_spopinf.structure.lattice import Neighbourhood, from_channels
from torch_spopinf.structure.stencil import plain_noise

ROUNDS = 2  # the kernel moves the drift little, and the drift the kernel hardly at all
SAMPLE = 1 << 18  # sites, from which a correlation is known to a few thousandths
SCORES = 1 << 14  # sites from which the covariance of the likelihood's gradient is summed
CLOSE = 1e-4  # a misfit in the correlations that sampling alone may leave


def fit_kernel(objective: FitObjective, convergence: Convergence) -> Convergence:
    """Give the objective's problem the kernel that has its residuals' correlations, and fit the drift under it."""
    for _ in range(ROUNDS):
        problem = objective.problem
        assert isinstance(problem, LatticeProblem)
        covariance, correlation = objective.weighting(), _correlations(objective, problem).view_as(problem.correlation)
        objective.restrict(replace(problem, kernel=_nearest_kernel(problem, correlation), correlation=correlation))
        again = alternate(objective, covariance)
        convergence = again._replace(iterations=convergence.iterations + again.iterations)
    return convergence


def robust_deviations(objective: FitObjective) -> Tensor | None:
    """Return coefficients ``(k, channels, p)`` whose products sum to the sandwich covariance of the estimate.

    None if the rows are independent, so that the likelihood's own covariance holds.
    """
    problem = objective.problem
    if not isinstance(problem, LatticeProblem) or not (problem.terms.mass or problem.model.neighbour_noise):
        return None
    (step,) = problem.steps(problem.sample(SCORES))
    directions, design = _design(objective, problem, step)
    if not len(directions):  # the constraints leave nothing free
        return directions
    taps = problem.kernel.view(problem.dim, problem.dim, -1)
    transposed = taps.transpose(0, 1).flip(-1).flatten(1)
    by_increment = torch.stack([problem.noise_neighbourhood.convolve(transposed, each).flatten() for each in design])
    scores, rows = by_increment @ by_increment.T, problem.zeros() + len(step.start) * problem.sites
    problem.record.total(scores, rows)
    values, vectors = torch.linalg.eigh(scores * problem.count / rows)
    return objective.system.solve(torch.tensordot((vectors * values.clamp(min=0).sqrt()).T, directions, dims=1))[0]


def _design(objective: FitObjective, problem: LatticeProblem, step: Step) -> tuple[Tensor, Tensor]:
    """Return directions of the coefficients, and how the whitened residuals ``(k, n, r)`` change along each."""
    if isinstance(objective, LatticeFlow):
        directions = objective.free_directions()
        return directions, objective.sensitivities(step, directions)
    features = tabulate(problem, step)[: problem.width].view(problem.width, len(step.start), 1, -1)
    whitening = objective.weighting().diagonal().rsqrt().diag()
    design = whitening[:, None, None, :, None] * (features * step.dt[:, None, None].sqrt())
    directions = torch.ones_like(objective.coefficients).flatten().diag().view(-1, *objective.coefficients.shape)
    return directions, design.flatten(0, 1).flatten(-2)


def _correlations(objective: FitObjective, problem: LatticeProblem) -> Tensor:
    """Return those ``(channels, m)`` of a site's residuals with its neighbours', as far as two kernels overlap."""
    wide = Neighbourhood(problem.terms.lattice, 2 * problem.noise_neighbourhood.reach)
    sample, sums = problem.sample(SAMPLE), problem.zeros(problem.dim, wide.size)
    size = max(SCORES // problem.sites, 1)
    steps = sample.dt.expand(-1, len(sample.states[0]))
    for states, dt in zip(torch.stack(sample.states).split(size, dim=1), steps.split(size, dim=1), strict=True):
        (part,) = problem.steps(Chunk(states.unbind(), dt))
        residuals = objective.innovations(part).T.contiguous()
        sums += residuals @ wide.gather(from_channels(residuals, part.start)).T
    problem.record.total(sums)
    sizes = sums[:, wide.own].diagonal().sqrt()
    return (sums / sizes[:, None] / sizes.repeat_interleave(len(wide.offsets))).nan_to_num(0, 0, 0)


def _nearest_kernel(problem: LatticeProblem, correlations: Tensor) -> Tensor:
    """Return the kernel of unit size whose correlations are nearest, in least squares."""
    from scipy.optimize import least_squares

    around, channels, target = problem.noise_neighbourhood, problem.dim, correlations.cpu()

    def kernel(values: np.ndarray) -> Tensor:
        taps = torch.from_numpy(values).view(channels, channels, -1)
        taps = (taps - problem.terms.mass * taps.mean(-1, keepdim=True)).flatten(1)
        return taps / taps.norm(dim=1, keepdim=True)

    def misfit(values: np.ndarray) -> np.ndarray:
        return (autocorrelation(kernel(values), around) - target).flatten().numpy()

    # A symmetric kernel cannot give every covariance, and a search stays near the symmetry of its start. So a second
    # start is one-sided, like the factor of a spectrum. Near an end, such a kernel would leave sites without noise.
    plain = plain_noise(problem.terms, target).view(channels, channels, -1).numpy()
    shifts = [0, len(around.offsets) // 2 - problem.terms.mass] if all(around.lattice.periodic) else [0]
    fits = [least_squares(misfit, np.roll(plain, -shift, -1).ravel(), ftol=1e-4, max_nfev=50) for shift in shifts]
    return kernel(min(fits, key=lambda fit: max(fit.cost, CLOSE)).x).to(correlations.device)
