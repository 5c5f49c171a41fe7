"""Seeing that a run ends on its best weights, and says what it cost. It works on any `Model`."""

import copy
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torch_spopinf.data.splitting import Split
from torch_spopinf.errors import SPOpInfError, quietly
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model, equation_names
from torch_spopinf.nn.models.protocol import has_kernel
from torch_spopinf.nn.networks.silencing import is_silent
from torch_spopinf.training import checkpoints
from torch_spopinf.training.comparison import EFFORT, LEAST_EFFORT, LEAST_TO_CHOOSE, Comparison, Referee, Standing
from torch_spopinf.training.losses import observation_sigma
from torch_spopinf.training.selection import select
from torch_spopinf.training.weights import Weights, in_first_process
from torch_spopinf.tuning.finishing import describe_cost
from torch_spopinf.tuning.placement import for_selection

# In the log of the energy score: a stage's last weights count as its best if they trail them by less. The least of many
# noisy losses is too low, and the last weights are the ones that the falling rate has settled.
SLACK = 0.01
# Notes from such a line on hold figures that the package measured. Whatever comes before is the user's.
MEASURED_NOTES = re.compile(
    r"^(autofit chose: |ClosureModule (trained|was still training) ).*", re.MULTILINE | re.DOTALL
)


class Snapshot(NamedTuple):
    """A module after so many steps, in values that a checkpoint can hold."""

    step: int
    state: dict[str, Any]
    attributes: dict[str, Any]
    notes: str


class Ending(NamedTuple):
    """How a run ended. If the judge chose the model, these are its `weights`, after the `remedies`."""

    step: int
    at_start: bool = False
    comparison: Comparison | None = None
    weights: Weights | None = None
    remedies: tuple[str, ...] = ()
    failure: str = ""  # why there is no comparison
    cost: float | None = None  # what calibration added to the log of the energy score, if there was any

    @property
    def chosen(self) -> bool:
        return self.weights is not None


class Safeguard:
    """Remembers the start of one run, and the weights that have done best on validation.

    Args:
        module: The module being trained, which holds `model`.
        score: Returns the validation loss of the module as it stands. None if there is no validation.
        saved: The `state_dict` of the run that this one resumes.
        chooses: Whether the judge is to choose among the start and the best of each stage.
    """

    def __init__(
        self,
        module: LightningModule,
        model: Model,
        score: Callable[[], float] | None,
        saved: dict[str, Any] | None,
        chooses: bool,
    ) -> None:
        self.module = module
        self.model = model
        self.score = score
        self.chooses = chooses
        self.last: Snapshot | None = None
        self.first_stage: Snapshot | None = None  # the best weights of the stage on the likelihood

        self.start = self.snapshot() if saved is None else Snapshot(**saved["start"])
        self.start_loss = self._loss_of(self.start)
        self.best = self.start
        self.best_loss = self.start_loss
        if saved is not None:
            if saved.get("first_stage"):
                self.first_stage = Snapshot(**saved["first_stage"])
            earlier_best = Snapshot(**saved["best"])
            self.offer(earlier_best, self._loss_of(earlier_best))  # afresh, since the data or the loss may have changed
        self._write_notes("ClosureModule was still training these weights, so nothing has been measured on them.")

    def state_dict(self) -> dict[str, Any]:
        snapshots = {"start": self.start, "best": self.best, "last": self.last, "first_stage": self.first_stage}
        return {name: snapshot and snapshot._asdict() for name, snapshot in snapshots.items()}

    def snapshot(self) -> Snapshot:
        state = copy.deepcopy(dict(self.module.state_dict()))
        return Snapshot(self.module.global_step, state, checkpoints.attributes(self.model), self.model.notes)

    def offer(self, candidate: Snapshot, loss: float) -> None:
        """Take `candidate` as the best if it is. A tie goes to the earlier weights."""
        if loss < self.best_loss:
            self.best = candidate
            self.best_loss = loss

    def end_first_stage(self) -> None:
        """Go on from the best weights so far, which stay a candidate."""
        self.first_stage, notes = self._best_so_far(self.snapshot()), self.model.notes
        self.load(self.first_stage)
        self.model.notes = notes

    def finish(self, keep: str, split: Split | None) -> Ending:
        """Put the kept weights in place. With a `split`, the judge has a say, and compares them with the start's."""
        self.last = self.snapshot()
        best = self._best_so_far(self.last)
        kept = best if keep == "best" else self.last
        stages = {each.step: each for each in (kept, self.first_stage or kept, self.start)}
        ending = Ending(kept.step)
        if split is not None:
            chooses = self.chooses and keep == "best"
            ending = in_first_process(self.module.trainer, lambda: self._judged(stages, kept.step, split, chooses))
        self._end_on(stages, ending)
        if ending.step != self.start.step and (layer := find_layer(self.model)) is not None:
            layer.chosen_by = "training"
        return ending._replace(at_start=ending.step == self.start.step)

    def metrics(self, ending: Ending) -> dict[str, float]:
        """Return the figures of a run's end, by the names under which they are logged."""
        losses = {} if self.score is None else {"start_val_loss": self.start_loss, "best_val_loss": self.best_loss}
        return losses | {"kept_step": ending.step} | (ending.comparison.metrics() if ending.comparison else {})

    def write_account(self, ending: Ending, warnings: list[str], states: Tensor) -> None:
        """Rewrite the notes. The `states` are some of the record's."""
        assert self.last is not None
        if not ending.at_start:
            kept = f"and kept the weights of step {ending.step:,}"
        elif self.start.attributes.get("chosen_by") != "training" and is_silent(self.model, states):
            kept = "which did not help, so this is the closed-form model and any network adds nothing"
        else:
            kept = "which did not help, so it kept the weights that it had"
        lines = [f"ClosureModule trained this model for {self.last.step:,} steps, {kept}."]
        if ending.remedies:
            lines.append(f"It was then adjusted: {', '.join(ending.remedies)}.")
        if ending.cost is not None:
            lines.append(describe_cost(ending.cost))
        if ending.comparison is None:
            lines.append("Its forecasts and its long run have not been measured.")
        else:
            lines.append(ending.comparison.summary(with_spread=observation_sigma(self.model) is None))
        self._write_notes("\n".join([*lines, *(f"Warning: {warning}" for warning in warnings)]))

    def _best_so_far(self, present: Snapshot) -> Snapshot:
        if self.score is None:
            return present
        loss = self.score()
        self.offer(present, loss)
        slack = SLACK if self.chooses else 0.0
        return present if loss < self.best_loss + slack else self.best

    def _end_on(self, stages: dict[int, Snapshot], ending: Ending) -> None:
        self.load(stages[ending.step])
        if ending.weights is not None:
            ending.weights.load_into(self.model)

    @torch.no_grad()
    def _judged(self, stages: dict[int, Snapshot], kept: int, split: Split, chooses: bool) -> Ending:
        try:
            with quietly(), evaluating(self.model):
                self.load(self.start)
                first = for_selection(self.model)
                referee = Referee(first, split, self._effort(chooses), chooses)
                start = end = referee.standing(first)
                ending = self._chosen(referee, stages, start) if chooses else Ending(kept)
                if ending.step != self.start.step or ending.remedies:
                    self._end_on(stages, ending)
                    end = referee.standing(for_selection(self.model))
                return ending._replace(comparison=referee.compare(start, end, equation_names(self.model)))
        # A failed check must not cost the training. A module that cannot be copied raises a TypeError.
        except (SPOpInfError, torch.linalg.LinAlgError, TypeError) as error:
            return Ending(
                kept, failure=f"The model was not compared with its start, which compare=False accepts. {error}"
            )

    def _effort(self, chooses: bool) -> float:
        """A choice gets a long run of full length, where a kernel makes that cheap."""
        assert self.last is not None
        effort = max(EFFORT * (self.last.step - self.start.step), LEAST_TO_CHOOSE if chooses else LEAST_EFFORT)
        return math.inf if chooses and has_kernel(self.model) else effort

    def _chosen(self, referee: Referee, stages: dict[int, Snapshot], start: Standing) -> Ending:
        steps = sorted(stages)
        models = []
        for step in steps:
            self.load(stages[step])
            models.append(copied(for_selection(self.model)))
        best = select(referee, models, start)
        return Ending(steps[best.candidate], weights=Weights.of(best.model), remedies=best.remedies, cost=best.cost)

    def _loss_of(self, snapshot: Snapshot) -> float:
        if self.score is None:
            return math.inf
        present = self.snapshot()
        self.load(snapshot)
        try:
            return self.score()
        finally:
            self.load(present)

    def load(self, snapshot: Snapshot) -> None:
        """Put the module back as a snapshot holds it."""
        self.module.load_state_dict(snapshot.state)
        checkpoints.set_attributes(self.model, snapshot.attributes)
        self.model.notes = snapshot.notes

    def _write_notes(self, text: str) -> None:
        own = MEASURED_NOTES.sub("", self.start.notes or "").rstrip()
        self.model.notes = f"{own}\n{text}" if own else text
