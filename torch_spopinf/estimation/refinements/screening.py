"""Which rows of the energy constraint the data contradict.

Where a row holds, its multiplier over ``sqrt((S^-1)_jj)`` is standard normal, with ``S = G K^-1 G^T``. The worst row is
released and the others are tested again, so that one false row does not incriminate its neighbours.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from torch_spopinf.estimation.likelihoods.choice import maximize
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.estimation.refinements.stepwise import sweep
from torch_spopinf.estimation.solvers.direct import DirectSolver
from torch_spopinf.structure.constraints import constraint_rows


def score_rows(problem: Problem, false_alarm: float) -> tuple[Tensor, Tensor, float]:
    """Return the mask of the rejected rows, each row's absolute normal score, and the score that rejects.

    The chance of rejecting any row, if all hold, is at most `false_alarm` (Sidak's bound).
    """
    # The noise comes from the unconstrained fit, which is right whether or not the rows hold.
    objective, _ = maximize(replace(problem, rows=constraint_rows(None, problem.rows.support)))
    solver = DirectSolver(objective.system.inverse, problem.rows, "Screen a model with fewer states.")
    multipliers = solver(problem.rows.apply(objective.coefficients))
    limit = -NormalDist().inv_cdf(-math.expm1(math.log1p(-false_alarm) / max(len(multipliers), 1)) / 2)
    rejected, scores = sweep(multipliers, torch.cholesky_inverse(solver.factor), limit**2, large=True)
    return rejected, scores.sqrt(), limit
