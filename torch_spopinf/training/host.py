"""Training on the CPU when the trainer has picked a device without float64, as ``Trainer()`` does on a Mac.

The fits, the constraint and the statistics by which a model is selected all need float64. The trainer gets its device
back when its call ends, so that it can be used again.
"""

from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities import rank_zero_info

from torch_spopinf._devices import HOST, has_float64


def leave_device_without_float64(trainer: Trainer) -> None:
    """Point a trainer at the CPU for the rest of its present call, if its device lacks float64."""
    strategy = trainer.strategy
    if has_float64(strategy.root_device) or not isinstance(strategy, SingleDeviceStrategy):
        return
    rank_zero_info(f"The {strategy.root_device.type} device has no float64, so this model runs on the CPU.")
    trainer.callbacks.insert(0, _DeviceReturner(strategy))  # type: ignore[attr-defined]
    strategy._root_device = HOST  # Lightning offers no setter


class _DeviceReturner(Callback):
    """A callback, since a module has no hook that follows an exception."""

    def __init__(self, strategy: SingleDeviceStrategy) -> None:
        self.strategy = strategy
        self.device = strategy.root_device

    def teardown(self, trainer: Any, *arguments: Any, **keywords: Any) -> None:
        self.strategy._root_device = self.device
        trainer.callbacks = [callback for callback in trainer.callbacks if callback is not self]

    on_exception = teardown
