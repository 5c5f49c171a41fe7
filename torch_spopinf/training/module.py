"""The Lightning module that trains a hybrid model."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, Self

import torch
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from torch_spopinf._devices import has_float64
from torch_spopinf._tensors import as_positive, check_choice, check_flag
from torch_spopinf.analysis.climate import snapshots
from torch_spopinf.data.checks import as_record
from torch_spopinf.errors import DataError, ModelFileError, SPOpInfError, warn
from torch_spopinf.nn.files.portable import describe, own_parts
from torch_spopinf.nn.models.hybrid import as_hybrid
from torch_spopinf.nn.models.model import Model, require_names
from torch_spopinf.nn.models.projected import find_layer
from torch_spopinf.nn.saving import reporting_damage
from torch_spopinf.structure.signals import Drive
from torch_spopinf.training import causes, checkpoints, closed_form, starting
from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.evaluation import Tally, forecast_windows, seeded, validation_loss
from torch_spopinf.training.losses import EnergyScore
from torch_spopinf.training.monitoring import hyperparameters, publish, report
from torch_spopinf.training.objective import Objective
from torch_spopinf.training.optimization import StepGuard, default_optimizer, holding, pace
from torch_spopinf.training.persistence import ModelModule
from torch_spopinf.training.safeguard import Ending, Safeguard, Snapshot
from torch_spopinf.training.stages import Stages
from torch_spopinf.training.windows import Windows


class ClosureModule(ModelModule):
    """Trains any model on a `TrajectoryDataModule`, after fitting an unfitted layer and normalising new networks.

    With no `loss`, `scheme` or `layer_mode`, it fits the layer as `autofit` would, trains on the likelihood and then on
    forecasts, and ends on the stage that does best, calibrated as it needs. That is the closed-form model unless the
    network clearly helps. Name any of the three, and it trains on one loss and does nothing more. The other two are
    then ``"likelihood"``, ``"gradient"`` and the layer's own scheme.

    Args:
        model: It is trained in place. A bare layer is taken as a hybrid with no closure. Of a
            `MemoryModel` only the network is trained, and never on the likelihood.
        loss: ``"likelihood"``, ``"energy_score"``, ``"statistics"``, any ``loss(model, batch)``, or a dictionary from
            these to their weights.
        layer_mode: ``"gradient"`` trains the layer under its projection, ``"quadratic"`` all but its features,
            ``"noise"`` only its noise, and ``"frozen"`` none of it. ``"refit"`` solves for it after each epoch, with
            the closure as known drift. Beside a closure, features are trained only by naming ``"gradient"``.
        scheme: ``"euler"`` or ``"midpoint"``, for the likelihood and the closed-form fits. A layer's own is
            ``"midpoint"`` if it was fitted by that or by ``"flow"``, and otherwise ``"euler"``.
        fit_options: Further keywords for those fits, such as ``{"bounded": True}``.
        learning_rate: The peak rate of the default optimizer, AdamW.
        optimizer: A function from parameters to an optimizer to use instead.
        scheduler: A function from the optimizer to a scheduler that is stepped after every batch, in place of the
            cosine decay. `ReduceLROnPlateau` is stepped after every validation, on ``val_loss``.
        clip: The largest norm of the dimensionless gradient, or None.
        keep: ``"best"`` ends on the weights with the least validation loss, which may be the untrained ones.
            ``"last"`` ends on the last, as does a run without validation.
        compare: Whether to compare forecasts and a long run with the starting model's at the end, log the figures, and
            warn if either got worse. Without that, default training chooses by the validation loss and adjusts nothing.

    Attributes:
        diverged: The number of training rollouts that have diverged.
    """

    model: Model
    _safeguard: Safeguard | None  # None outside a run, and in a tuner's trials
    _resumed: dict[str, Any] | None  # the safeguard's state in a checkpoint
    _candidate: Snapshot | None  # the weights under validation

    def __init__(
        self,
        model: Model,
        loss: Any = None,
        *,
        layer_mode: str | None = None,
        scheme: str | None = None,
        fit_options: dict[str, Any] | None = None,
        learning_rate: float = 1e-2,
        optimizer: Callable | None = None,
        scheduler: Callable | None = None,
        clip: float | None = 1.0,
        keep: str = "best",
        compare: bool = True,
    ) -> None:
        super().__init__()
        automatic = loss is None and scheme is None and layer_mode is None
        check_choice(keep, "keep", ("best", "last"))
        check_flag(compare, "compare")
        self.fit_options = closed_form.checked_options(fit_options)
        for name, factory in (("optimizer", optimizer), ("scheduler", scheduler)):
            if factory is not None and not callable(factory):
                raise SPOpInfError(f"{name} must be a function that builds one, such as functools.partial(Class, ...).")
        if not isinstance(model, Model):
            raise SPOpInfError(
                f"model is a {type(model).__name__}. Pass an SPOpInfLayer, a HybridSDE or a MemoryModel."
            )
        layer_mode = closed_form.gradient_mode(model) if layer_mode is None else layer_mode
        check_choice(layer_mode, "layer_mode", closed_form.LAYER_MODES)
        self.model, self.layer_mode = as_hybrid(model), layer_mode
        self.model.held_parameters(layer_mode)  # refuses a mode that does not suit it
        if automatic or (loss is None and model.discrete_time):
            self.objective: Objective = Stages(model, scheme, automatic)
        else:
            self.objective = Objective("likelihood" if loss is None else loss, scheme, model)
        self.learning_rate = as_positive(learning_rate, "learning_rate")
        self.clip = None if clip is None else as_positive(clip, "clip")
        self._optimizer, self._scheduler, self.diverged = optimizer, scheduler, 0
        self.keep, self.compare = keep, bool(compare)
        self._units: dict[str, Tensor] = {}
        self._forget_run()
        self._publish_settings()

    @property
    def window(self) -> int:
        """The number of consecutive snapshots that the loss needs."""
        return self.objective.window + self.model.history_length - 1

    def forward(self, states: Any, u: Any = None, t: Any = None) -> Tensor:
        """Return the model's drift."""
        return self.model(states, **Drive(u, t).pointwise())

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise SPOpInfError('Half-precision weights cannot hold the constraint. Use precision="bf16-mixed".')
        if not has_float64(device := self.trainer.strategy.root_device):
            raise SPOpInfError(f'Training needs float64, which {device.type} lacks. Use Trainer(accelerator="cpu").')
        if stage != "fit":
            if stage != "predict" and self._has_data and not self.model.discrete_time:
                self.objective.choose_horizon(self.model, self._data, testing=stage == "test")
            return
        self._forget_run()
        self._publish_settings()
        if self._data.record.dim != self.model.dim:
            raise DataError(f"x has {self._data.record.dim} states, but the model has dim={self.model.dim}.")
        as_record(self._data.record, signals=self.model.signals)  # refuses other inputs than the model's
        require_names(self.model, self._data.record)
        if not self._trained():
            raise SPOpInfError(
                'The model has nothing to train. Add a closure or a network, or choose layer_mode="gradient".'
            )
        if self.model.discrete_time:  # this comes early, since its lags decide the length of the windows
            self._prepare_model()
        self.objective.choose_horizon(self.model, self._data)
        self._data.setup()  # a memory's history may have grown

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self.objective.rest(self.model)

    def configure_optimizers(self) -> Any:
        if self._optimizer is None:
            optimizer = default_optimizer(self._trained(), self.learning_rate, self._data.record, self.model.sites)
        else:
            optimizer = self._optimizer(self._trained())
        if self._scheduler is None:
            scheduler = LambdaLR(optimizer, self.objective.rates(self.trainer.estimated_stepping_batches))
        else:
            scheduler = self._scheduler(optimizer)
        timing = pace(scheduler, self.trainer, self._validates)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **timing}}

    def on_fit_start(self) -> None:
        """A checkpoint has been restored by now, so what it had prepared is not done again."""
        self._prepare_training()
        for message in causes.unidentified(self.model, self._held) if self.trainer.is_global_zero else ():
            warn(message)
        score = self._validation_loss if self._validates else None
        chooses = self.objective.automatic and self.objective.has(EnergyScore)
        self._safeguard = Safeguard(self, self.model, score, self._resumed, chooses)

    def on_train_start(self) -> None:
        if self._safeguard is None:  # a tuner's trial, which comes before `on_fit_start` and is undone afterwards
            self._prepare_training()

    def on_validation_start(self) -> None:
        if self._has_data and closed_form.is_blank(self.model):
            with torch.inference_mode(False), torch.no_grad():
                self._prepare_model()
        self.on_test_start()

    def on_test_start(self) -> None:
        closed_form.require_fitted(self.model)
        if self._has_data:
            self.objective.suit(self.model, self._data.record)

    def on_predict_start(self) -> None:
        closed_form.require_fitted(self.model)

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        begins_a_step = index % self.trainer.accumulate_grad_batches == 0
        if self._safeguard and begins_a_step and 0 < self._switch == self.global_step:
            self._safeguard.end_first_stage()
            for optimizer in self.trainer.optimizers:  # its averages are those of another loss
                optimizer.state.clear()

    def training_step(self, batch: Windows, index: int) -> Tensor:
        objective = self.objective.first_stage if self.global_step < self._switch else self.objective
        with holding(self._held), self._draws(index):
            values = objective(self.model, batch)
        self._log_training(values, index)
        loss = values["loss"] if self._safeguard else self._trial_loss(values["loss"])
        # DDP waits for a gradient from every parameter, and a loss need not touch them all.
        untouched = sum(p.flatten()[:0].sum() for p in self.parameters()) if self.trainer.world_size > 1 else 0
        return loss * self._data.weight + untouched

    def on_validation_epoch_start(self) -> None:
        # Now, since a callback that swaps in averaged weights has swapped them out again before the epoch's end.
        choosing = self.trainer.state.fn == TrainerFn.FITTING and not self.trainer.sanity_checking
        self._candidate = self._safeguard.snapshot() if self._safeguard and choosing else None
        self._tally = Tally()

    def validation_step(self, batch: Windows, index: int) -> None:
        self._tally.add(self._evaluate("val", batch, index), batch)

    def on_validation_epoch_end(self) -> None:
        if self._safeguard and self._candidate:
            self._safeguard.offer(self._candidate, self._tally.mean(self.trainer))

    def test_step(self, batch: Windows, index: int) -> None:
        self._evaluate("test", batch, index)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return ensemble forecasts across a batch of `Windows`, and the drift at a batch of plain states."""
        return forecast_windows(self.model, batch) if isinstance(batch, Windows) else self(batch)

    def optimizer_step(self, epoch: int, batch_idx: int, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(epoch, batch_idx, *arguments, **keywords)
        self._refit_due = self.layer_mode == "refit"
        # Refitting here, and not once the epoch has ended, lets its validation and its checkpoints see the result.
        if batch_idx + 1 == self.trainer.num_training_batches or self.global_step == self.trainer.max_steps:
            self._refit()

    def on_train_epoch_end(self) -> None:
        self._refit()  # due only if the epoch was cut short
        lost = torch.tensor(self.objective.collect_diverged(), device=self.device)
        self.diverged += int(self.trainer.strategy.reduce(lost, reduce_op="sum"))
        counts = {"diverged": float(self.diverged), "skipped_steps": float(self._guard.skipped)}
        self.log_dict(self.model.training_metrics(self._data.record) | counts, sync_dist=True)

    def on_train_end(self) -> None:
        if self._safeguard is None:
            return
        in_earnest = not getattr(self.trainer, "fast_dev_run", False)
        ending = self._safeguard.finish(self.keep, self._data._split if self.compare and in_earnest else None)
        warnings = list(self._shortcomings(ending))
        if not ending.at_start or self.objective.automatic:
            self._safeguard.write_account(ending, warnings, snapshots(self._data.record))
        report(self.trainer, self._safeguard.metrics(ending) | self.model.training_metrics(self._data.record))
        if self.keep == "best" and self._validates and in_earnest:
            checkpoints.save_as_best(self.trainer, self._safeguard.best_loss, ending.chosen)
        self._safeguard = None
        for message in [*self._findings, *warnings] if self.trainer.is_global_zero else ():
            warn(message)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[checkpoints.KEY] = {
            "version": checkpoints.VERSION,
            "model": describe(self.model),
            "samples": checkpoints.samples(self.model, checkpoints.under("model.", checkpoint["state_dict"])),
            "attributes": checkpoints.attributes(self.model),
            "settings": self._settings(),
            "loss": describe(list(self.objective.terms.values()), "loss"),
            "optimizer": describe(self._optimizer, "optimizer"),
            "scheduler": describe(self._scheduler, "scheduler"),
            "stages": self.objective.run_state(),
            "units": self._units,
            "diverged": self.diverged,
            "run": self._safeguard and self._safeguard.state_dict(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = checkpoints.our_entry(checkpoint)
        self._units, self.diverged, self._resumed = entry["units"], entry["diverged"], entry.get("run")
        checkpoints.set_attributes(self.model, entry["attributes"])
        self.objective.resume(self.model, entry.get("stages"), running=self._trainer is not None)
        resuming = self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING
        if resuming and self._resumed and self._resumed["last"]:  # the optimizer's state belongs to the last weights
            checkpoint["state_dict"] = self._resumed["last"]["state"]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        *,
        weights_only: bool | None = True,
        strict: bool | None = True,
        **own: Any,
    ) -> Self:
        """Return the module that wrote a checkpoint, on the CPU or on the device `map_location`.

        No code is stored or unpickled, whatever `weights_only` says. Pass back the parts that were your own, as for
        `load`: ``closure=``, ``diffusion=``, ``known_drift=``, ``layer=`` or ``model=``. Other keywords replace the
        constructor's. Your own ``loss=``, ``optimizer=`` and ``scheduler=`` are needed only to train on. With
        ``strict=False``, your own parts may have weights that the checkpoint lacks, or lack some that it has.
        """
        checkpoint = checkpoints.read(checkpoint_path)
        entry = checkpoints.our_entry(checkpoint)
        with reporting_damage(checkpoint_path):
            state = checkpoint["state_dict"]
            parts = {role: own.pop(role) for role in own_parts(entry["model"]) if role in own}
            model = checkpoints.restore_model(entry, checkpoints.under("model.", state), parts, strict is not False)
            settings = entry["settings"] | checkpoints.training_parts(entry)
            for name in ("loss", "scheme", "layer_mode") if entry.get("stages") else ():
                del settings[name]
        for role in own.keys() & checkpoints.MODEL_ROLES:
            raise ModelFileError(f"The checkpoint's model has no {role} of your own to put back. Leave out {role}=...")
        module = cls(model, **settings | own)
        module.objective.load_state_dict(checkpoints.under("objective.", state), strict=False)
        module.on_load_checkpoint(checkpoint)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    @property
    def _has_data(self) -> bool:
        return isinstance(getattr(self.trainer, "datamodule", None), TrajectoryDataModule)

    @property
    def _data(self) -> TrajectoryDataModule:
        if not self._has_data:
            raise SPOpInfError(
                "ClosureModule needs the whole record: trainer.fit(module, TrajectoryDataModule(x, dt))."
            )
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def _validates(self) -> bool:
        return self._data._split.held_out is not None and self.trainer.enable_validation

    def _settings(self) -> dict[str, Any]:
        names = ("layer_mode", "fit_options", "learning_rate", "clip", "keep", "compare")
        return {"scheme": self.objective.scheme} | {name: getattr(self, name) for name in names}

    def _publish_settings(self) -> None:
        publish(self, hyperparameters(self.model, self.objective, self._settings()))

    def _forget_run(self) -> None:
        self._safeguard = self._resumed = self._candidate = None
        self._tally = Tally()
        self._first_loss: Tensor | None = None
        self._findings: list[str] = []
        self._guarded = self._refit_due = self._prepared = False

    def _prepare_model(self) -> None:
        if self.objective.automatic and not self._prepared and not self._resumed:
            starting.prepare(self.trainer, self.model, self._data._split, self.fit_options)
        self.model.prepare_training(self._data.record, self.objective.scheme, self.fit_options)
        self._prepared = True

    def _prepare_training(self) -> None:
        self._prepare_model()
        self.objective.suit(self.model, self._data.record)
        self._publish_settings()
        mode = closed_form.default_mode(self.model) if self.objective.automatic else self.layer_mode
        self._held = self.model.held_parameters(mode)
        self._was_bounded = closed_form.has_bound_to_lose(self.model, mode)
        self._switch = self.objective.switch(self.trainer.estimated_stepping_batches)
        if self._guarded:
            return
        self._guard, self._guarded = StepGuard(find_layer(self.model), self._data.record, clip=self.clip), True
        if self.trainer.ckpt_path and self._units:
            self._guard.units = self._units
        self._units = self._guard.units
        for optimizer in self.trainer.optimizers:
            self._guard.attach(optimizer)

    def _draws(self, index: int) -> Any:
        """Return the context of a training step. By default its noise follows from its number."""
        if not self.objective.automatic or torch.compiler.is_compiling():
            return nullcontext()
        return seeded(hash((self._data.seed, self.global_step, index, self.global_rank)) % 2**32, self.device)

    def _shortcomings(self, ending: Ending) -> Iterator[str]:
        model, objective, record = self.model, self.objective, self._data.record
        yield from causes.wrong_likelihood(model, objective)
        yield from causes.mishaps(model, objective, record, 0 if ending.chosen else self.diverged, self._guard.skipped)
        yield from causes.harm(ending, objective)
        if ending.at_start and not objective.automatic:
            yield causes.no_gain(model, record, sum(weight.numel() for weight in self._trained()))
        if self._was_bounded:
            yield from causes.lost_certificate(model)

    def _trained(self) -> list[nn.Parameter]:
        held = self.model.held_parameters(self.layer_mode)
        return [parameter for parameter in self.parameters() if parameter.requires_grad and parameter not in held]

    @torch.compiler.disable  # it cannot trace Lightning's `log`
    def _log_training(self, values: dict[str, Tensor], index: int) -> None:
        # Logging costs as much as a small step, so skip the values that no logger would write.
        if index == 0 or (self.global_step + 1) % (getattr(self.trainer, "log_every_n_steps", 1) or 1) == 0:
            for name, value in values.items():
                self.log(f"train_{name}", value, prog_bar=name == "loss")

    def _trial_loss(self, loss: Tensor) -> Tensor:
        """Return a positive value with the loss's gradient, since `lr_find` takes any negative loss for divergence."""
        if not self.objective.may_be_negative(self.model):
            return loss
        self._first_loss = loss.detach() if self._first_loss is None else self._first_loss
        return (loss.detach() - self._first_loss).exp() + (loss - loss.detach())

    def _scores(self, batch: Windows, index: int) -> dict[str, Tensor]:
        with seeded(index * self.trainer.world_size + self.global_rank, self.device):
            return self.objective(self.model, batch)

    @torch.compiler.disable
    def _evaluate(self, stage: str, batch: Windows, index: int) -> Tensor:
        values = self._scores(batch, index)
        for name, value in values.items():
            self.log(f"{stage}_{name}", value, prog_bar=name == "loss", batch_size=batch.dt.shape[1], sync_dist=True)
        return values["loss"]

    def _validation_loss(self) -> float:
        return validation_loss(self, self._data.val_dataloader(), lambda *batch: self._scores(*batch)["loss"])

    def _refit(self) -> None:
        if self._refit_due:
            self._findings = closed_form.refit(self.model, self._data.record, self.objective.scheme, self.fit_options)
            self._refit_due = False
