"""The ways in which `autofit` can make a model, and trying one."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import torch

from torch_spopinf.analysis.climate import Climate, ClimateErrors
from torch_spopinf.analysis.long_run import LongRun
from torch_spopinf.data.record import Record
from torch_spopinf.data.settling import keeps_drifting
from torch_spopinf.data.splitting import hold_out, thinned
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.estimation.options import Shrinkage
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.flows import Flow
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.nn.result import FitResult, diagnostics_of
from torch_spopinf.nn.seam import clone
from torch_spopinf.structure.signals import NO_SIGNALS, Signals
from torch_spopinf.tuning.calibration import steer_to
from torch_spopinf.tuning.layers.judge import Judge, Verdict

STIFF = 16  # RK4 steps in one of the record's: the fastest mode then turns full circle between two snapshots
REFUSALS = (SPOpInfError, torch.linalg.LinAlgError)  # how a fit says that it does not suit the data
FIRST_HARMONICS = 2
FIRST_SEASONAL = 10  # the search starts from a season that explains about a tenth of the increments' variance
NYQUIST_MARGIN = 0.1  # of a harmonic: one this close to the limit is still aliased in calendar months
NO_SHRINKAGE = Shrinkage()
CAREFUL: dict[str, Any] = {"tol": 1e-3, "max_iter": 60}  # for the whole record: far finer than its standard errors
ROUGH: dict[str, Any] = {"tol": 3e-2, "max_iter": 15}  # for a part of it, whose fit is only ranked
CHEAP = 12  # up to this many states, a second held-out stretch is affordable
PREDICTABLE = 0.1  # forecasts with less than this share of climatology's error leave little to chance


@dataclass(frozen=True)
class Recipe:
    scheme: str = "midpoint"
    shrinkage: float = 0.0
    noise: str = "diagonal"
    observation_noise: bool = False
    bounded: bool = False
    calibrated: bool = False
    linear: bool = False
    stride: int = 1  # the record's steps in each transition that is fitted; above 1 only for a memory's base
    unconstrained: bool = False  # only ever a yardstick for the constraint
    harmonics: int = 0
    seasonal_shrinkage: Shrinkage = NO_SHRINKAGE
    input_shrinkage: Shrinkage = NO_SHRINKAGE

    def __str__(self) -> str:
        extras = {
            f"shrinkage {self.shrinkage:g}": self.shrinkage,
            f"{self.harmonics} harmonic{'s' * (self.harmonics > 1)}": self.harmonics,
            f"seasonal shrinkage {_pair(self.seasonal_shrinkage)}": self.harmonics and any(self.seasonal_shrinkage),
            f"input shrinkage {_pair(self.input_shrinkage)}": any(self.input_shrinkage),
            "full noise": self.noise == "full",
            "observation noise": self.observation_noise,
            "linear": self.linear,
            f"over {self.stride} steps": self.stride > 1,
            "bounded": self.bounded,
            "calibrated": self.calibrated,
            "no constraint (for comparison)": self.unconstrained,
        }
        return ", ".join([self.scheme, *(name for name, used in extras.items() if used)])

    def afresh(self, **settings: Any) -> "Recipe":
        """Return a recipe that keeps only what this one does about the signals."""
        names = ("harmonics", "seasonal_shrinkage", "input_shrinkage")
        return Recipe(**{name: getattr(self, name) for name in names} | settings)


class Trials:
    """Makes models from recipes, and remembers how each did on the held-out stretches."""

    def __init__(
        self,
        record: Record,
        layer_arguments: dict[str, Any],
        noise: str | None,
        standardize: bool,
        seed: int,
        tick: Callable[[], Any],
        signals: Signals = NO_SIGNALS,
    ) -> None:
        self.record, self.arguments, self.standardize, self.seed = record, layer_arguments, standardize, seed
        self.noise = noise  # the kind that the user asked for, if any
        self.tick, self.signals = tick, signals  # with no harmonics beside a period, their number is to be chosen
        self.first = _first_recipe(record, signals)
        stretches = [(0.75, 1.0), (0.25, 0.5)][: 2 if record.dim <= CHEAP else 1]
        folds = [hold_out(record, *stretch) for stretch in stretches]
        self.folds = [(rest, held) for rest, held in folds if rest.runs and held.runs]
        self.stiffest: float = STIFF
        self.verdicts: dict[Recipe, Verdict] = {}
        self.refusals: dict[Recipe, str] = {}
        self._fits: dict[tuple[Recipe, int], SPOpInfLayer] = {}
        first, self.first_result = self.fit(self.first, record)
        self.diagnostics = diagnostics_of(self.first_result)
        self.climate = Climate.of(record, first)
        self.drifts = keeps_drifting(record, self.climate.metric)
        self.judge = Judge(self.climate, seed)

    def fit(self, recipe: Recipe, record: Record) -> tuple[SPOpInfLayer, FitResult]:
        changes: dict[str, Any] = {"constraint": None} if recipe.unconstrained else {}
        changes |= {"support": {"quadratic": False}} if recipe.linear else {}
        changes |= self.signals_of(recipe).arguments()
        layer = SPOpInfLayer(record.dim, noise=recipe.noise, device=record.device, **(self.arguments | changes))
        result = layer.fit(
            thinned(record, recipe.stride),
            scheme=recipe.scheme,
            shrinkage=recipe.shrinkage,
            input_shrinkage=recipe.input_shrinkage,
            seasonal_shrinkage=recipe.seasonal_shrinkage if recipe.harmonics else 0.0,
            observation_noise=recipe.observation_noise,
            bounded=recipe.bounded,
            standardize=self.standardize,
            **(CAREFUL if record is self.record else ROUGH),
        )
        return layer, result

    def signals_of(self, recipe: Recipe) -> Signals:
        return replace(
            self.signals, period=self.signals.period if recipe.harmonics else None, harmonics=recipe.harmonics
        )

    def resolvable_fit(self, recipe: Recipe, record: Record) -> SPOpInfLayer:
        """Refuse a layer with modes that the record could not have shown. They are noise, and take minutes to run."""
        layer, _ = self.fit(recipe, record)
        if Flow.resolving(layer, record).parts > self.stiffest:
            raise SPOpInfError("It has modes far faster than the record's step. Add shrinkage.")
        return layer

    def allow(self, stiffest: float) -> None:
        """Set the limit of `resolvable_fit`, and give the recipes that were refused another chance."""
        self.stiffest = stiffest
        self.verdicts = {recipe: verdict for recipe, verdict in self.verdicts.items() if recipe not in self.refusals}
        self.refusals = {}

    def calibrated(self, recipe: Recipe, layer: SPOpInfLayer) -> SPOpInfLayer:
        """Return a copy that is calibrated to the whole record: briskly, if there is little noise to average out."""
        layer = clone(layer)
        generator = as_generator(self.seed, self.record.device)
        brisk = layer.dim <= CHEAP and self.attempt(recipe).forecast < PREDICTABLE
        steer_to(layer, Climate.of(self.record, layer), generator, patient=not brisk)
        return layer

    def forecast(self, layers: list[SPOpInfLayer]) -> float:
        """Return the score on the held-out stretches of one layer for all, or of one for each."""
        return statistics.geometric_mean(
            self.judge.forecast(layer, held) for layer, (_, held) in zip(cycle(layers), self.folds)
        )

    def attempt(self, recipe: Recipe) -> Verdict:
        """Return the recipe's verdict, averaged over the stretches. A fit that refuses counts as one that diverges."""
        if recipe not in self.verdicts:
            try:
                layers = [self.on_fold(recipe, n) for n in range(len(self.folds))]
                runs = [self.judge.runs.trial(layer) for layer in layers]
                self.verdicts[recipe] = _average(self.forecast(layers), runs)
            except REFUSALS as error:
                self.refusals[recipe] = str(error).split(". ")[0]
                self.verdicts[recipe] = Verdict(math.inf, ClimateErrors(*[math.nan] * 4), math.inf)
            self.tick()
        return self.verdicts[recipe]

    def certified(self, recipe: Recipe) -> bool:
        """Whether a recipe that has been attempted gave a model with a certificate."""
        return recipe not in self.refusals and self.on_fold(recipe, 0).certificate() is not None

    def on_fold(self, recipe: Recipe, n: int) -> SPOpInfLayer:
        if (recipe, n) not in self._fits:
            self._fits[recipe, n] = self.resolvable_fit(recipe, self.folds[n][0])
        return self._fits[recipe, n]


def _pair(shrinkage: Shrinkage) -> str:
    return f"({shrinkage.products:g}, {shrinkage.forcing:g})"


def most_harmonics(record: Record, signals: Signals) -> int:
    """Return how many harmonics the record's step resolves: those below the Nyquist frequency."""
    return 0 if signals.period is None else math.ceil(signals.period / (2 * record.dt) - NYQUIST_MARGIN) - 1


def _first_recipe(record: Record, signals: Signals) -> Recipe:
    if signals.period is None:
        return Recipe()
    harmonics = signals.harmonics or min(FIRST_HARMONICS, most_harmonics(record, signals))
    if harmonics < 1:
        raise DataError(
            f"period is {signals.period:g}, which steps of {record.dt:g} cannot resolve. Give it in their unit."
        )
    return Recipe(harmonics=harmonics, seasonal_shrinkage=Shrinkage(FIRST_SEASONAL * 2.0 * record.dim))


def _average(forecast: float, runs: list[LongRun]) -> Verdict:
    climate = ClimateErrors(*map(statistics.fmean, zip(*(run.errors for run in runs), strict=True)))
    return Verdict(forecast, climate, statistics.fmean(run.autocorrelation for run in runs))
