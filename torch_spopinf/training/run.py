"""One call of ``trainer.fit``, from the closed-form start to the selected model. The module's hooks delegate here."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn

from torch_spopinf.analysis.climate import snapshots
from torch_spopinf.errors import warn
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training import causes, checkpoints, closed_form, starting
from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.evaluation import Tally, seeded, validation_loss
from torch_spopinf.training.losses import EnergyScore
from torch_spopinf.training.monitoring import report
from torch_spopinf.training.objective import Objective
from torch_spopinf.training.optimization import StepGuard, holding
from torch_spopinf.training.safeguard import Ending, Safeguard, Snapshot
from torch_spopinf.training.timetable import Timetable
from torch_spopinf.training.windows import Windows


class Settings(NamedTuple):
    """The arguments of `ClosureModule` that are plain values, as they stand when a run begins."""

    layer_mode: str
    fit_options: dict[str, Any]
    clip: float | None
    keep: str
    compare: bool


class TrainingRun:
    """All that changes while a `ClosureModule` trains. The methods stand in the order in which Lightning reaches them.

    A tuner's trial, such as that of ``lr_find``, takes steps before `begin` and is undone afterwards.

    Attributes:
        timetable: Says which stage the run is in, and what the learning rate is.
        guard: Scales and clips the optimizer's steps.
        safeguard: Remembers the start and the best weights. It is None in a trial, and once the run has ended.
    """

    timetable: Timetable

    def __init__(self, module: Any, data: TrajectoryDataModule, settings: Settings) -> None:
        self.module = module
        self.model: Model = self.module.model
        self.objective: Objective = self.module.objective
        self.data = data
        self.settings = settings
        self.guard: StepGuard | None = None
        self.safeguard: Safeguard | None = None
        self._entry: dict[str, Any] = {}  # our part of the checkpoint that is resumed
        self._checkpointed: Snapshot | None = None  # the module as that checkpoint holds it
        self._has_start = False  # whether the closed-form model has been chosen
        self._held: set[nn.Parameter] = set()  # the parameters that get no gradient
        self._was_bounded = False
        self._validated: Snapshot | None = None  # the weights under validation
        self._tally = Tally()
        self._first_trial_loss: Tensor | None = None
        self._refit_is_due = False
        self._refit_warnings: list[str] = []

    @property
    def trainer(self) -> Trainer:
        return self.module.trainer

    @property
    def validates(self) -> bool:
        return self.data._split.held_out is not None and self.trainer.enable_validation

    def resume(self, checkpoint: dict[str, Any]) -> None:
        """Take up a checkpoint, just before Lightning loads its weights."""
        self._entry = checkpoints.our_entry(checkpoint)
        attributes = checkpoints.attributes(self.model)
        self._checkpointed = Snapshot(checkpoint["global_step"], checkpoint["state_dict"], attributes, self.model.notes)
        progress = self._entry.get("run")
        self._has_start = progress is not None
        if progress and progress["last"]:
            # The run had ended on a selected model, but the optimizer's state belongs to its last weights.
            checkpoint["state_dict"] = progress["last"]["state"]

    def plan(self) -> None:
        """Read the trainer's limits."""
        self.timetable = Timetable(self.trainer, self.objective.has_two_stages)

    def fit_start(self) -> None:
        """Fit in closed form whatever is not yet fitted, and scale the networks."""
        if self.objective.automatic and not self._has_start:
            starting.prepare(self.trainer, self.model, self.data._split, self.settings.fit_options)
        self.model.prepare_training(self.data.record, self.objective.scheme, self.settings.fit_options)
        self._has_start = True

    def prepare(self) -> None:
        """Do all that a step needs, in a trial too."""
        self.fit_start()
        self.objective.suit(self.model, self.data.record)
        self.plan()
        mode = closed_form.default_mode(self.model) if self.objective.automatic else self.settings.layer_mode
        self._held = self.model.held_parameters(mode)
        self._was_bounded = closed_form.has_bound_to_lose(self.model, mode)
        if self.guard is not None:
            return
        self.guard = StepGuard(find_layer(self.model), self.data.record, clip=self.settings.clip)
        if self.trainer.ckpt_path and self._entry.get("units"):  # the optimizer's state is in those units
            self.guard.units = self._entry["units"]
        for optimizer in self.trainer.optimizers:
            self.guard.attach(optimizer)

    def begin(self) -> None:
        """Start the run in earnest. Any checkpoint has been loaded by now, so what it had prepared is not redone."""
        self.prepare()
        self._warn(list(causes.unidentified(self.model, self._held)))
        score = self._validation_loss if self.validates else None
        chooses = self.objective.automatic and self.objective.has(EnergyScore)
        self.safeguard = Safeguard(self.module, self.model, score, self._entry.get("run"), chooses)
        if self.safeguard.first_stage is not None:  # earlier releases did not store when the second stage began
            self.timetable.second_stage_from = self._entry.get("second_stage_from", self.timetable.planned_switch)

    def before_batch(self, index: int) -> None:
        """Enter the stage that is due."""
        if index % self.trainer.accumulate_grad_batches:  # within a step, the loss must stay the same
            return
        timetable = self.timetable
        step = self.trainer.global_step
        timetable.look_at(self.trainer)
        if not timetable.second_stage_is_due(step):
            timetable.second_stage_from = None  # a resumed run whose limits were raised goes back to the first stage
        elif timetable.second_stage_from is None:
            timetable.second_stage_from = step
            if self.safeguard is not None:
                self.safeguard.end_first_stage()
                for optimizer in self.trainer.optimizers:  # its averages are those of another loss
                    optimizer.state.clear()

    def losses(self, batch: Windows, index: int) -> dict[str, Tensor]:
        """Return the present stage's loss of a training batch under ``"loss"``, and each of several terms."""
        objective = self.objective.first_stage if self.timetable.in_first_stage else self.objective
        with holding(self._held), self._noise_of_step(index):
            return objective(self.model, batch)

    def for_optimizer(self, loss: Tensor) -> Tensor:
        """Return the value to differentiate."""
        if self.safeguard is None and self.objective.may_be_negative(self.model):
            # `lr_find` takes any negative loss for divergence, so a trial gets a positive one with the same gradient.
            if self._first_trial_loss is None:
                self._first_trial_loss = loss.detach()
            loss = (loss.detach() - self._first_trial_loss).exp() + (loss - loss.detach())
        loss = loss * self.data.weight
        if self.trainer.world_size > 1:  # DDP waits for a gradient from every parameter, touched by the loss or not
            loss = loss + sum(parameter.flatten()[:0].sum() for parameter in self.module.parameters())
        return loss

    def after_step(self, index: int) -> None:
        self._refit_is_due = self.settings.layer_mode == "refit"
        # Refitting here, and not once the epoch has ended, lets its validation and its checkpoints see the result.
        if index + 1 == self.trainer.num_training_batches or self.trainer.global_step == self.trainer.max_steps:
            self._refit()

    def before_validation(self) -> None:
        # Now, since a callback that swaps in averaged weights has swapped them out again before the validation ends.
        counts = self.safeguard is not None and not self.trainer.sanity_checking
        self._validated = self.safeguard.snapshot() if self.safeguard and counts else None
        self._tally = Tally()

    def add_validation(self, loss: Tensor, batch: Windows) -> None:
        self._tally.add(loss, batch)

    def after_validation(self) -> None:
        if self.safeguard is not None and self._validated is not None:
            self.safeguard.offer(self._validated, self._tally.mean(self.trainer))

    def after_epoch(self) -> dict[str, float]:
        """Return the figures to log."""
        assert self.guard is not None
        self._refit()  # due only if the epoch was cut short
        lost = torch.tensor(self.objective.collect_diverged(), device=self.module.device)
        self.module.diverged += int(self.trainer.strategy.reduce(lost, reduce_op="sum"))
        counts = {"diverged": float(self.module.diverged), "skipped_steps": float(self.guard.skipped)}
        return self.model.training_metrics(self.data.record) | counts

    def finish(self) -> None:
        """Select the model, write its notes and its checkpoint, and warn of any shortcomings."""
        if self.safeguard is None:
            return
        keep = self.settings.keep
        record = self.data.record
        in_earnest = not getattr(self.trainer, "fast_dev_run", False)
        ending = self.safeguard.finish(keep, self.data._split if self.settings.compare and in_earnest else None)
        warnings = list(self._shortcomings(ending))
        missed = []
        if self.timetable.in_first_stage:
            missed = list(causes.missed_stage(self.model, self.trainer.global_step))
        if not ending.at_start or self.objective.automatic:
            self.safeguard.write_account(ending, missed + warnings, snapshots(record))
        if self.timetable.steps > 1:  # a run of one step only tries the code, so the notes will do
            warnings = missed + warnings
        report(self.trainer, self.safeguard.metrics(ending) | self.model.training_metrics(record))
        if keep == "best" and self.validates and in_earnest:
            checkpoints.save_as_best(self.trainer, self.safeguard.best_loss, ending.chosen)
        self.safeguard = None
        self._warn([*self._refit_warnings, *warnings])

    def finish_without_steps(self) -> None:
        """End a run that had no step left to take, such as a requeued job. Lightning skips `on_train_end` then."""
        if self.safeguard is None:
            return
        progress = self._entry.get("run")
        if self._checkpointed is not None:
            self.safeguard.load(self._checkpointed)
            if progress is None or progress["last"]:
                rank_zero_info("The checkpoint's run had finished, so the model stays as that run left it.")
                self.safeguard = None
                return
        # The checkpoint was written at the last step, but before a model had been selected.
        self.trainer.strategy.model_to_device()  # Lightning has already moved the module back to the CPU
        try:
            self.finish()
        finally:
            self.module.cpu()

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint needs for `resume`."""
        return {
            "units": {} if self.guard is None else self.guard.units,
            "run": None if self.safeguard is None else self.safeguard.state_dict(),
            "second_stage_from": None if self.safeguard is None else self.timetable.second_stage_from,
        }

    def _noise_of_step(self, index: int) -> AbstractContextManager:
        """In default training the noise of a step follows from its number, so that a resumed run repeats it."""
        if not self.objective.automatic or torch.compiler.is_compiling():
            return nullcontext()
        seed = hash((self.data.seed, self.trainer.global_step, index, self.trainer.global_rank)) % 2**32
        return seeded(seed, self.module.device)

    def _validation_loss(self) -> float:
        return validation_loss(self.module, self.objective, self.model, self.data.val_dataloader())

    def _refit(self) -> None:
        if self._refit_is_due:
            scheme = self.objective.scheme
            options = self.settings.fit_options
            self._refit_warnings = closed_form.refit(self.model, self.data.record, scheme, options)
            self._refit_is_due = False

    def _shortcomings(self, ending: Ending) -> Iterator[str]:
        assert self.guard is not None
        model = self.model
        objective = self.objective
        record = self.data.record
        diverged = 0 if ending.chosen else self.module.diverged
        yield from causes.wrong_likelihood(model, objective)
        yield from causes.mishaps(model, objective, record, diverged, self.guard.skipped)
        yield from causes.harm(ending, objective)
        if ending.at_start and not objective.automatic:
            trained = closed_form.trained_parameters(self.module, model, self.settings.layer_mode)
            yield causes.no_gain(model, record, sum(weight.numel() for weight in trained))
        if self._was_bounded:
            yield from causes.lost_certificate(model)

    def _warn(self, messages: list[str]) -> None:
        if self.trainer.is_global_zero:
            for message in messages:
                warn(message)
