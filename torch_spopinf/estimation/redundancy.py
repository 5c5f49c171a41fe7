"""Which signals a record says nothing about."""

import torch
from torch import Tensor

from torch_spopinf.estimation.problem import Problem

EXPLAINED = 1e-8  # a signal of which the others leave only this share gets terms that are mostly noise
RIDGE = 1e-13  # keeps the regression solvable when the states are collinear among themselves


def redundant_signals(problem: Problem, gram: Tensor) -> list[int]:
    """Return the signals that the states, the constant and the other signals explain, given the whole Gram matrix."""
    terms = problem.terms
    if not terms.signals:
        return []
    blocks = (terms.forcing, terms.linear, terms.constant)
    columns = [n for block in blocks for n in range(terms.width)[block]]
    products = gram[columns][:, columns] / gram[-1, -1]  # in the frame each column is at most about 1
    values, vectors = torch.linalg.eigh(products)
    left = 1 / (vectors.square() / (values.clamp(min=0) + RIDGE)).sum(1)[: terms.signals.count]
    inferred = problem.model.support[:, terms.forcing].any(0).to(left.device)
    return ((left < EXPLAINED) & inferred).nonzero()[:, 0].tolist()
