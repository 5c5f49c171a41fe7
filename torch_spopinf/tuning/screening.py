"""Testing the energy constraint against the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from torch_spopinf.data.checks import as_record
from torch_spopinf.errors import ConstraintError, DataError, SPOpInfError
from torch_spopinf.estimation.fit import estimate
from torch_spopinf.estimation.options import Options
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.estimation.refinements.screening import score_rows
from torch_spopinf.nn.calls.driving import checked_signals
from torch_spopinf.nn.models.fitting import model_class, standardizing_scale
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.constraints import constraint_rows
from torch_spopinf.structure.rows import EnergyRows

Monomial = tuple[int, ...]


@dataclass(frozen=True, repr=False)
class Screening:
    """The outcome of `screen_constraints`.

    Attributes:
        violated: The monomials ``(i, j, k)`` that the data contradict, ready for ``EnergyConstraint(exclude=...)``.
        scores: Every row's test statistic, which is the size of a standard normal number where the row holds.
        threshold: The score above which a row is rejected.
    """

    violated: list[Monomial]
    scores: dict[Monomial, float]
    threshold: float
    _problem: Problem

    @cached_property
    def ensemble_residuals(self) -> dict[Monomial, float]:
        """The paper's measure: ``|G_j theta| / |B|`` of each trajectory's unconstrained fit, averaged over them."""
        record = self._problem.record
        model = self._problem.model
        options = self._problem.options
        rows = constraint_rows(model.constraint, model.support.to(record.device), terms=model.terms)
        free = replace(model, constraint=None)
        members = [run.cut(slice(None), slice(n, n + 1)) for run in record.runs for n in range(run.states.shape[1])]
        long = [run for run in members if len(run.states) > 2 * model.support.shape[1]]
        if not long:
            raise DataError("No trajectory is long enough for a fit of its own. Use the scores, which pool them.")
        fits = [estimate(record.with_runs([run]), free, options).coefficients for run in long]
        residuals = torch.stack([rows.apply(fit).abs() / rows.magnitude(fit) for fit in fits]).mean(0)
        return dict(zip(self.scores, residuals.tolist(), strict=True))

    def __repr__(self) -> str:
        return f"Screening(violated={self.violated}, rows={len(self.scores)}, threshold={self.threshold:.2f})"


@torch.no_grad()
def screen_constraints(
    x: Any,
    dt: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    t0: Any = 0.0,
    bilinear: bool = False,
    period: float | None = None,
    harmonics: int = 2,
    false_alarm: float = 0.01,
    constraint: Any = "energy",
    constant: bool = True,
    known_drift: Any = None,
    scheme: str = "euler",
    observation_noise: Any = False,
    standardize: bool = False,
    missing: str = "raise",
) -> Screening:
    """Test which rows of an energy constraint the data contradict.

    If all rows hold and the residuals are white, the chance that any is rejected is at most `false_alarm`. The other
    arguments are those of `SPOpInfLayer` and its `fit`.
    """
    if not 0 < false_alarm < 1:
        raise SPOpInfError(f"false_alarm is {false_alarm}. Give a probability between 0 and 1, such as 0.01.")
    record = as_record(x, dt, t, missing=missing, u=u, t0=None if period is None else t0)
    signals = checked_signals(record.inputs, bilinear, period, harmonics).arguments()
    layer = SPOpInfLayer(record.dim, constraint, constant, known_drift, device=record.device, **signals)
    scale = standardizing_scale(layer.constraint, record) if standardize else layer.energy_scale
    options = Options(scheme=scheme, observation_noise=observation_noise)
    problem = Problem.build(record, model_class(layer, layer.kept, scale), options)
    if not isinstance(problem.rows, EnergyRows):
        raise ConstraintError('Only the rows of an energy can be screened. Pass "energy" or an EnergyConstraint.')
    if problem.count <= 2 * problem.width:
        raise DataError(f"{problem.count} transitions are too few to test a model of {problem.width} terms. Add data.")
    rejected, scores, threshold = score_rows(problem, false_alarm)
    monomials = [tuple(monomial) for monomial in problem.rows.monomials.tolist()]
    violated = [monomial for monomial, flagged in zip(monomials, rejected.tolist(), strict=True) if flagged]
    return Screening(violated, dict(zip(monomials, scores.tolist(), strict=True)), threshold, problem)
