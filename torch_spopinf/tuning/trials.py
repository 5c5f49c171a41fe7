"""Cross-validation: each candidate is fitted without a stretch of the record, and forecasts that stretch."""

import math
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.hindcasts import starts_for
from torch_spopinf.analysis.judge import (
    FORECAST_WORK,
    MEMBERS,
    REFUSED,
    STARTS,
    Examiner,
    Score,
    Verdict,
    affordable_forecasts,
    validation_leads,
)
from torch_spopinf.data.record import Record
from torch_spopinf.data.settling import settled_part
from torch_spopinf.data.splitting import folds
from torch_spopinf.data.spread import is_smooth
from torch_spopinf.errors import DataError, SPOpInfError, option
from torch_spopinf.estimation.memory.autoregression import fit_autoregression
from torch_spopinf.estimation.memory.regression import supported_lags
from torch_spopinf.estimation.memory.sites import rival_neighbourhood
from torch_spopinf.estimation.spectral.memory import supported_band_lags
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.signals import Signals
from torch_spopinf.tuning.candidates import Candidate, Task, starts
from torch_spopinf.tuning.fitter import CAREFUL, REFUSALS, ROUGH, Fitter

FEWEST = 8  # transitions, of which a quarter is held out
AMPLE, AMPLE_RUNS = 1000, 64  # transitions, and runs, from which two folds tell candidates apart as well as all four
AFFORDABLE = 1e10  # multiplications in a candidate's forecasts, which take some seconds
SPECTRAL_WORK = 1.5e11  # in place of `FORECAST_WORK`: a spectral search has few candidates to share its time
FAR_MORE = 8  # times the work of the others
PASSED_OVER = "Its forecasts would take far longer than those of the others"
NYQUIST_MARGIN = 0.1  # of a harmonic: one this close to the limit is still aliased in calendar months


class Fitters(NamedTuple):
    """For some part of the record, with its opening transient and without."""

    whole: Fitter
    settled: Fitter

    def __call__(self, candidate: Candidate) -> Fitter:
        return self.settled if candidate.settled else self.whole


class Trials(Examiner):
    """Remembers how each candidate did. Every model gets the same starts and noise, so their differences are their own.

    Attributes:
        fitter: Fits a candidate to the whole record.
        folds: The fitters of the record without each of the held-out `stretches`.
        refusals: Why a candidate has no score.
    """

    def __init__(
        self, record: Record, task: Task, form: dict[str, Any], standardize: bool, seed: int, tick: Callable[[], Any]
    ) -> None:
        def fitters(parts: tuple[Record, Record], precision: dict[str, Any]) -> Fitters:
            return Fitters(*(Fitter(part, task, form, precision | {"standardize": standardize}) for part in parts))

        self.fitter = fitters((record, settled_part(record)), CAREFUL)
        first, _, flow, _ = self.fitter.whole.layer(starts(task)[0].base)
        super().__init__(Climate.of(record, first), seed)
        self.record = record
        self.tick = tick
        stationary = self.climate.stationary
        self.task = task._replace(stationary=stationary, has_transient=task.has_transient and stationary)
        # A layer is wanted for its long run, so a variance that is right only on average over many runs will not do.
        self.counts_scatter = not task.memory
        self.verdicts: dict[Candidate, Verdict] = {}
        self.refusals: dict[Candidate, str] = {}
        self._most_work = 0

        needed = max([*task.ladder, task.var_order]) + 1 if task.memory else 1
        history = self.history_for(needed)
        costliest = self.fitter.whole.blank(starts(task)[-1].base)
        leads = validation_leads(self.climate, history)
        work = SPECTRAL_WORK if task.spectral else FORECAST_WORK
        count, self.leads = affordable_forecasts(costliest, flow.parts, starts_for(first, STARTS), leads, work)
        self.folds: list[Fitters] = []
        for rest, settled_rest, held in islice(folds(record, stationary, history - 1), self._fold_count()):
            if rest.runs and held.count(history + max(self.leads)):
                self.folds.append(fitters((rest, settled_rest), ROUGH))
                self.stretches.append(self.hindcasts(held, self.leads, count, needed))
        if not self.folds:
            raise DataError(
                "The record is too short to hold out forecasts with a history. Add data, or leave out "
                f"{option('closure')}."
            )

    def attempt(self, candidate: Candidate) -> Verdict:
        """Return a candidate's validation score, which is infinite if it cannot be fitted."""
        if candidate not in self.verdicts:
            try:
                self._require_affordable(candidate)
                models = [fold(candidate).fit(candidate) for fold in self.folds]
                self.verdicts[candidate] = Verdict(Score.of(models, self.stretches, self.climate.metric, self.seed))
            except REFUSALS as error:
                self.verdicts[candidate] = REFUSED
                self.refusals[candidate] = str(error).split(". ")[0]
            self.tick()
        return self.verdicts[candidate]

    def _require_affordable(self, candidate: Candidate) -> None:
        """Raise if a candidate's forecasts would take long, and far longer than those of any other so far.

        The work is counted, so that the choice never depends on the clock. The start of a family is always scored.
        """
        forecasts = MEMBERS * sum(stretch.history.shape[1] for stretch in self.stretches)
        work = self.folds[0](candidate).work(candidate.base) * forecasts * max(self.leads)
        if work > max(AFFORDABLE, FAR_MORE * self._most_work) and candidate not in starts(self.task):
            raise SPOpInfError(PASSED_OVER)
        self._most_work = max(self._most_work, work)

    def _fold_count(self) -> int:
        if self.climate.stationary:
            is_ample = self.record.count() >= AMPLE
        else:  # each part of a transient is unlike the others, so only more runs add to the evidence
            is_ample = len(self.record.lengths) >= AMPLE_RUNS
        return 2 if is_ample else 4


def task_of(
    record: Record,
    signals: Signals,
    memory: bool,
    features: int = 0,
    fixed_form: bool = False,
    lattice: Lattice | None = None,
    spectral: bool = False,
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
    task = task._replace(smooth=is_smooth(record), spectral=spectral)
    if not memory:
        return task
    if spectral:
        return task._replace(ladder=supported_band_lags(record))
    signals = starts(task)[0].base.signals(signals)
    order = len(fit_autoregression(record, signals, around := rival_neighbourhood(lattice)).weights)
    return task._replace(ladder=supported_lags(record, signals, around).steps, var_order=order)
