"""Testing the energy constraint against the data."""

from dataclasses import dataclass, replace
from functools import cached_property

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
from torch_spopinf.structure.constraints import ConstraintLike, constraint_rows
from torch_spopinf.structure.rows import EnergyRows
from torch_spopinf.typing import ArrayLike, StateFunction, Times, TimeStep, Trajectories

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
    x: Trajectories,
    dt: TimeStep | None = None,
    *,
    t: Times | None = None,
    u: ArrayLike | None = None,
    t0: Times = 0.0,
    bilinear: bool = False,
    period: float | None = None,
    harmonics: int = 2,
    false_alarm: float = 0.01,
    constraint: ConstraintLike = "energy",
    constant: bool = True,
    known_drift: ArrayLike | StateFunction | None = None,
    scheme: str = "euler",
    observation_noise: bool | ArrayLike = False,
    standardize: bool = False,
    missing: str = "raise",
) -> Screening:
    """Test which parts of an energy constraint the data contradict.

    The constraint has one row for each cubic monomial in the rate of change of the energy. This is a score test of each
    row. The worst row is released, and the test is repeated.

    Args:
        x: The states. One trajectory has the shape ``(time, r)``, and an ensemble ``(time, batch, r)``. A list of those
            is accepted too, and so are `Transitions`.
        dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
        t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
            trajectories, give a list.
        u: The inputs, with one row for each row of `x`: ``(time, m)`` or ``(time, batch, m)``. A constant input has the
            shape ``(m,)``. For a list of trajectories, give a list.
        t0: The time of the first row, which sets the phase of a season. It is a number or a date, or one for each
            trajectory. Leave it out if you give time stamps.
        bilinear: Whether the inputs also multiply the states.
        period: The period of a season, in the unit of `dt`.
        harmonics: The number of harmonics of that season.
        false_alarm: The chance of rejecting any row if all of them hold. It assumes that the residuals are white.
        constraint: ``"energy"``, or the `EnergyConstraint` to test.
        constant: Whether the model has a constant forcing ``D`` to infer.
        known_drift: A part of the drift that is known, and so not inferred. It is a vector ``(r,)``, or a function or a
            module from states ``(..., r)`` to the same shape.
        scheme: The scheme of the fit, as in `SPOpInfLayer.fit`.
        observation_noise: True to allow for a white measurement noise, or its known standard deviation.
        standardize: Whether to conserve the energy of the standardised states. Use it for states in different units.
            The model stays in the original units.
        missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.

    Returns:
        A result whose ``violated`` lists the rejected monomials ``(i, j, k)``, ready for
        ``EnergyConstraint(exclude=...)``. It also has each row's test statistic in ``scores``, their ``threshold``, and
        the paper's measure ``ensemble_residuals``.

    Raises:
        ConstraintError: If the constraint is not an energy constraint.
        DataError: If the data are not valid.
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
