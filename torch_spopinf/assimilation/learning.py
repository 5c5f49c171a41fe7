"""Expectation-maximisation: smoothing, refitting the model to the result, and judging by the likelihood."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf.assimilation.analysis import Analysis
from torch_spopinf.assimilation.filter import Filter, Track
from torch_spopinf.assimilation.levels import most_likely_variance
from torch_spopinf.assimilation.noise import floored, sensor_means
from torch_spopinf.assimilation.observations import Observations
from torch_spopinf.assimilation.regions import Whole
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.models.model import Model

LAG = 8  # analyses, over which the smoother looks ahead by default
GAIN = 1e-3  # nats an observation, below which a round is the last of its stage
PILOT, LAST_PILOT = 600, 3000  # analyses by which a round sets the levels of noise, and the end does

Refit = Callable[[Record], list[str]]  # which returns the warnings of its fit


class Round(NamedTuple):
    """A model as one round left it."""

    weights: dict[str, Any]
    variance: Tensor  # of the sensors
    track: Track  # of the smoother
    exact: bool  # whether it was fitted to members, and not to their mean
    warnings: Sequence[str] = ()  # of the fit that gave the weights


@dataclass
class Learner:
    """Every pass draws the same random numbers, so that likelihoods differ by the model alone."""

    observed: Observations
    members: int
    lag: int
    seed: int
    estimates_noise: bool
    tick: Callable[[], Any]
    regions: Whole | None = None  # the first pass's, since a local likelihood depends on them
    refusal: str | None = None  # which ended a stage early

    def judged(self, model: Model, variance: Tensor, exact: bool = False, pilot: int = 0) -> Round:
        """Smooth the record, after setting both levels of noise by the likelihood of so many analyses, if any."""
        ensemble, variance = self._filter(model, variance, pilot)
        track = ensemble.run(self.observed, variance, self.lag, inflation=1.0)  # which would stand in for the noise
        self.tick()
        return Round(copy.deepcopy(model.state_dict()), variance, track, exact)

    def finished(self, model: Model, variance: Tensor) -> Analysis:
        """Set the levels of noise once more, by a longer stretch, and smooth the last record with inflation."""
        ensemble, variance = self._filter(model, variance, LAST_PILOT)
        last = self.observed.records[-1]
        ensemble.starts = ensemble.starts[-1:]
        return Analysis(ensemble, last, variance, self.lag, ensemble.run(last, variance, self.lag))

    def following(self, model: Model, last: Round, refit: Refit, exact: bool, pilot: int) -> Round:
        """Refit a model to the last round's mean, or if `exact` to a member and its mirror image about that."""
        mean, member, variance = last.track.mean, last.track.member, last.variance
        warnings = refit(self.record(model, torch.stack([2 * mean - member, member], dim=1) if exact else mean))
        if self.estimates_noise:
            errors = self.observed.values - self.observed.sensors.read(member)
            variance = floored(sensor_means(errors.square(), self.observed, model.lattice), self.observed)
        return self.judged(model, variance, exact, pilot)._replace(warnings=warnings)

    def climbed(self, model: Model, best: Round, refit: Refit, rounds: int, exact: bool, pilot: int = 0) -> Round:
        """Go on while the likelihood rises, and leave the model at its best round."""
        least = GAIN * int(self.observed.values.isfinite().sum())
        for _ in range(rounds):
            try:
                latest = self.following(model, best, refit, exact, pilot)
            except (SPOpInfError, torch.linalg.LinAlgError) as error:  # such as a fit that these states do not support
                self.refusal = str(error)
                break
            gain = float((latest.track.log_likelihood - best.track.log_likelihood).nan_to_num(-math.inf))
            best = latest if gain > 0 else best
            if gain < least:
                break
        model.load_state_dict(best.weights)
        return best

    def record(self, model: Model, states: Tensor) -> Record:
        """Return states beside the observations as a record, with their names, inputs and times.

        Within a long gap they would only repeat the model that made them, so those are left out.
        """
        observed, longest = self.observed, LAG * self.observed.usual_gap()
        runs, inputs, starts = [], [], []
        for part, own in zip(observed.records, observed.split(states), strict=True):
            known = part.bridged(longest).view(-1, *[1] * (states.ndim - 1))
            runs.append(own.where(known, torch.nan))
            inputs.append(None if part.drive.inputs is None else part.drive.inputs[:, 0])
            starts.append(None if part.drive.times is None else float(part.drive.times))
        u, t0 = (None if each[0] is None else each for each in (inputs, starts))
        record = as_record(runs, observed.dt, missing="skip", dim=model.dim, u=u, t0=t0, signals=model.signals)
        clock = observed.steps.clock
        return replace(record, names=observed.state_names, input_names=observed.input_names, clock=clock)

    def _filter(self, model: Model, variance: Tensor, pilot: int) -> tuple[Filter, Tensor]:
        ensemble = Filter(model, self.observed, self.members, self.seed, self.regions)
        self.regions = ensemble.regions
        if pilot:
            variance = most_likely_variance(ensemble, self.observed.first(pilot), variance, self.estimates_noise)
        return ensemble, variance


@contextmanager
def undone_on_failure(model: Model) -> Iterator[None]:
    """Put back the model's weights, and what it knows of its record, after an error or an interruption."""
    weights = copy.deepcopy(model.state_dict())
    named = [(part, name) for part in model.modules() for name in getattr(part, "saved_attributes", ())]
    values = [getattr(part, name) for part, name in named]
    try:
        yield
    except BaseException:
        model.load_state_dict(weights)
        for (part, name), value in zip(named, values, strict=True):
            setattr(part, name, value)
        raise
