"""How far a run has come towards whichever limit will end it, and the stage and the learning rate that follow."""

import math
from itertools import pairwise

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler, Timer

LIKELIHOOD_SHARE = 0.7  # of a run with two stages
ENDLESS = 1000  # the steps of which that share is taken, in a run with no limit
LATER_RATE = 0.3  # of the learning rate, since the gradient of forecasts is the noisier
WARM_UP = 50  # steps in which the rate rises, unless that is more than the next share of a stage
WARM_UP_SHARE = 0.1
PATIENCE = 200  # steps after which the rate of a run with no limit has fallen by the root of two


class Timetable:
    """The share of a run that is spent is the largest of its shares of the steps, of the epochs and of the time.

    Args:
        two_stages: Whether the run trains on the likelihood first, and on forecasts afterwards.

    Attributes:
        steps: The number of optimizer steps that the limits on steps and epochs allow. It may be infinite.
        planned_switch: The step at which the stage on forecasts begins, unless the time or the epochs run out sooner.
        second_stage_from: The step at which the stage on forecasts began, or None if it has not begun.
    """

    def __init__(self, trainer: Trainer, two_stages: bool) -> None:
        self.two_stages = two_stages
        self.steps = _planned_steps(trainer)
        self.second_stage_from: int | None = None
        self._is_limited = self.steps < math.inf or bool(_timers(trainer))
        self._spent_otherwise = 0.0  # of the epochs or of the time
        length = self.steps if self.steps < math.inf else ENDLESS
        self.planned_switch = round(LIKELIHOOD_SHARE * length)
        self._switch = self.planned_switch / length

    @property
    def in_first_stage(self) -> bool:
        return self.two_stages and self.second_stage_from is None

    def look_at(self, trainer: Trainer) -> None:
        """Note how much of the epochs and of the time is spent. All processes must call."""
        shares = [0.0]
        if trainer.max_epochs is not None and trainer.max_epochs > 0:
            shares.append(trainer.current_epoch / trainer.max_epochs)
        for timer in _timers(trainer):
            elapsed = timer.time_elapsed()
            remaining = timer.time_remaining() or 0.0
            share = elapsed / (elapsed + remaining) if remaining > 0 else 1.0
            shares.append(trainer.strategy.broadcast(share))  # each process has a clock of its own
        self._spent_otherwise = max(shares)

    def second_stage_is_due(self, step: int) -> bool:
        return self.two_stages and self._spent(step) >= self._switch

    def rate(self, step: int) -> float:
        """Return the factor on the learning rate. In each stage it rises briefly, and then falls along a cosine."""
        spent = self._spent(step)
        if not self.two_stages:
            return self._rate_in_stage(step, spent, 0.0, 1.0)
        if spent < self._switch:
            return self._rate_in_stage(step, spent, 0.0, self._switch)
        # Lightning sets a step's rate before that step begins, so the stage may not have been entered yet.
        began = step if self.second_stage_from is None else self.second_stage_from
        return LATER_RATE * self._rate_in_stage(step - began, spent, self._switch, 1.0)

    def _spent(self, step: int) -> float:
        if not self._is_limited:
            return step / ENDLESS
        return max(step / self.steps, self._spent_otherwise)

    def _rate_in_stage(self, taken: int, spent: float, begin: float, end: float) -> float:
        """Return the factor after so many steps of a stage that lies between two shares of the run."""
        if end == 1 and not self._is_limited:  # there is no end to fall towards
            return min((taken + 1) / WARM_UP, 1) / math.sqrt(1 + taken / PATIENCE)
        if end == begin:
            return 0.0
        done = min((spent - begin) / (end - begin), 1)
        rising_steps = min(WARM_UP, WARM_UP_SHARE * (end - begin) * self.steps)
        rise = max((taken + 1) / rising_steps, done / WARM_UP_SHARE)
        return min(rise, 1) * (1 + math.cos(math.pi * done)) / 2


def _planned_steps(trainer: Trainer) -> float:
    """Lightning's own estimate does not know that a callback may change how many batches make a step."""
    steps = trainer.estimated_stepping_batches
    epochs = trainer.max_epochs or -1
    for callback in trainer.callbacks if epochs > 0 else ():  # type: ignore[attr-defined]
        if isinstance(callback, GradientAccumulationScheduler):
            changes = [*(epoch for epoch in callback.epochs if epoch < epochs), epochs]
            steps = sum(
                (stop - first) * math.ceil(trainer.num_training_batches / callback.get_accumulate_grad_batches(first))
                for first, stop in pairwise(changes)
            )
            if trainer.max_steps > 0:
                steps = min(steps, trainer.max_steps)
    return steps if steps > 0 else math.inf


def _timers(trainer: Trainer) -> list[Timer]:
    """Return the callbacks that limit the time. ``Trainer(max_time=...)`` adds one."""
    timers = (callback for callback in trainer.callbacks if isinstance(callback, Timer))  # type: ignore[attr-defined]
    return [timer for timer in timers if timer.time_remaining() is not None]
