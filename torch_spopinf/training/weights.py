"""A model's weights apart from the model, so that they can be kept, compared and sent to other processes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

from lightning.pytorch import Trainer
from torch import Tensor

from torch_spopinf._devices import HOST, all_moved
from torch_spopinf.nn.models import coefficients
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training import checkpoints

Result = TypeVar("Result")


class Weights(NamedTuple):
    """A `state_dict` on the CPU, with the attributes that a fit sets."""

    state: dict[str, Any]
    attributes: dict[str, Any]

    @classmethod
    def of(cls, model: Model) -> Self:
        state = {
            key: value.to("cpu", copy=True) if isinstance(value, Tensor) else value
            for key, value in model.state_dict().items()
        }
        return cls(state, checkpoints.attributes(model))

    def load_into(self, model: Model) -> None:
        """A layer without a constant gains one, if calibration has given these weights one."""
        if (layer := find_layer(model)) is not None:
            coefficients.match_constant(layer, self.state)
        model.load_state_dict(self.state, strict=False)
        checkpoints.set_attributes(model, self.attributes)


def in_first_process(trainer: Trainer, work: Callable[[], Result]) -> Result:
    """Return in every process what the first one works out, with its tensors on the CPU.

    A tensor of the first process's GPU would arrive on that same GPU in every other process.
    """
    result = all_moved(work(), HOST) if trainer.is_global_zero else None
    return trainer.strategy.broadcast(result)  # type: ignore[return-value]
