"""Steering a model's long-run mean and covariance to a record's, through a forcing and a symmetric damping.

An ensemble runs under a proportional-integral controller. Once it has settled, the control is constant but for sampling
noise, so the model with the time-averaged control has the same stationary state. Unlike a search over long runs, this
needs no estimate of the climate's response to the parameters, which is noisy for chaos and singular for a limit cycle.
"""

import math

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.analysis.climate import Climate, mean_and_covariance
from torch_spopinf.analysis.long_run import LATTICE_WORK, FreeRun
from torch_spopinf.integration import stepper
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.knobs import as_control
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import Knobs, advance, schedule_for, start_from
from torch_spopinf.nn.models.work import affordable_steps
from torch_spopinf.structure.lattice import as_site_rows

TRAVEL = 0.7  # the standard deviations that the fastest state moves in a round
GAIN = 0.2  # the share of an error that the controller corrects in one round
EASING = 4  # a firm grip also damps the ensemble's own fluctuations, which biases the result, so the gain falls
WARM_UP = 0.3  # the share of the rounds that is left out of the average
ABSORPTION = 0.03  # the least share of a round's correction that the controller keeps for good
NUDGE = 0.01  # of the distance between two members: a displacement that the model answers linearly
THIN = 0.1  # directions with less than this share of the mean variance are steered gently, lest the control wind up
ALIKE = 8  # neighbouring sites, which together tell about as much as one
FEWEST_ROUNDS = 50
FEWEST_MEMBERS, MOST_MEMBERS = 128, 2048


class Controller:
    """Works in the climate's variables, in which the energy is the squared norm and the total variance 1.

    Attributes:
        knobs: Those of the model, which is turned in place.
        interval: The length of a round, which is `stride` of the record's steps.
    """

    def __init__(self, model: Model, climate: Climate) -> None:
        self.model = model
        self.climate = climate
        self.covariance = climate.covariance + torch.full_like(climate.mean, THIN / model.channels).diag()
        self.stride = _steps_in_a_round(climate, self.covariance.diagonal())
        self.interval = self.stride * climate.settled.dt
        self.knobs: Knobs = model.calibration_knobs(
            climate.metric, as_site_rows(climate.states, model.channels).mean(0), self.interval
        )

    def members_for(self, records: int, rounds: int) -> int:
        """Return the members, in whole tiles of the kernel, whose rounds add up to so many times the record."""
        wanted = records * self.climate.settled.count() / (rounds * self.stride)
        return self._thinned(min(max(16 * round(wanted / 16), FEWEST_MEMBERS), MOST_MEMBERS))

    def affordable(self, rounds: int) -> int:
        """Return so many rounds, or fewer for a costly model on a lattice."""
        run = FreeRun(self.model, self.climate, self.stride)
        steps = affordable_steps(self.model, self._thinned(FEWEST_MEMBERS), run.substeps, LATTICE_WORK)
        return int(min(rounds, max(steps / run.every, FEWEST_ROUNDS)))

    def steer(self, rounds: int, members: int, generator: torch.Generator | None, uniform: bool = False) -> None:
        """Run an ensemble under control, and leave the model at the mean control after the warm-up.

        With `uniform`, one damping serves all the states. That matches only the mean and the total variance, but it
        leaves the forecasts as they were, where matching the whole covariance can cost them a few percent.
        """
        model = self.model
        knobs = self.knobs
        run = FreeRun(self.model, self.climate, self.stride)
        replay = run.starts(members)
        warm_up = WARM_UP * rounds
        # Noise and damping pull the ensemble back on their own, and the integral term must outpace them.
        absorption = ABSORPTION + self._forgetting(run) / 2
        spectrum = None if uniform else torch.linalg.eigh(self.covariance)
        integral = average = self.covariance.new_zeros(model.channels, 1 + model.channels)
        # An average of models is certified only if they all are about one centre, so only the warm-up may move it.
        recentring = [int(warm_up * share) for share in (0.3, 0.6, 0.9)]
        with evaluating(model), progress("Calibrating", rounds, "round") as bar:
            state = starts = start_from(model, replay.history, replay.drive(0, model.history_length), run.dt)[0]
            for done in range(rounds):
                correction = GAIN / (1 + EASING * min(done / warm_up, 1)) * self._correction(state[0], spectrum)
                integral = _or(knobs.allowed(integral + absorption * correction), integral)
                knobs.turn(control := _or(knobs.allowed(integral + correction), integral))
                drive = replay.drive(model.history_length - 1 + done * run.every, run.every)
                schedule = schedule_for(model, run.every, run.dt, run.substeps, run.method, drive, every=run.every)
                state = advance(model, state, schedule, generator).state
                state = stepper.where(self.climate.holds(state[0]), state, starts)
                average = average + (control - average) / max(done + 1 - int(warm_up), 1)
                if done in recentring:
                    knobs.turn(integral)
                    knobs.recenter()
                bar.update()
        knobs.turn(average)

    def _thinned(self, members: int) -> int:
        """Return the members of a lattice that are worth so many of one site."""
        return max(members // math.ceil(self.model.sites / ALIKE), 2)

    def _forgetting(self, run: FreeRun) -> float:
        """Return the share of a small displacement that the model loses by itself in a round."""
        replay = run.starts(self._thinned(FEWEST_MEMBERS))
        nudge = NUDGE * (replay.history[-1].roll(1, 0) - replay.history[-1])
        ends = [run.paths(replay._replace(history=replay.history + shift), 1, seed=0)[-1] for shift in (0, nudge)]
        before, after = map(self.climate.in_metric, (nudge, ends[1] - ends[0]))
        return float((1 - (before * after).nansum() / before.square().sum()).nan_to_num().clamp(0, 1))

    def _correction(self, states: Tensor, spectrum: tuple[Tensor, Tensor] | None) -> Tensor:
        """Return the control that would mend the errors of an ensemble ``(members, r)`` within a round.

        A growth rate A changes the covariance at the rate A C + C A; taking the target as C keeps A linear.
        """
        target = self.climate
        mean, covariance = mean_and_covariance(target.in_metric(states).flatten(0, 1))
        shortfall = target.covariance - covariance
        if spectrum is None:
            growth = torch.ones_like(mean).diag() * shortfall.trace() / (2 * self.covariance.trace())
        else:
            values, vectors = spectrum
            growth = vectors @ (vectors.T @ shortfall @ vectors / (values[:, None] + values)) @ vectors.T
        growth = growth / growth.abs().max().clamp(min=1)
        return as_control(target.metric, target.mean, growth, target.mean - mean) / self.interval


def _steps_in_a_round(climate: Climate, variances: Tensor) -> int:
    steps = 1
    for _ in range(4):  # exact at once for a smooth record, and near enough by then for a rough one
        if (squares := climate.squared_changes(steps)) is not None:
            steps = max(round(steps * TRAVEL / (float((squares / variances).max().sqrt()) or TRAVEL)), 1)
    return steps


def _or(control: Tensor | None, fallback: Tensor) -> Tensor:
    return fallback if control is None else control
