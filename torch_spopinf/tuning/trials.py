"""Cross-validation: each candidate is fitted without a stretch of the record, and forecasts that stretch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.hindcasts import Hindcasts, starts_for
from torch_spopinf.analysis.judge import EXACT, REFUSED, STARTS, Score, Verdict, validation_leads
from torch_spopinf.analysis.long_run import long_run
from torch_spopinf.data.record import Record
from torch_spopinf.data.settling import keeps_drifting, settled_part
from torch_spopinf.data.splitting import hold_out
from torch_spopinf.errors import DataError, option
from torch_spopinf.estimation.memory.autoregression import fit_autoregression
from torch_spopinf.estimation.memory.regression import supported_lags
from torch_spopinf.estimation.memory.sites import rival_neighbourhood
from torch_spopinf.nn.models.model import Model
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.signals import Signals
from torch_spopinf.tuning.candidates import Candidate, Task, starts
from torch_spopinf.tuning.fitter import CAREFUL, REFUSALS, ROUGH, Fitter

FEWEST = 8  # transitions, of which a quarter is held out
QUARTERS = ((0.75, 1.0), (0.25, 0.5), (0.5, 0.75), (0.0, 0.25))  # held out in turn
AMPLE = 1000  # transitions from which the first two quarters tell candidates apart as well as all four
EXACT_FOR_A_LAYER = 1e-3  # a layer is wanted for its long run, which a still smaller energy score must not outweigh
NYQUIST_MARGIN = 0.1  # of a harmonic: one this close to the limit is still aliased in calendar months


class Fitters(NamedTuple):
    """For some part of the record, with its opening transient and without."""

    whole: Fitter
    settled: Fitter

    def __call__(self, candidate: Candidate) -> Fitter:
        return self.settled if candidate.settled else self.whole


class Fold(NamedTuple):
    """The rest of the record, and forecasts of the stretch that was held out."""

    fitter: Fitters
    hindcasts: Hindcasts


class Trials:
    """Remembers how each candidate did. Every model gets the same starts and noise, so their differences are their own.

    Attributes:
        fitter: Gives that of the whole record for a candidate.
        drifts: Whether the record does, so that it has no climate to keep.
    """

    def __init__(
        self, record: Record, task: Task, form: dict[str, Any], standardize: bool, seed: int, tick: Callable[[], Any]
    ) -> None:
        self.record, self.task, self.seed, self.tick = record, task, seed, tick
        self.verdicts: dict[Candidate, Verdict] = {}
        self.refusals: dict[Candidate, str] = {}

        def fitters(parts: tuple[Record, Record], precision: dict[str, Any]) -> Fitters:
            return Fitters(*(Fitter(part, task, form, precision | {"standardize": standardize}) for part in parts))

        self.fitter = fitters((record, settled_part(record)), CAREFUL)
        first = self.fitter.whole.layer(starts(task)[0].base).layer
        self.climate = Climate.of(record, first)
        self.drifts = keeps_drifting(record, self.climate.metric)
        history = max([*task.ladder, task.var_order]) + 1 if task.memory else 1
        self.leads, self.folds = validation_leads(self.climate, history), list[Fold]()
        for quarter in QUARTERS[: 2 if record.count() >= AMPLE else None]:
            rest, held = hold_out(record, *quarter, lead_in=history - 1)
            if rest.runs and held.count(history + max(self.leads)):
                parts = rest, hold_out(record, *quarter, transient=False)[0]
                self.folds.append(
                    Fold(fitters(parts, ROUGH), Hindcasts.of(held, self.leads, starts_for(first, STARTS), history))
                )
        if not self.folds:
            raise DataError(
                "The record is too short to hold out forecasts with a history. Add data, or leave out "
                f"{option('closure')}."
            )

    def attempt(self, candidate: Candidate) -> Verdict:
        """Return a candidate's validation score, which is infinite if it cannot be fitted."""
        if candidate not in self.verdicts:
            try:
                models = [fold.fitter(candidate).fit(candidate) for fold in self.folds]
                self.verdicts[candidate] = Verdict(self.score(*models))
            except REFUSALS as error:
                self.verdicts[candidate], self.refusals[candidate] = REFUSED, str(error).split(". ")[0]
            self.tick()
        return self.verdicts[candidate]

    def score(self, *models: Model) -> Score:
        """Score one model on each held-out stretch, or the same on all."""
        stretches = [fold.hindcasts for fold in self.folds]
        exact = EXACT if self.task.memory else EXACT_FOR_A_LAYER
        return Score.of(models * (len(stretches) // len(models)), stretches, self.climate.metric, self.seed, exact)

    def judge(self, model: Model, score: Score | None) -> Verdict:
        """Return the verdict on a model with this validation score, after a long run if the record has a climate."""
        if self.drifts:
            return Verdict(score)
        run = long_run(model, self.climate, self.seed)
        # A layer is wanted for its long run, so a variance that is right only on average over many runs will not do.
        return Verdict(score, run.errors, 0.0 if self.task.memory else run.scatter)


def task_of(
    record: Record,
    signals: Signals,
    memory: bool,
    features: int = 0,
    fixed_form: bool = False,
    lattice: Lattice | None = None,
) -> Task:
    resolved = 0 if signals.period is None else math.ceil(signals.period / (2 * record.dt) - NYQUIST_MARGIN) - 1
    if signals.period is not None and not signals.harmonics and resolved < 1:
        raise DataError(
            f"{option('period')} is {signals.period:g}, which steps of {record.dt:g} cannot resolve. Give it in their "
            "unit."
        )
    has_transient = settled_part(record).count() < record.count()
    dim = record.dim if lattice is None else lattice.channels
    task = Task(dim, record.count(), signals, resolved, memory, (), 1, has_transient, features, fixed_form, lattice)
    if not memory:
        return task
    signals = starts(task)[0].base.signals(signals)
    order = len(fit_autoregression(record, signals, around := rival_neighbourhood(lattice)).weights)
    return task._replace(ladder=supported_lags(record, signals, around).steps, var_order=order)
