"""The Lightning module that trains a hybrid model."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import AdamW
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from torch_spopinf._tensors import as_positive, as_tensor, check_choice
from torch_spopinf.errors import DataError, ModelFileError, SPOpInfError, SPOpInfWarning, warn
from torch_spopinf.nn.closures import DissipativeClosure
from torch_spopinf.nn.hybrid import HybridSDE, as_function
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.nn.portable import describe, own_roles, rebuild, restore
from torch_spopinf.training import checkpoints
from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.losses import as_hybrid
from torch_spopinf.training.monitoring import evaluating, measure
from torch_spopinf.training.objective import Objective
from torch_spopinf.training.optimization import StepGuard, decay, holding
from torch_spopinf.training.windows import Windows

LAYER_MODES = ("gradient", "noise", "frozen", "refit")
FIRST_FIT_OPTIONS = ("sparse", "standardize")  # a refit keeps what these chose
FIT_OPTIONS = ("ridge", "shrinkage", "tol", "max_iter", "solver", "bounded", *FIRST_FIT_OPTIONS)
DECAY = 500.0  # the weight decay at one transition a state; like a prior, it fades as one over their number
MOST_DECAY = 1.5


class ClosureModule(LightningModule):
    """Trains a `HybridSDE` on a `TrajectoryDataModule`, after fitting an unfitted layer and normalising new networks.

    Args:
        model: The hybrid, which is trained in place. A bare layer is taken as a hybrid with no closure.
        loss: ``"likelihood"``, ``"energy_score"``, ``"statistics"``, any ``loss(model, batch)``, or a dictionary from
            these to their weights.
        layer_mode: ``"gradient"`` trains the layer under its projection, ``"noise"`` only its noise, and ``"frozen"``
            none of it. ``"refit"`` solves for it after each epoch, with the closure as known drift.
        scheme: ``"euler"`` or ``"midpoint"``, for the likelihood and the closed-form fits. Default: ``"midpoint"`` for
            a layer that was fitted by it or by ``"flow"``, and otherwise ``"euler"``.
        fit_options: Further keywords for those fits, such as ``{"bounded": True}``.
        learning_rate: The peak rate of the default optimizer, AdamW.
        optimizer: A function from parameters to an optimizer to use instead.
        scheduler: A function from the optimizer to a scheduler that is stepped after every batch, in place of the
            cosine decay. `ReduceLROnPlateau` is stepped after every epoch, on ``val_loss``.
        clip: The largest norm of the dimensionless gradient, or None.

    Attributes:
        diverged: The number of training rollouts that have diverged.
    """

    def __init__(
        self,
        model: HybridSDE | SPOpInfLayer,
        loss: Any = "likelihood",
        *,
        layer_mode: str = "gradient",
        scheme: str | None = None,
        fit_options: dict[str, Any] | None = None,
        learning_rate: float = 1e-2,
        optimizer: Callable | None = None,
        scheduler: Callable | None = None,
        clip: float | None = 1.0,
    ) -> None:
        super().__init__()
        check_choice(layer_mode, "layer_mode", LAYER_MODES)
        self.fit_options = dict(fit_options or {})
        for name, value in self.fit_options.items():
            check_choice(name, "A key of fit_options", FIT_OPTIONS)
            self.fit_options[name] = as_tensor(value, name) if hasattr(value, "dtype") else value
        for name, factory in (("optimizer", optimizer), ("scheduler", scheduler)):
            if factory is not None and not callable(factory):
                raise SPOpInfError(f"{name} must be a function that builds one, such as functools.partial(Class, ...).")
        self.model, self.layer_mode = as_hybrid(model), layer_mode
        self.objective = Objective(loss, scheme, self.model.layer.scheme)
        self.learning_rate = as_positive(learning_rate, "learning_rate")
        self.clip = None if clip is None else as_positive(clip, "clip")
        self._optimizer, self._scheduler, self.diverged = optimizer, scheduler, 0
        self._units: dict[str, Tensor] = {}
        self._refit_due = False

    @property
    def window(self) -> int:
        """The number of consecutive snapshots that the loss needs."""
        return self.objective.window

    def forward(self, states: Any) -> Tensor:
        """Return the model's drift."""
        return self.model(states)

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise SPOpInfError('Half-precision weights cannot hold the constraint. Use precision="bf16-mixed".')
        if stage != "fit":
            return
        if self._data.record.dim != self.model.dim:
            raise DataError(f"x has {self._data.record.dim} states, but the model has dim={self.model.dim}.")
        if not self._trained():
            raise SPOpInfError('The model has nothing to train. Add a closure, or choose layer_mode="gradient".')

    def configure_optimizers(self) -> Any:
        if self._optimizer is None:
            count = self._data.record.lowest.new_tensor(self._data.record.count())
            self._data.record.total(count)
            shrinkage = min(DECAY * self.model.dim / float(count), MOST_DECAY)
            optimizer = AdamW(self._trained(), self.learning_rate, betas=(0.9, 0.99), weight_decay=shrinkage)
        else:
            optimizer = self._optimizer(self._trained())
        if self._scheduler is None:
            scheduler = LambdaLR(optimizer, decay(self.trainer.estimated_stepping_batches))
        else:
            scheduler = self._scheduler(optimizer)
        pace = {"monitor": "val_loss"} if isinstance(scheduler, ReduceLROnPlateau) else {"interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **pace}}

    def on_fit_start(self) -> None:
        """Prepare the model. A checkpoint has been restored by now, so what it had prepared is not done again."""
        layer, record = self.model.layer, self._data.record
        if not layer.fitted:
            layer.fit(record, scheme=self.objective.scheme, **self.fit_options)
        self.model.normalize(record)
        self._guard = StepGuard(layer, record, clip=self.clip)
        if self.trainer.ckpt_path and self._units:
            self._guard.units = self._units
        self._units = self._guard.units
        for optimizer in self.trainer.optimizers:
            self._guard.attach(optimizer)
        watched = self.layer_mode in ("gradient", "refit") and isinstance(self.model.closure, DissipativeClosure)
        self._was_bounded, self._findings = watched and layer.certificate() is not None, list[str]()

    def training_step(self, batch: Windows, index: int) -> Tensor:
        with holding(self._held()):
            values = self.objective(self.model, batch)
        # Logging costs as much as a small step, so skip the values that no logger would write.
        if index == 0 or (self.global_step + 1) % (getattr(self.trainer, "log_every_n_steps", 1) or 1) == 0:
            for name, value in values.items():
                self.log(f"train_{name}", value, prog_bar=name == "loss")
        # DDP waits for a gradient from every parameter, and a loss need not touch them all.
        untouched = sum(p.flatten()[:0].sum() for p in self.parameters()) if self.trainer.world_size > 1 else 0
        return values["loss"] * self._data.weight + untouched

    def validation_step(self, batch: Windows, index: int) -> None:
        self._evaluate("val", batch)

    def test_step(self, batch: Windows, index: int) -> None:
        self._evaluate("test", batch)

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
        self.log_dict(measure(self.model, self._data.record) | counts, sync_dist=True)

    def on_train_end(self) -> None:
        if self.diverged or self._guard.skipped:
            self._findings.append(
                f"In training, {self.diverged} rollouts diverged and were left out of the gradient, and "
                f"{self._guard.skipped} steps were skipped because theirs was not finite. Raise the loss's substeps, "
                "shorten its horizon or lower the learning rate."
            )
        if self._was_bounded and self.model.layer.certificate() is None:
            self._findings.append(
                "The layer lost its certificate in training, so the hybrid may be unbounded. To keep it, choose "
                'layer_mode="noise", or "refit" with fit_options={"bounded": True}.'
            )
        for message in self._findings if self.trainer.is_global_zero else ():
            warn(message)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        layer = self.model.layer
        settings = {"layer_mode": self.layer_mode, "scheme": self.objective.scheme, "fit_options": self.fit_options}
        checkpoint[checkpoints.KEY] = {
            "version": checkpoints.VERSION,
            "model": describe(self.model),
            "attributes": {name: describe(getattr(layer, name), name) for name in layer.saved_attributes},
            "settings": settings | {"learning_rate": self.learning_rate, "clip": self.clip},
            "loss": describe(list(self.objective.terms.values()), "loss"),
            "optimizer": describe(self._optimizer, "optimizer"),
            "scheduler": describe(self._scheduler, "scheduler"),
            "units": self._units,
            "diverged": self.diverged,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry, layer = checkpoints.our_entry(checkpoint), self.model.layer
        self._units, self.diverged = entry["units"], entry["diverged"]
        for name in set(layer.saved_attributes) & set(entry["attributes"]):
            setattr(layer, name, rebuild(entry["attributes"][name], {}))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, *, weights_only: bool | None = True, **own: Any
    ) -> Self:
        """Return the module that wrote a checkpoint, on the CPU or on the device `map_location`.

        No code is stored or unpickled, whatever `weights_only` says. Pass back the parts that were your own, as for
        `load`: ``closure=``, ``diffusion=``, ``known_drift=``, ``layer=`` or ``model=``. Other keywords replace the
        constructor's. Your own ``loss=``, ``optimizer=`` and ``scheduler=`` are needed only to train on.
        """
        checkpoint = checkpoints.read(checkpoint_path)
        entry = checkpoints.our_entry(checkpoint)
        with checkpoints.reporting_damage(checkpoint_path):
            state = checkpoint["state_dict"]
            parts = {role: own.pop(role) for role in own_roles(entry["model"]) if role in own}
            model = restore(entry["model"], checkpoints.under("model.", state), parts)
            settings = entry["settings"] | checkpoints.training_parts(entry)
        for role in own.keys() & checkpoints.MODEL_ROLES:
            raise ModelFileError(f"The checkpoint's model has no {role} of your own to put back. Leave out {role}=...")
        module = cls(model, **settings | own)
        module.objective.load_state_dict(checkpoints.under("objective.", state), strict=False)
        module.on_load_checkpoint(checkpoint)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    @property
    def _data(self) -> TrajectoryDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TrajectoryDataModule):
            raise SPOpInfError(
                "ClosureModule needs the whole record: trainer.fit(module, TrajectoryDataModule(x, dt))."
            )
        return data

    def _held(self) -> set[nn.Parameter]:
        layer = self.model.layer
        if self.layer_mode == "gradient":
            return set()
        return set(layer.parameters()) - ({layer.raw_noise} if self.layer_mode == "noise" else set())

    def _trained(self) -> list[nn.Parameter]:
        held = self._held()
        return [parameter for parameter in self.parameters() if parameter.requires_grad and parameter not in held]

    def _evaluate(self, stage: str, batch: Windows) -> None:
        for name, value in self.objective(self.model, batch).items():
            self.log(f"{stage}_{name}", value, prog_bar=name == "loss", batch_size=batch.dt.shape[1], sync_dist=True)

    def _refit(self) -> None:
        if not self._refit_due:
            return
        options = {name: value for name, value in self.fit_options.items() if name not in FIRST_FIT_OPTIONS}
        closure = None if self.model.closure is None else as_function(self.model.closure, torch.float64)
        with evaluating(self.model), warnings.catch_warnings():
            warnings.simplefilter("ignore", SPOpInfWarning)  # only the last refit's matter; they are given at the end
            result = self.model.layer.refit(self._data.record, closure=closure, scheme=self.objective.scheme, **options)
        self._findings, self._refit_due = list(result.warnings), False
