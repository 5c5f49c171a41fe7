"""Scoring a model's ensemble forecasts of a record, beside those of the simplest rivals."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, check_flag
from torch_spopinf.analysis import baselines
from torch_spopinf.analysis.climate import STATES, require_variation, snapshots
from torch_spopinf.analysis.fields import AsFields, AsStates, record_of_fields
from torch_spopinf.analysis.hindcasts import Hindcasts, default_leads, doubling_leads, starts_for, typical_length
from torch_spopinf.analysis.judge import NARROW
from torch_spopinf.analysis.scores import FEW_MEMBERS
from torch_spopinf.analysis.skill import Skill
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.data.transitions import Transitions
from torch_spopinf.errors import DataError, SPOpInfError, option, warn, wording
from torch_spopinf.estimation.memory.autoregression import fit_autoregression
from torch_spopinf.estimation.memory.sites import rival_neighbourhood
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.calls.fields import basis_of, refuse_fields
from torch_spopinf.nn.calls.matching import SAME_UNIT, UNSTATED, has_own_times, step_without_a_clock
from torch_spopinf.nn.models.model import Model, flat_states
from torch_spopinf.nn.models.records import record_for, warn_of_new_inputs
from torch_spopinf.typing import ArrayLike, Times, TimeStep, Trajectories

FEW_BLOCKS = 5  # with fewer, a standard error is itself uncertain by 40% or more
DOMINANT = 0.8  # a state with this share of the CRPS hides the others in the pooled scores
FAILING = 1.5  # a VAR whose score is this many times climatology's has failed, since it should tend to that score
ENSEMBLE_COPIES = 8  # held at once: the model's, two rivals', and what sorting one for its CRPS takes


@dataclass(frozen=True, eq=False)
class Verification(Skill):
    """What `verify` returns: the scores of a model at each lead, in the units of the data.

    The energy score and the CRPS are the fair estimates, which do not depend on the number of members.

    Attributes:
        energy_score: ``(leads,)``: the error of the whole ensemble, in all states together.
        crps: ``(leads, r)``: the continuous ranked probability score of each state.
        rmse: ``(leads, r)``: the root-mean-square error of the ensemble's mean.
        correlation: ``(leads, r)``: the correlation of that mean with the outcome.
        spread: ``(leads, r)``: the error that the ensemble expects of itself.
        spread_ratio: ``(leads,)``: the spread over the error. It is 1 for a well-calibrated ensemble.
        ranks: ``(leads, r, members + 1)``: rank histograms, which are flat for a well-calibrated ensemble.
        diverged: ``(leads,)``: the share of members beyond 100 standard deviations. Each counts as an error of ten.
        stderr: The standard error of each of the first six scores, under the same names.
        leads: The leads, in steps.
        starts: The number of forecasts.
        baselines: The same scores for ``"climatology"``, ``"persistence"`` and ``"var"``, from the same starts.
        var_order: The number of past states that the VAR uses.
        trained: Whether the baselines had their own training data. If not, they have seen the outcomes.
        projection_error: ``(leads,)``, for fields: the RMSE that remains if the coefficients are exact. Otherwise None.
            The `rmse` is corrected for the small number of members, so by chance it can lie a little below this.
    """

    leads: list[int]
    dt: float
    starts: int
    baselines: dict[str, Skill] = field(repr=False)
    var_order: int
    trained: bool
    projection_error: Tensor | None = None

    def summary(self) -> str:
        """Describe the scores.

        Returns:
            A table with one line for each lead, and notes on anything that makes them unreliable.
        """
        ratio, error = self.over(self.baselines["var"])
        columns = {
            "lead": [str(lead) for lead in self.leads],
            "energy score": _cells(self.energy_score, self.stderr.energy_score),
            "over VAR": _cells(ratio, error),
            **{f"over {name}": _cells(self.over(self.baselines[name])[0]) for name in ("climatology", "persistence")},
            "CRPS": _cells(self.crps.mean(1)),
            "RMSE": _cells(self.rmse.square().mean(1).sqrt()),
            **({} if self.projection_error is None else {"projection error": _cells(self.projection_error)}),
            "correlation": _cells(self.correlation.nanmean(1)),
            "spread/error": _cells(self.spread_ratio),
        }
        padded = [
            [cell.rjust(max(map(len, [name, *cells]))) for cell in [name, *cells]] for name, cells in columns.items()
        ]
        source = "the training record" if self.trained else "this same record, which flatters them"
        lines = [
            f"Starts: {self.starts}. Members: {self.ranks.shape[-1] - 1}. Leads are in steps of {self.dt:.6g}.",
            *("  " + "  ".join(row) for row in zip(*padded, strict=True)),
            "A ratio under 1 favours the model; ± is one standard error. CRPS, RMSE and correlation pool the states.",
            f"The VAR, of order {self.var_order}, and climatology were fitted to {source}.",
        ]
        return "\n".join([*lines, *self._caveats()])

    def _caveats(self) -> Iterator[str]:
        blocks = self.replicates.isfinite().sum(0).tolist()
        if rough := [lead for lead, count in zip(self.leads, blocks, strict=True) if count < FEW_BLOCKS]:
            yield f"From lead {min(rough)} on the record holds few independent forecasts, so the errors are rough."
        shares = self.crps.sum(0) / self.crps.sum()
        if len(shares) > 1 and shares.max() > DOMINANT:
            yield (
                f"In these units, {shares.max():.0%} of the error is in one state (index {int(shares.argmax())}). "
                f"To judge the others, see their own CRPS in {wording('the attribute crps', 'the output of --json')}."
            )
        behind = self.baselines["var"].over(self.baselines["climatology"])[0].nan_to_num(math.inf)
        if behind.max() > FAILING:
            yield (
                f"The VAR is no fair rival here: at lead {self.leads[int(behind.argmax())]} its energy score is "
                f"{behind.max():.3g} times that of climatology. Judge the model against climatology and persistence."
            )
        if self.ranks.shape[-1] > 2 and self.spread_ratio.median() < NARROW:
            yield "The ensembles are too sure of themselves: their spread is under half of their error."
        if self.diverged.any():
            yield f"Up to {self.diverged.max():.1%} of the members diverged, and count against the model."

    def __str__(self) -> str:
        return self.summary()


@torch.no_grad()
def verify(
    model: Model,
    x: Trajectories,
    dt: TimeStep | None = None,
    leads: Iterable[int] | None = None,
    members: int = 16,
    starts: int = 200,
    *,
    t: Times | None = None,
    u: ArrayLike | None = None,
    t0: Times = UNSTATED,
    training: Trajectories | None = None,
    training_u: ArrayLike | None = None,
    training_t0: Times = UNSTATED,
    history: int = 1,
    missing: str = "skip",
    seed: int = 0,
    first_rows: bool = False,
    fields: bool = False,
) -> Verification:
    """Score a model's ensemble forecasts, beside climatology, persistence and a vector autoregression (VAR).

    The forecasts start from times that are spread over the data. None crosses a gap or the end of a trajectory.

    Args:
        model: Any fitted model.
        x: Data that the model has not seen: ``(time, r)``, ``(time, batch, r)``, or a list of those.
        dt: The time between two snapshots. Default: the data's own times, or else the step of the model.
        leads: How far ahead to score, in steps. Default: they double, until the data have lost their correlation.
        members: The size of each ensemble.
        starts: The largest number of forecasts. A large lattice or field gets fewer.
        t: The time of each snapshot, in place of `dt`. The times must be evenly spaced, apart from gaps, and may be
            dates. For a list of trajectories, give a list.
        u: The inputs, with one row for each row of `x`. Every forecast is given the true inputs.
        t0: The time of the first row, which sets the phase of a season. Default: the data's own times. If they have
            none but end in the last state of the fit, they end at its time. Otherwise the time is 0, with a warning.
        training: The data that the model was fitted to, at the same step. The baselines are fitted to them. Default:
            `x` itself, which favours the baselines.
        training_u: The inputs beside `training`.
        training_t0: The time of the first row of `training`.
        history: The smallest number of snapshots before the first start. To score several models on the same starts,
            give each call the longest of their ``history_length``.
        missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
        seed: The seed of the ensembles.
        first_rows: Whether to forecast each trajectory from its first row alone, as for a family of simulations. The
            default leads then reach the end of a typical trajectory, and the VAR has order 1.
        fields: Whether `x` and `training` hold fields of the model's ``basis``. The scores then have an entry for each
            point that the basis does not mask, and the ensembles include what the basis leaves out.

    Returns:
        A `Verification`. Printing it gives a table with one line for each lead.

    Raises:
        DataError: If the data do not suit the model, or are too short for the leads.

    Example:
        >>> import torch_spopinf as sp
        >>> x = sp.systems.lorenz84().sample(seed=0)  # 16,001 snapshots, 0.005 apart
        >>> past, future = x[:12_000], x[12_000:]
        >>> layer = sp.SPOpInfLayer(3)
        >>> result = layer.fit(past, dt=0.005)
        >>> scores = sp.verify(layer, future, leads=[50, 100], training=past)
        >>> ratio, error = scores.over(scores.baselines["var"])
        >>> bool((ratio < 0.5).all())  # the energy score is under half of the VAR's
        True
    """
    if not isinstance(model, Model):
        raise SPOpInfError(f"model is a {type(model).__name__}. Pass a layer, a hybrid or a memory model first.")
    members, starts, seed = as_count(members, "members"), as_count(starts, "starts"), as_count(seed, "seed", least=0)
    check_flag(first_rows, "first_rows")
    check_flag(fields, "fields")
    history, leads = as_count(history, "history"), None if leads is None else _checked_leads(leads)
    view = AsFields(basis_of(model)) if fields else AsStates()
    record = _record(model, x, dt, t, u, t0, missing, fields)
    warn_of_new_inputs(model, record)
    require_variation(record)
    if training is not None and model.inputs and training_u is None and not isinstance(training, Record):
        raise SPOpInfError("The baselines need the inputs of the training record too. Pass training_u=...")
    past = record
    if training is not None:
        past = _training(model, training, record.dt, training_u, training_t0, missing, fields)

    around, starts = rival_neighbourhood(model.lattice), view.most_starts(starts, members)
    if first_rows:
        rival = fit_autoregression(view.reduced(past), model.signals, around, highest_order=1)
        trial = _from_first_rows(record, leads, starts, history)
    else:
        rival = fit_autoregression(view.reduced(past), model.signals, around)
        history = max(history, model.history_length, len(rival.weights))
        trial = Hindcasts.of(record, leads or default_leads(view.reduced(record)), starts_for(model, starts), history)
    outcomes = trial.cases.outcomes[0] if fields else trial.cases.outcomes  # fields are scored a lead at a time
    size = 8 * outcomes.numel() * members * (min(members, FEW_MEMBERS) / record.dim + ENSEMBLE_COPIES)
    require_memory(size, "This verification", f"Use fewer {option('starts')} or {option('members')}.", record.device)

    generator = as_generator(seed, record.device)
    assert generator is not None
    reduced = view.for_model(trial)
    simplest = {
        "climatology": _climatology(past, model.signals.period, trial, members, generator),
        "persistence": baselines.persistence(trial.history, trial.leads),
    }
    rivals = {name: (Skill.by_lead if fields else Skill.of)(each, trial.cases) for name, each in simplest.items()}
    autoregression = baselines.autoregression(rival, reduced.history, trial.leads, members, seed, trial.drive)
    rivals["var"] = view.skill(autoregression, trial, generator)
    skill = view.skill(reduced.forecast(model, members, seed), trial, generator)
    if members == 1 and reduced.is_random(model):
        warn(
            "One member cannot show the spread of a model with noise, so its energy score and CRPS are plain errors, "
            f"up to twice an ensemble's. Use 2 or more {option('members')}."
        )
    if skill.diverged.any():
        remedy = f"For a dense quadratic layer, try {option('bounded', True)}."
        if model.lattice is not None:
            remedy = f"Let {wording('autofit', '--auto')} choose the settings, since it checks a long run."
        warn(f"{skill.diverged.max():.1%} of the members diverged, and count against the model. {remedy}")
    return Verification(
        **{item.name: getattr(skill, item.name) for item in dataclasses.fields(Skill)},
        leads=trial.leads,
        dt=record.dt,
        starts=trial.history.shape[1],
        baselines=rivals,
        var_order=len(rival.weights),
        trained=training is not None,
        projection_error=view.projection_error(trial),
    )


def _record(model: Model, x: Any, dt: Any, t: Any, u: Any, t0: Any, missing: str, fields: bool) -> Record:
    if not fields:
        refuse_fields(model, x, "x")
    x = flat_states(model, x, "x")
    if dt is None and t is None and not isinstance(x, Record | Transitions) and (fields or not has_own_times(model, x)):
        dt = model.dt if fields else step_without_a_clock(model, x)
    return at_one_step((record_of_fields if fields else record_for)(model, x, dt, t, u, t0, missing), "verify")


def _from_first_rows(record: Record, leads: list[int] | None, starts: int, history: int) -> Hindcasts:
    if history > 1:
        raise SPOpInfError("first_rows=True starts each forecast from one row. Leave out history.")
    # Every run is scored at every lead, so the default leads end with the shortest run that is not a mere fragment.
    last = min(rows for rows in record.lengths if 2 * rows > typical_length(record)) - 1
    leads = leads or sorted({*doubling_leads(last)[-5:], last})
    long_enough = sum(rows > max(leads) for rows in record.lengths)
    if 0 < long_enough < len(record.lengths):
        warn(
            f"{len(record.lengths) - long_enough} of the {len(record.lengths)} runs end before lead {max(leads)}, and "
            f"were left out at every lead. To score them too, shorten {wording('the leads', '--leads')}."
        )
    return Hindcasts.of(record, leads, min(starts, max(long_enough, 1)), 1, first_rows=True)


def _climatology(
    past: Record, period: float | None, trial: Hindcasts, members: int, generator: torch.Generator
) -> Tensor:
    """Knowing the time of year is no skill, so the rival of a model with a season knows it too."""
    if period is None:
        return baselines.climatology(snapshots(past), trial.history, trial.leads, members, generator)
    sample, times = past.sample(STATES), trial.drive.times
    assert sample is not None and sample.drive.times is not None and times is not None
    targets = times[[len(trial.history) - 1 + lead for lead in trial.leads]]
    return baselines.seasonal_climatology(
        sample.states[0], sample.drive.times[0] / period, targets / period, members, generator
    )


def _training(model: Model, x: Any, dt: float, u: Any, t0: Any, missing: str, fields: bool) -> Record:
    """Return the rivals' record, which must have the step `dt`. Its own times say whether it does, if it has any."""
    if fields:
        return _record(model, x, dt, None, u, t0, missing, fields)
    x = flat_states(model, x, "training")
    timed = has_own_times(model, x)
    record = at_one_step(
        record_for(model, x, None if timed else dt, None, u, t0, missing, name="training_t0"), "verify"
    )
    if timed and abs(record.dt / dt - 1) > SAME_UNIT:
        raise DataError(
            f"training has a step of {record.dt:.6g} and x one of {dt:.6g}. The rivals need the same step in both: "
            "thin the finer record, or leave out training."
        )
    return record


def _checked_leads(leads: Any) -> list[int]:
    given = list(leads) if isinstance(leads, Iterable) else [leads]
    if not given:
        raise SPOpInfError("leads is empty. Give the numbers of steps to look ahead, such as [1, 3, 6].")
    return [as_count(lead, "A lead, which counts steps,") for lead in given]


def _cells(values: Tensor, errors: Tensor | None = None) -> list[str]:
    if errors is None or not errors.isfinite().all():
        return [f"{value:#.3g}" for value in values.tolist()]
    return [f"{value:#.3g} ± {error:.2g}" for value, error in zip(values.tolist(), errors.tolist(), strict=True)]
