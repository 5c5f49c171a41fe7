"""How a `ClosureModule` meets the tools that copy its state: weight averaging, and spawned processes."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor

from torch_spopinf.nn.files.attributes import add_attributes
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.coefficients import match_constant
from torch_spopinf.training import checkpoints

HANDOVER = "_torch_spopinf"  # an entry of the state dictionary that a spawned process sends home


class ModelModule(LightningModule):
    """A Lightning module around one `model`, whose state is more than weights."""

    model: Any
    diverged = 0
    _handing_over = False

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """Leave out the model's masks and scales. Weight averaging takes all that this yields, and fails on a mask."""
        fixed = checkpoints.fixed_buffers(self)
        return (buffer for name, buffer in self.named_buffers(recurse=recurse) if name not in fixed)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Weight averaging saves its own copy of the module, made before the layer was fitted.
        state = checkpoint["state_dict"]
        state.update({name: buffer for name, buffer in checkpoints.fixed_buffers(self).items() if name in state})
        if (layer := find_layer(self.model)) is not None:
            prefix = next(f"{name}." for name, part in self.named_modules() if part is layer)
            add_attributes(layer, state, prefix)

    def teardown(self, stage: str) -> None:
        """A launcher that collects results will now send the state dictionary, and nothing else, to the parent."""
        self._handing_over = stage == "fit" and hasattr(self.trainer.strategy.launcher, "get_extra_results")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._handing_over:
            destination[prefix + HANDOVER] = checkpoints.attributes(self.model), self.model.notes, self.diverged

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if prefix + HANDOVER in state:
            attributes, self.model.notes, self.diverged = state.pop(prefix + HANDOVER)
            checkpoints.set_attributes(self.model, attributes)
        if (layer := find_layer(self.model)) is not None:
            match_constant(layer, state)
        super()._load_from_state_dict(state, prefix, *arguments)
