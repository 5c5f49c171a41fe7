"""The Lightning module that trains a hybrid model.

Its hooks only pass Lightning's calls on to a `TrainingRun`, so read `run.py` for what happens during `trainer.fit`.
"""

from collections.abc import Callable, Iterable
from typing import IO, Any, Self

import torch
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from torch_spopinf._devices import has_float64
from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_positive, check_choice, check_flag
from torch_spopinf.data.checks import as_record
from torch_spopinf.errors import DataError, ModelFileError, SPOpInfError
from torch_spopinf.nn.files.portable import describe, own_parts
from torch_spopinf.nn.models.hybrid import as_hybrid
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.records import require_names
from torch_spopinf.nn.saving import reporting_damage
from torch_spopinf.structure.signals import Drive
from torch_spopinf.training import checkpoints, closed_form
from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.evaluation import forecast_windows, scores
from torch_spopinf.training.host import leave_device_without_float64
from torch_spopinf.training.monitoring import hyperparameters, publish
from torch_spopinf.training.objective import Losses, Objective
from torch_spopinf.training.optimization import default_optimizer, pace
from torch_spopinf.training.persistence import ModelModule
from torch_spopinf.training.run import Settings, TrainingRun
from torch_spopinf.training.stages import Stages
from torch_spopinf.training.windows import Windows
from torch_spopinf.typing import ArrayLike


class ClosureModule(ModelModule):
    """The Lightning module that trains a model on a `TrajectoryDataModule`.

    If `loss`, `scheme` and `layer_mode` are all left out, it runs *default training*. It first fits the layer as
    `autofit` would. It then trains on the likelihood of one step, and after that on forecasts. It ends on the stage
    that does best on held-out data, which is the closed-form model unless the network clearly helps. The model's
    ``notes`` say what was kept.

    If you give any of those three, it trains on one loss, with no search and no calibration.

    Args:
        model: The model, which is trained in place. A bare layer counts as a hybrid with no closure. In a
            `MemoryModel`, only the network is trained.
        loss: ``"likelihood"``, ``"energy_score"``, ``"statistics"``, or any function ``loss(model, batch)``. A
            dictionary from these to weights gives their weighted sum. So does a list of pairs ``(loss, weight)``, which
            can be written in YAML. Outside default training, the default is the likelihood. For a `MemoryModel` it
            is a loss on forecasts.
        layer_mode: How the layer is trained. ``"gradient"`` trains all of it, ``"quadratic"`` all but its features,
            ``"noise"`` only its noise, and ``"frozen"`` none of it. ``"refit"`` fits it in closed form after each
            epoch, with the closure as a known drift. Outside default training, the default is ``"gradient"``, or
            ``"quadratic"`` for a layer with features beside a closure.
        scheme: ``"euler"`` or ``"midpoint"``, for the likelihood and for closed-form fits. Default: ``"euler"`` if the
            layer is unfitted or was fitted by that scheme. Otherwise, and for a `MemoryModel`, it is ``"midpoint"``.
        fit_options: Further keywords for the closed-form fits, such as ``{"bounded": True}``.
        learning_rate: The peak rate of the default optimizer, AdamW.
        optimizer: A function from the parameters to an optimizer, to use in place of AdamW.
        scheduler: A function from the optimizer to a scheduler, to use in place of the cosine decay. It is stepped
            after every batch. ``ReduceLROnPlateau`` is stepped after every validation.
        clip: The largest norm of the gradient, in dimensionless units, or None.
        keep: ``"best"`` ends on the weights with the lowest validation loss, which may be the untrained ones.
            ``"last"`` ends on the last weights, and so does a run without validation.
        compare: Whether to compare the final model with the starting one, in forecasts and in a long run. The figures
            are logged, and a warning says if either got worse. With False, default training chooses by the validation
            loss alone, and calibrates nothing.

    Raises:
        SPOpInfError: If an argument is not valid, or does not suit the model.

    Attributes:
        diverged: The number of training rollouts that have diverged.

    Example:
        >>> import lightning
        >>> import torch_spopinf as sp
        >>> from torch_spopinf.training import ClosureModule, TrajectoryDataModule
        >>> x = sp.systems.lorenz84().sample(seed=0, dt=0.05, method="rk4")
        >>> model = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3))
        >>> trainer = lightning.Trainer(max_steps=10, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(ClosureModule(model), TrajectoryDataModule(x, dt=0.05))
        >>> print(model.notes)
        Its closed-form part was chosen as by autofit: ...
        ClosureModule trained this model for 10 steps, ...
    """

    model: Model
    _run: TrainingRun | None = None  # the state of the present or the latest call of `trainer.fit`

    def __init__(
        self,
        model: Model,
        loss: Losses | None = None,
        *,
        layer_mode: str | None = None,
        scheme: str | None = None,
        fit_options: dict[str, Any] | None = None,
        learning_rate: float = 1e-2,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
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
        self.model = as_hybrid(model)
        self.layer_mode = layer_mode
        self.model.held_parameters(layer_mode)  # refuses a mode that does not suit it
        if automatic or (loss is None and model.discrete_time):  # a memory has no likelihood to fall back on
            self.objective: Objective = Stages(model, scheme, automatic)
        else:
            self.objective = Objective("likelihood" if loss is None else loss, scheme, model)
        self.learning_rate = as_positive(learning_rate, "learning_rate")
        self.clip = None if clip is None else as_positive(clip, "clip")
        self._optimizer = optimizer
        self._scheduler = scheduler
        self.keep = keep
        self.compare = bool(compare)
        self.diverged = 0
        self._publish_settings()

    @property
    def window(self) -> int:
        """The number of consecutive snapshots that the loss needs."""
        return self.objective.window + self.model.history_length - 1

    def forward(self, states: ArrayLike, u: Tensor | None = None, t: Tensor | None = None) -> Tensor:
        """Evaluate the model's drift.

        Args:
            states: The states, ``(..., r)``.
            u: The inputs ``(..., m)``, if the model has any.
            t: The times ``(...)``, if the model has a season.

        Returns:
            The rates of change, in the shape of the states.
        """
        return self.model(states, **Drive(u, t).pointwise())

    def prepare_data(self) -> None:
        """This is the last hook before Lightning hands its device to the callbacks and the module."""
        leave_device_without_float64(self.trainer)

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise SPOpInfError('Half-precision weights cannot hold the constraint. Use precision="bf16-mixed".')
        if not has_float64(device := self.trainer.strategy.root_device):
            raise SPOpInfError(f'Training needs float64, which {device.type} lacks. Use Trainer(accelerator="cpu").')
        if stage == "fit":
            self._set_up_training()
        elif stage != "predict" and self._has_data and not self.model.discrete_time:
            self.objective.choose_horizon(self.model, self._data, testing=stage == "test")

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self.objective.rest(self.model)

    def configure_optimizers(self) -> Any:
        run = self._training
        parameters = closed_form.trained_parameters(self, self.model, self.layer_mode)
        if self._optimizer is None:
            optimizer = default_optimizer(parameters, self.learning_rate, self._data.record, self.model.sites)
        else:
            optimizer = self._optimizer(parameters)
        run.plan()
        if self._scheduler is None:
            scheduler: LRScheduler = LambdaLR(optimizer, lambda step: run.timetable.rate(step))
        else:
            scheduler = self._scheduler(optimizer)
        timing = pace(scheduler, self.trainer, run.validates)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **timing}}

    def on_fit_start(self) -> None:
        self._training.begin()
        self._publish_settings()

    def on_train_start(self) -> None:
        if self._training.safeguard is None:  # a tuner's trial, which comes before `on_fit_start`
            self._training.prepare()

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        self._training.before_batch(index)

    def training_step(self, batch: Windows, index: int) -> Tensor:
        losses = self._training.losses(batch, index)
        self._log_training(losses, index)
        return self._training.for_optimizer(losses["loss"])

    def optimizer_step(self, epoch: int, batch_idx: int, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(epoch, batch_idx, *arguments, **keywords)
        self._training.after_step(batch_idx)

    def on_train_epoch_end(self) -> None:
        self.log_dict(self._training.after_epoch(), sync_dist=True)

    def on_train_end(self) -> None:
        self._training.finish()

    def on_fit_end(self) -> None:
        self._training.finish_without_steps()

    def on_validation_start(self) -> None:
        if self._has_data and closed_form.is_blank(self.model):  # `trainer.validate` before any training
            with torch.inference_mode(False), torch.no_grad():
                self._new_run().fit_start()
        self.on_test_start()

    def on_validation_epoch_start(self) -> None:
        if self._is_fitting:
            self._training.before_validation()

    def validation_step(self, batch: Windows, index: int) -> None:
        loss = self._evaluate("val", batch, index)
        if self._is_fitting:
            self._training.add_validation(loss, batch)

    def on_validation_epoch_end(self) -> None:
        if self._is_fitting:
            self._training.after_validation()

    def on_test_start(self) -> None:
        closed_form.require_fitted(self.model)
        if self._has_data:
            self.objective.suit(self.model, self._data.record)

    def test_step(self, batch: Windows, index: int) -> None:
        self._evaluate("test", batch, index)

    def on_predict_start(self) -> None:
        closed_form.require_fitted(self.model)

    def predict_step(self, batch: Windows | Tensor, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Forecast across a batch, for ``trainer.predict``.

        Args:
            batch: `Windows` from the data module, or plain states.
            batch_idx: The number of the batch.
            dataloader_idx: The number of its loader.

        Returns:
            For windows, 16 forecasts across each, ``(time, batch, 16, r)``. They start from the last snapshot of the
            model's history, so ``time`` is ``window - history_length + 1``. For plain states, the drift.
        """
        return forecast_windows(self.model, batch) if isinstance(batch, Windows) else self(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        # `LightningCLI` would parse these as arguments, but they are only an outline for the loggers.
        for name in self._outline():
            checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).pop(name, None)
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
            "diverged": self.diverged,
            **({"units": {}, "run": None} if self._run is None else self._run.state_dict()),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = checkpoints.our_entry(checkpoint)
        self.diverged = entry["diverged"]
        checkpoints.set_attributes(self.model, entry["attributes"])
        self.model.notes = entry["model"].get("attributes", {}).get("notes", self.model.notes)  # a memory has its own
        self.objective.resume(self.model, entry.get("stages"), running=self._trainer is not None)
        if self._is_fitting:
            self._training.resume(checkpoint)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: PathLike | IO[bytes],
        map_location: torch.device | str | None = None,
        *,
        weights_only: bool | None = True,
        strict: bool | None = True,
        **own: Any,
    ) -> Self:
        """Rebuild the module that wrote a checkpoint. Its ``model`` is the trained model.

        Args:
            checkpoint_path: The checkpoint file.
            map_location: The device for the module. Default: the CPU.
            weights_only: It is ignored, since no code is ever stored or unpickled.
            strict: With False, your own parts may have weights that the checkpoint lacks, or lack some that it has.
            **own: Your own parts, as for `load`: ``closure=``, ``diffusion=``, ``known_drift=``, ``layer=`` or
                ``model=``. Any other keyword replaces that of the constructor. Your own ``loss=``, ``optimizer=`` and
                ``scheduler=`` are needed only for further training.

        Returns:
            The module.

        Raises:
            ModelFileError: If the checkpoint is damaged or of a newer format, or if a part of your own is missing.
        """
        checkpoint = checkpoints.read(checkpoint_path)
        entry = checkpoints.our_entry(checkpoint)
        with reporting_damage(checkpoint_path):
            state = checkpoint["state_dict"]
            parts = {role: own.pop(role) for role in own_parts(entry["model"]) if role in own}
            model = checkpoints.restore_model(entry, checkpoints.under("model.", state), parts, strict is not False)
            settings = entry["settings"] | checkpoints.training_parts(entry)
            if entry.get("stages"):  # the run was default training, which naming any of these would turn off
                for name in ("loss", "scheme", "layer_mode"):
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
    def _is_fitting(self) -> bool:
        return self._run is not None and self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING

    @property
    def _training(self) -> TrainingRun:
        assert self._run is not None, "Lightning calls setup before any hook of training."
        return self._run

    def _new_run(self) -> TrainingRun:
        return TrainingRun(
            self, self._data, Settings(self.layer_mode, self.fit_options, self.clip, self.keep, self.compare)
        )

    def _set_up_training(self) -> None:
        """Check that the data suit the model, and cut them into the windows that the loss needs."""
        self._run = self._new_run()
        record = self._data.record
        if record.dim != self.model.dim:
            raise DataError(f"x has {record.dim} states, but the model has dim={self.model.dim}.")
        as_record(record, signals=self.model.signals)  # refuses other inputs than the model's
        require_names(self.model, record)
        if not closed_form.trained_parameters(self, self.model, self.layer_mode):
            raise SPOpInfError(
                'The model has nothing to train. Add a closure or a network, or choose layer_mode="gradient".'
            )
        if self.model.discrete_time:  # a memory is fitted early, since its lags decide the length of the windows
            self._run.fit_start()
        self.objective.choose_horizon(self.model, self._data)
        self._data.setup()

    def _settings(self) -> dict[str, Any]:
        names = ("layer_mode", "fit_options", "learning_rate", "clip", "keep", "compare")
        return {"scheme": self.objective.scheme} | {name: getattr(self, name) for name in names}

    def _outline(self) -> dict[str, Any]:
        return hyperparameters(self.model, self.objective, self._settings())

    def _publish_settings(self) -> None:
        publish(self, self._outline())

    @torch.compiler.disable  # it cannot trace Lightning's `log`
    def _log_training(self, values: dict[str, Tensor], index: int) -> None:
        # Logging costs as much as a small step, so skip the values that no logger would write.
        if index == 0 or (self.global_step + 1) % (getattr(self.trainer, "log_every_n_steps", 1) or 1) == 0:
            for name, value in values.items():
                self.log(f"train_{name}", value, prog_bar=name == "loss")

    @torch.compiler.disable
    def _evaluate(self, stage: str, batch: Windows, index: int) -> Tensor:
        values = scores(self, self.objective, self.model, batch, index)
        for name, value in values.items():
            self.log(f"{stage}_{name}", value, prog_bar=name == "loss", batch_size=batch.dt.shape[1], sync_dist=True)
        return values["loss"]
