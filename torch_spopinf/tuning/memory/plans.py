"""The ways in which `autofit` can make a model with memory, and how well each forecasts held-out stretches."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from torch_spopinf.analysis.hindcasts import Hindcasts
from torch_spopinf.data.record import Record
from torch_spopinf.data.splitting import hold_out
from torch_spopinf.errors import DataError
from torch_spopinf.estimation.memory.autoregression import fit_autoregression
from torch_spopinf.estimation.memory.regression import MemoryProblem, supported_lags
from torch_spopinf.nn.flows import Flow
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.nn.memory import MemoryModel, adopt
from torch_spopinf.tuning.layers.recipes import CHEAP, REFUSALS, Recipe, Trials
from torch_spopinf.tuning.layers.signals import best_signals
from torch_spopinf.tuning.memory.forecasts import Forecasts

QUARTERS = ((0.75, 1.0), (0.25, 0.5), (0.5, 0.75), (0.0, 0.25))  # held out in turn; a large model takes the first two
STARTS = 96  # of the forecasts of one stretch
LEADS = (1, 2, 4, 8, 16)  # in strides of the long run: from a quarter of the states' memory to four times it
LEADS_A_STRETCH = 4  # a held-out stretch is at least this many times the longest lead


@dataclass(frozen=True)
class Plan:
    """A base, and the settings of a memory on it. None leaves a setting to the memory's own cross-validation."""

    base: Recipe
    lags: tuple[int, ...] | None = None
    ridge: float | None = None
    settled: bool = False  # whether an opening transient is left out of the fit
    guard: bool | None = None
    noise_scale: float = 1.0
    state_reach: int | None = None  # beyond this lag, only the inputs count

    def __str__(self) -> str:
        extras = {
            "lags by one-step error" if self.lags is None else describe_lags(self.lags): True,
            f"only inputs beyond lag {self.state_reach}": self.state_reach is not None,
            f"ridge {self.ridge or 0:g}": self.ridge is not None,
            "without the transient": self.settled,
            "guarded" if self.guard else "unguarded": self.guard is not None,
            f"noise times {self.noise_scale:.3g}": self.noise_scale != 1,
        }
        base = f"linear ({self.base.scheme})" if self.base.linear else f"quadratic ({self.base})"
        return ", ".join([base, *(name for name, used in extras.items() if used)])


class Source:
    """A record to fit, and the work on it that plans share."""

    def __init__(self, layers: Trials, record: Record) -> None:
        self.layers, self.record = layers, record
        self._flows: dict[Recipe, Flow] = {}
        self._problems: dict[tuple[Recipe, tuple[int, ...] | None], MemoryProblem] = {}

    def make(self, plan: Plan) -> MemoryModel:
        problem = self._problem(plan.base, plan.lags)
        problem = problem if plan.state_reach is None else replace(problem, state_reach=plan.state_reach)
        lags = problem.best_lags() if plan.lags is None else problem.widest
        model = MemoryModel(cast(SPOpInfLayer, self._flows[plan.base].base))
        adopt(model, self.record, self._flows[plan.base], problem.estimate(lags, plan.ridge), plan.guard)
        model.raw_noise.mul_(plan.noise_scale)
        return model

    def _problem(self, base: Recipe, lags: tuple[int, ...] | None) -> MemoryProblem:
        if base not in self._flows:
            self._flows[base] = Flow.resolving(self.layers.resolvable_fit(base, self.record), self.record)
        if (base, lags) not in self._problems:
            self._problems[base, lags] = MemoryProblem.of(
                self.record, self._flows[base], lags, self.layers.signals_of(base)
            )
        return self._problems[base, lags]


class Fold(NamedTuple):
    """The rest of the record, whole and without its transient, and forecasts of the stretch that was held out."""

    sources: tuple[Source, Source]
    hindcasts: Hindcasts


class MemoryTrials:
    """Makes models from plans, and remembers how each forecast. Every model gets the same starts and noise."""

    def __init__(self, layers: Trials) -> None:
        self.layers, record, settled = layers, layers.record, layers.climate.settled
        self.has_transient = settled.count() < record.count()
        self.base = best_signals(layers).afresh()
        signals = layers.signals_of(self.base)
        self.ladder = supported_lags(record, signals).steps
        self.sources = Source(layers, record), Source(layers, settled)
        self._orders = [len(fit_autoregression(part, signals).weights) for part in (record, settled)]
        self.history = max([*self.ladder, *self._orders]) + 1
        self.leads = self._leads()
        self.folds = [fold for quarter in QUARTERS[: 4 if record.dim <= CHEAP else 2] if (fold := self._fold(quarter))]
        if not self.folds:
            raise DataError("x is too short to hold out forecasts with a history. Add data, or leave out closure.")
        self.scores: dict[Plan, Forecasts] = {}
        self.refusals: dict[Plan, str] = {}

    def autoregression(self, settled: bool) -> Plan:
        """Return the plan of the plain VAR. Any linear base gives it, and Euler's suits any record."""
        return Plan(self.base.afresh(scheme="euler", linear=True), tuple(range(1, self._orders[settled])), 0.0, settled)

    def attempt(self, plan: Plan) -> float:
        """Return the plan's score, which is lower for better forecasts, and infinite if it cannot be fitted."""
        if plan not in self.scores and plan not in self.refusals:
            try:
                self.scores[plan] = self.forecasts([fold.sources[plan.settled].make(plan) for fold in self.folds])
            except REFUSALS as error:
                self.refusals[plan] = str(error).split(". ")[0]
            self.layers.tick()
        return self.scores[plan].score if plan in self.scores else math.inf

    def forecasts(self, models: list[MemoryModel]) -> Forecasts:
        """Score one model on each held-out stretch."""
        return Forecasts.of(
            models, [fold.hindcasts for fold in self.folds], self.layers.climate.metric, self.layers.seed
        )

    def _leads(self) -> list[int]:
        longest = max(len(run.states) for run in self.layers.climate.settled.runs)
        room = min(longest - self.history, self.layers.climate.settled.count() // len(QUARTERS)) // LEADS_A_STRETCH
        leads = [self.layers.judge.runs.stride * lead for lead in LEADS]
        return [lead for lead in leads if lead <= room] or [1]

    def _fold(self, quarter: tuple[float, float]) -> Fold | None:
        rest, held = hold_out(self.layers.record, *quarter, lead_in=self.history - 1)
        if not rest.runs or held.count(self.history + max(self.leads)) < 2:
            return None
        settled_rest, _ = hold_out(self.layers.record, *quarter, transient=False)
        sources = Source(self.layers, rest), Source(self.layers, settled_rest)
        return Fold(sources, Hindcasts.of(held, self.leads, STARTS, self.history))


def describe_lags(lags: tuple[int, ...]) -> str:
    if len(lags) > 2 and lags[-1] == len(lags):
        return f"lags 1 to {lags[-1]}"
    return f"lag{'s' * (len(lags) > 1)} {' '.join(map(str, lags))}" if lags else "no lags"
