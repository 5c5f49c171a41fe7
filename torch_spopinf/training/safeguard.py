"""Seeing that a run ends on its best weights, and says what it cost. It works on any `Model`."""

import copy
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule

from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training import checkpoints
from torch_spopinf.training.comparison import Comparison, Referee

# Notes from such a line on hold figures that the package measured. Whatever comes before is the user's.
MEASURED_NOTES = re.compile(r"^(autofit|calibrate|ClosureModule) .*", re.MULTILINE | re.DOTALL)


class Snapshot(NamedTuple):
    """A module after so many steps, in values that a checkpoint can hold."""

    step: int
    state: dict[str, Any]
    attributes: dict[str, Any]
    notes: str


class Safeguard:
    """Remembers the start of one run, and the weights that have done best on validation.

    Args:
        module: The module being trained, which holds `model`.
        score: Returns the validation loss of the module as it stands. None if there is no validation.
        saved: The `state_dict` of the run that this one resumes.
    """

    def __init__(
        self, module: LightningModule, model: Model, score: Callable[[], float] | None, saved: dict[str, Any] | None
    ) -> None:
        self.module, self.model, self.score = module, model, score
        self.start = self.best = self.snapshot() if saved is None else Snapshot(**saved["start"])
        self.last: Snapshot | None = None
        self.start_loss = self.best_loss = self._loss_of(self.start)
        if saved is not None:  # scored afresh, since the data or the loss may have changed
            earlier = Snapshot(**saved["best"])
            self.offer(earlier, self._loss_of(earlier))
        self._write_notes("ClosureModule was still training these weights, so nothing has been measured on them.")

    def state_dict(self) -> dict[str, Any]:
        return {"start": self.start._asdict(), "best": self.best._asdict(), "last": self.last and self.last._asdict()}

    def snapshot(self) -> Snapshot:
        state = copy.deepcopy(dict(self.module.state_dict()))
        return Snapshot(self.module.global_step, state, checkpoints.attributes(self.model), self.model.notes)

    def offer(self, candidate: Snapshot, loss: float) -> None:
        """Take `candidate` as the best if it is. A tie goes to the earlier weights."""
        if loss < self.best_loss:
            self.best, self.best_loss = candidate, loss

    def finish(self, keep: str, records: tuple[Record, Record | None] | None) -> tuple[dict[str, float], list[str]]:
        """Put the kept weights in place and rewrite the notes. Return the figures to log, and the warnings to give.

        `records` are the training and held-out parts on which to compare the model with its start, if that is wanted.
        """
        kept = self.last = self.snapshot()
        metrics = {}
        if self.score is not None:
            self.offer(self.last, self.score())
            kept = self.best if keep == "best" else self.last
            metrics = {"start_val_loss": self.start_loss, "best_val_loss": self.best_loss}
        comparison, warnings = (None, []) if records is None else self._compare(kept, *records)
        self._load(kept)
        if kept is self.start:
            warnings.append(
                "Training never improved on the starting model's validation loss, so the model ends as it began. Lower "
                'the learning rate, use a smaller network or more data, or pass keep="last".'
            )
        else:
            self._write_notes(_account(kept.step, self.last.step, comparison, warnings))
        return metrics | {"kept_step": kept.step} | (comparison.metrics() if comparison else {}), warnings

    def _compare(self, kept: Snapshot, record: Record, held_out: Record | None) -> tuple[Comparison | None, list[str]]:
        """Compare in the first process, and tell the others."""
        trainer = self.module.trainer
        outcome: tuple[Comparison | None, list[str]] = None, []
        if trainer.is_global_zero:
            try:
                comparison = self._comparison(kept, record, held_out)
                outcome = comparison, list(comparison.losses())
            except (SPOpInfError, torch.linalg.LinAlgError) as error:  # a failed check must not cost the training
                outcome = None, [f"The model was not compared with its start, which compare=False accepts. {error}"]
        return trainer.strategy.broadcast(outcome)

    def _comparison(self, kept: Snapshot, record: Record, held_out: Record | None) -> Comparison:
        self._load(self.start)
        referee = Referee(self.model, record, held_out, 0 if self.last is None else self.last.step - self.start.step)
        start = referee.standing(self.model)
        self._load(kept)
        return referee.compare(start, start if kept is self.start else referee.standing(self.model))

    def _loss_of(self, snapshot: Snapshot) -> float:
        if self.score is None:
            return math.inf
        present = self.snapshot()
        self._load(snapshot)
        try:
            return self.score()
        finally:
            self._load(present)

    def _load(self, snapshot: Snapshot) -> None:
        self.module.load_state_dict(snapshot.state)
        checkpoints.set_attributes(self.model, snapshot.attributes)
        self.model.notes = snapshot.notes

    def _write_notes(self, text: str) -> None:
        own = MEASURED_NOTES.sub("", self.start.notes or "").rstrip()
        self.model.notes = f"{own}\n{text}" if own else text


def _account(kept: int, steps: int, comparison: Comparison | None, warnings: list[str]) -> str:
    lines = [f"ClosureModule trained this model for {steps:,} steps, and kept the weights of step {kept:,}."]
    lines.append(comparison.summary() if comparison else "Its forecasts and its long run have not been measured.")
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in warnings)])
