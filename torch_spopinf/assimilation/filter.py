"""The ensemble filter and fixed-lag smoother: one loop over the rows of a record, for every model."""

import math
import statistics
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.assimilation.draws import Rotation
from torch_spopinf.assimilation.inflation import Inflation
from torch_spopinf.assimilation.observations import Observations
from torch_spopinf.assimilation.propagation import Propagator, climate_of
from torch_spopinf.assimilation.regions import Whole, regions_for
from torch_spopinf.assimilation.update import Update
from torch_spopinf.errors import DataError
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.integration.stepper import State, detached, repeated
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import advance, schedule_for, stepping_for

LONGEST_RUN = 64  # steps without an observation that are taken in one call
ROTATED = 100  # analyses between rotations: a collapse takes longer, and each one blurs the shape of the ensemble
HELD = 1 << 17  # values of finished ensembles that are kept until they are summed up together


class Checkpoint(NamedTuple):
    """All that a later pass needs to go on where this one ended."""

    state: State
    widening: Inflation
    analyses: int  # so far
    steps: int  # likewise. They enter the seed, so that no later pass draws the same noise again.


class Track(NamedTuple):
    """What one pass over a record leaves."""

    mean: Tensor  # (time, r)
    spread: Tensor
    member: Tensor  # the path of one
    innovations: Tensor  # (time, p): what was seen, less what was expected
    expected: Tensor  # the variance that the filter gave them
    log_likelihood: Tensor
    inflation: float  # the median factor on the spread
    diverged: int  # members that had to be replaced
    end: Checkpoint

    @classmethod
    def joined(cls, tracks: list[Self]) -> Self:
        """Return the tracks of several records as one."""
        if len(tracks) == 1:
            return tracks[0]
        mean, spread, member, innovations, expected = map(torch.cat, zip(*(track[:5] for track in tracks), strict=True))
        likelihood = torch.stack([track.log_likelihood for track in tracks]).sum()
        inflation = statistics.median(track.inflation for track in tracks)
        diverged = sum(track.diverged for track in tracks)
        return cls(mean, spread, member, innovations, expected, likelihood, inflation, diverged, tracks[-1].end)

    def without_first_step(self) -> Self:
        return self._replace(**{name: getattr(self, name)[1:] for name in self._fields[:5]})


class Filter:
    """What all passes of a model over a record share: the first ensemble, the regions, and the random numbers.

    Args:
        regions: Those of an earlier filter with the same sensors. Default: by the climate.
        climate: An earlier filter's sample of the model's climate, which saves the spin-up.
    """

    def __init__(
        self,
        model: Model,
        observed: Observations,
        members: int,
        seed: int,
        regions: Whole | None = None,
        climate: State | None = None,
    ) -> None:
        self.model, self.members, self.seed = model, members, seed
        device = observed.values.device
        generator = as_generator(seed + 1, device)
        # Records that begin in different seasons begin in different climates.
        records = observed.records if model.period is not None else [observed]
        self.starts = [climate or climate_of(model, record, members, generator) for record in records]
        self.rotate = Rotation(members, generator, device)
        sample = self.starts[0][0].double()
        if (shown := observed.sensors.read(sample).shape[1]) != observed.values.shape[1]:
            raise DataError(f"operator gives {shown} values a state, but y has {observed.values.shape[1]} columns.")
        self.stepping = stepping_for(model, sample, observed.dt)
        self.widest = (members - 1) * sample.var(0)  # the climate's sum of squared anomalies
        if regions is None and model.lattice is not None:
            regions = regions_for(model.lattice, sample, self._kicks(observed), observed.sensors)
        self.regions = regions or Whole()

    def run(
        self,
        observed: Observations,
        variance: Tensor,
        lag: int = 0,
        inflation: float | None = None,
        resumed: Checkpoint | None = None,
    ) -> Track:
        """Pass over each record, whose sensors' noise has this `variance` ``(p,)``, from the climate or `resumed`."""
        tracks = []
        for number, record in enumerate(observed.records):
            climate = self.starts[min(number, len(self.starts) - 1)]
            widening = Inflation(self.members, self.regions.count, inflation, record.values.device)
            start = resumed or Checkpoint(climate, widening, analyses=0, steps=0)
            widening.go_on_from(start.widening)
            generator = as_generator(self.seed + 2 * (number + start.steps), record.values.device)
            propagate = Propagator(self.model, record, self.stepping, generator, climate)
            tracks.append(self._pass(record, variance, lag, propagate, start._replace(widening=widening)))
        return Track.joined(tracks)

    def _kicks(self, observed: Observations) -> Tensor:
        """Return members that have taken one step from the same state, and so differ by the model's noise alone."""
        first = tuple(None if part is None else part[:1] for part in self.starts[0])
        schedule = schedule_for(self.model, 1, observed.dt, self.stepping.substeps, self.stepping.method)
        reached = advance(self.model, repeated(first, self.members), schedule, self.seed).path[-1].double()
        return (reached - reached[0]).nan_to_num()

    def _pass(
        self, observed: Observations, variance: Tensor, lag: int, propagate: Propagator, start: Checkpoint
    ) -> Track:
        seen = observed.values.isfinite()
        values, scales, analysed = observed.values.nan_to_num(), seen * variance.rsqrt(), seen.any(1).tolist()
        state, widening, row = start.state, start.widening, 0
        past = state[0].new_zeros(self.members, 0, self.model.dim)
        states, predictions, factors, evidence = _Moments(), _Moments(), list[Tensor](), list[Tensor]()
        with progress("Assimilating", len(values), "step") as bar, _quickest_mode(values.device):
            for stop in _stops(analysed):
                if stop > row:
                    path, state = propagate(state, past, row, stop - row)
                    finished, past = _split_off(torch.cat([past, path], dim=1), lag) if lag else (path, past)
                    states.add(finished)
                    bar.update(stop - row)
                if analysed[row := stop]:
                    state = self._inflated(state, widening) if widening.widens else state
                    predicted = observed.sensors.read(state[0].double())
                    update = self.regions.update(_table(predicted, values[row], scales[row]))
                    held = tuple(self._updated(part, update) for part in (past, *state))
                    if (start.analyses + len(evidence)) % ROTATED == ROTATED - 1:
                        held = self.rotate(held)
                    past, state = held[0], held[1:]
                    predictions.add(predicted[:, None])
                    factors.append(widening.factor)
                    evidence.append(update.evidence)
                    widening.learn(update.surprise)
        states.add(torch.cat([past, state[0][:, None]], dim=1))
        center = spread = torch.zeros_like(values)
        if evidence:  # a pass that goes on from another may have seen nothing
            center, spread = (_on_rows(part, seen.any(1)) for part in predictions.total()[:2])
        squares = ((values - center) * scales).square().sum() + (seen * (2 * math.pi * variance).log()).sum()
        last = tuple(None if part is None else part.clone() for part in detached(state))
        return Track(
            *states.total(),
            observed.values - center,
            spread.square() + variance,
            torch.cat([values.new_zeros(1), *evidence]).sum() - squares / 2,
            float(torch.stack(factors or [widening.factor]).median().sqrt()),
            propagate.diverged,
            Checkpoint(last, widening, start.analyses + len(evidence), start.steps + len(values)),
        )

    def _inflated(self, state: State, widening: Inflation) -> State:
        """Widen the snapshot and the past that the model uses. What no sensor sees stops at the climate's spread."""
        factor = self.regions.at_states(widening.factor)
        mean = state[0].mean(0)
        if widening.adapts:
            squares = (state[0] - mean).detach().square().sum(0)
            factor = torch.fmin(factor, self.widest / squares).clamp(min=1)
        spread = factor.sqrt().to(mean.dtype)
        return mean.lerp(state[0], spread), *(
            part if part is None or part.shape[-1] != self.model.dim else part.mean(0).lerp(part, spread.to(part))
            for part in state[1:]
        )

    def _updated(self, part: Tensor | None, update: Update) -> Tensor | None:
        if part is None or not part.numel():
            return part
        return self.regions.updated(update, part)


class _Moments:
    """The mean, the spread and the first member of a series of ensembles, which is never held whole."""

    def __init__(self) -> None:
        self.waiting: list[Tensor] = []
        self.summed: list[tuple[Tensor, Tensor, Tensor]] = []
        self.held = 0

    def add(self, ensembles: Tensor) -> None:
        """Take the next ones, ``(members, time, n)``."""
        if self.held > HELD:
            self._sum_up()
        self.waiting.append(ensembles)
        self.held += ensembles.numel()

    def total(self) -> tuple[Tensor, Tensor, Tensor]:
        self._sum_up()
        mean, spread, member = map(torch.cat, zip(*self.summed, strict=True))
        return mean, spread, member

    def _sum_up(self) -> None:
        ensembles = torch.cat(self.waiting, dim=1).double()
        mean = ensembles.mean(0)
        variance = (ensembles - mean).square().sum(0) / (len(ensembles) - 1)
        spread = variance.clamp(min=torch.finfo(torch.float64).tiny).sqrt()  # zero has no gradient
        self.summed.append((mean, spread, ensembles[0].clone()))
        self.waiting, self.held = [], 0


def _quickest_mode(device: torch.device) -> AbstractContextManager:
    """A pass is many small operations. On the CPU, inference mode saves a quarter of their time."""
    return torch.inference_mode() if device.type == "cpu" and not torch.is_grad_enabled() else nullcontext()


def _stops(analysed: list[bool]) -> list[int]:
    return [row for row, seen in enumerate(analysed) if seen or row % LONGEST_RUN == 0 or row == len(analysed) - 1]


def _split_off(snapshots: Tensor, lag: int) -> tuple[Tensor, Tensor]:
    first = max(snapshots.shape[1] - lag, 0)
    return snapshots[:, :first], snapshots[:, first:]


def _table(predicted: Tensor, values: Tensor, scales: Tensor) -> Tensor:
    """Return ``(p, members + 1)`` as `Update` takes it. A scale of zero leaves a sensor out."""
    center = predicted.mean(0)
    table = (torch.cat([predicted, values[None]]) - center) * scales
    table[:-1] /= math.sqrt(predicted.shape[0] - 1)
    return table.T


def _on_rows(values: Tensor, rows: Tensor) -> Tensor:
    return values.new_zeros(len(rows), values.shape[1]).index_put((rows,), values)
