"""Verifying a reduced model on the fields that its states stand for."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_spopinf.analysis.hindcasts import Hindcasts
from torch_spopinf.analysis.skill import Skill
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.pod import POD
from torch_spopinf.data.record import Record
from torch_spopinf.errors import DataError
from torch_spopinf.nn.calls.fields import basis_of
from torch_spopinf.nn.calls.matching import on_clock
from torch_spopinf.nn.models.model import Model

ENSEMBLE_VALUES = 1 << 24  # in the fields of all the starts and members at one lead
FEWEST_STARTS = 12


class AsStates:
    """How `verify` gets from a record to the model's states and back, where the record holds those states."""

    def reduced(self, record: Record) -> Record:
        return record

    def most_starts(self, starts: int, members: int) -> int:
        return starts

    def for_model(self, trial: Hindcasts) -> Hindcasts:
        return trial

    def skill(self, ensembles: Tensor, trial: Hindcasts, generator: torch.Generator) -> Skill:
        """Score ensembles ``(leads, starts, members, r)`` of the model's states."""
        return Skill.of(ensembles, trial.cases)

    def projection_error(self, trial: Hindcasts) -> Tensor | None:
        return None


class AsFields(AsStates):
    """The same for a record of fields, each a row of the points that the `basis` has."""

    def __init__(self, basis: POD) -> None:
        self.basis = basis.flattened()

    def reduced(self, record: Record) -> Record:
        runs = [run._replace(states=self.basis.encode(run.states)) for run in record.runs]
        states = torch.cat([run.states.flatten(0, 1) for run in runs])
        return replace(record, runs=runs, lowest=states.amin(0), highest=states.amax(0), names=None)

    def most_starts(self, starts: int, members: int) -> int:
        return min(starts, max(ENSEMBLE_VALUES // (members * self.basis.mean.numel()), FEWEST_STARTS))

    def for_model(self, trial: Hindcasts) -> Hindcasts:
        return trial._replace(history=self.basis.encode(trial.history))

    def skill(self, ensembles: Tensor, trial: Hindcasts, generator: torch.Generator) -> Skill:
        residuals = self.basis.sample_residuals(ensembles.shape[1:-1], generator).to(ensembles.device)
        return Skill.by_lead((self.basis.decode(ensemble) + residuals for ensemble in ensembles), trial.cases)

    def projection_error(self, trial: Hindcasts) -> Tensor:
        outcomes = trial.cases.outcomes
        return (self.basis.decode(self.basis.encode(outcomes)) - outcomes).square().mean((1, 2)).sqrt()


def record_of_fields(model: Model, x: Any, dt: Any, t: Any, u: Any, t0: Any, missing: str) -> Record:
    """Return fields ``(time, *field_shape)``, an ensemble of them or a list of runs as a record of flat rows."""
    if isinstance(x, Record):
        return x
    basis = basis_of(model)
    first = x[0] if isinstance(x, list | tuple) and x else x
    if getattr(first, "shape", ())[1:] == (model.dim,) != basis.field_shape:
        raise DataError("These data are the model's coefficients, not its fields. Leave out fields=True.")
    is_list_of_runs = isinstance(x, list | tuple) and len(x) > 0 and getattr(x[0], "ndim", 0) != len(basis.field_shape)
    rows = [basis.at_own_points(run) for run in x] if is_list_of_runs else basis.at_own_points(x)
    points = int(basis.mean.isfinite().sum())
    t, t0 = on_clock(model, t), on_clock(model, t0)
    return as_record(rows, dt, t, missing=missing, dim=points, u=u, t0=t0, signals=model.signals)
