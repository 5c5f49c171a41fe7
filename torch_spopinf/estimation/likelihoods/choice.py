"""Which likelihood a fit's options name."""

from collections.abc import Callable
from typing import Any

from torch_spopinf.estimation.likelihoods.alternation import Convergence, Objective, alternate
from torch_spopinf.estimation.likelihoods.flow import Flow
from torch_spopinf.estimation.likelihoods.instruments import InstrumentedRegression
from torch_spopinf.estimation.likelihoods.integral import Integral
from torch_spopinf.estimation.likelihoods.lattice_flow import LatticeFlow
from torch_spopinf.estimation.likelihoods.midpoint import Midpoint
from torch_spopinf.estimation.likelihoods.regression import Regression
from torch_spopinf.estimation.problem import Problem

LIKELIHOODS: dict[str, Callable[[Problem], Objective]] = {
    "euler": Regression,
    "midpoint": Midpoint,
    "flow": Flow,
    "integral": Integral,
}
ON_A_LATTICE: dict[str, Callable[[Any], Objective]] = LIKELIHOODS | {"flow": LatticeFlow}


def maximize(problem: Problem) -> tuple[Objective, Convergence]:
    """Return the likelihood that the options name, at its maximum."""
    likelihoods = ON_A_LATTICE if problem.sites > 1 else LIKELIHOODS
    likelihood = InstrumentedRegression if problem.options.noisy_observations else likelihoods[problem.options.scheme]
    objective = likelihood(problem)
    return objective, alternate(objective, objective.first_covariance())
