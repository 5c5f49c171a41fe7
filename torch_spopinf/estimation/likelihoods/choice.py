"""Which likelihood a fit's options name."""

from collections.abc import Callable
from typing import Any

from torch_spopinf.estimation.likelihoods.alternation import Convergence, FitObjective, alternate
from torch_spopinf.estimation.likelihoods.flow import FlowLikelihood
from torch_spopinf.estimation.likelihoods.instruments import InstrumentedRegression
from torch_spopinf.estimation.likelihoods.integral import Integral
from torch_spopinf.estimation.likelihoods.lattice_flow import LatticeFlow
from torch_spopinf.estimation.likelihoods.midpoint import Midpoint
from torch_spopinf.estimation.likelihoods.regression import Regression
from torch_spopinf.estimation.problem import Problem

LIKELIHOODS: dict[str, Callable[[Problem], FitObjective]] = {
    "euler": Regression,
    "midpoint": Midpoint,
    "flow": FlowLikelihood,
    "integral": Integral,
}
ON_A_LATTICE: dict[str, Callable[[Any], FitObjective]] = LIKELIHOODS | {"flow": LatticeFlow}


def maximize(problem: Problem) -> tuple[FitObjective, Convergence]:
    """Return the likelihood that the options name, at its maximum."""
    likelihoods = ON_A_LATTICE if problem.sites > 1 else LIKELIHOODS
    likelihood = likelihoods[problem.options.scheme]
    if problem.options.noisy_observations:
        likelihood = InstrumentedRegression
    objective = likelihood(problem)  # this makes the pass over the record
    convergence = alternate(objective, objective.first_covariance())
    return objective, convergence
