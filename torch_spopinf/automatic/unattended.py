"""Training with nobody at the controls, for `autofit` and `fit_to_observations`."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from torch_spopinf._progress import progress
from torch_spopinf.data.record import Record
from torch_spopinf.data.splitting import hold_out_for_training
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.evaluation import seeded
from torch_spopinf.training.module import ClosureModule

STEPS = 600
THOROUGH = 4  # times as many
LEARNING_RATE = 5e-3
BATCH = 128
VALIDATION = 0.15
CHECK_EVERY, CHECKED_BATCHES = 50, 6  # training steps between validations, and the batches that each scores
PATIENCE = 4  # validations in a row without a gain, after which the network is taken to have nothing more to learn


def train_network(model: Model, record: Record, seed: int, thorough: bool = False) -> Record:
    """Train a model's network in place, with logs in ``lightning_logs/``. Return the held-out part.

    A `thorough` run is several times as long and never stops early, since its gain comes as the rate dies away.
    """
    device, stretch = record.device, THOROUGH if thorough else 1
    stopping = [] if thorough else [EarlyStopping("val_loss", patience=PATIENCE)]
    module = ClosureModule(model, learning_rate=LEARNING_RATE, compare=False)
    data = TrajectoryDataModule(record, batch_size=BATCH, validation=VALIDATION, seed=seed)
    with _hushed(), seeded(seed, device), torch.enable_grad(), progress("Training", stretch * STEPS, "step") as bar:
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            max_steps=stretch * STEPS,
            val_check_interval=stretch * CHECK_EVERY,
            check_val_every_n_epoch=None,
            limit_val_batches=CHECKED_BATCHES,
            num_sanity_val_steps=0,
            log_every_n_steps=10,
            logger=CSVLogger("."),
            plugins=[LightningEnvironment()],  # it runs in this process alone, whatever a cluster's variables say
            callbacks=[_Ticker(bar), *stopping],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        with _interruptible():
            trainer.fit(module, data)
    model.to(device)  # Lightning hands it back on the CPU
    return hold_out_for_training(record, VALIDATION, module.window)[1]


class _Ticker(Callback):
    """Lightning's own bar starts again with each epoch, and on a short record those last a few steps."""

    def __init__(self, bar: Any) -> None:
        self.bar = bar

    def on_train_batch_end(self, *arguments: Any) -> None:
        self.bar.update()


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by ignoring any further one and ending the program. Let the caller have it instead."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as ending:
        if not isinstance(ending.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


@contextmanager
def _hushed() -> Iterator[None]:
    """Silence Lightning's advice on a trainer that the user never sees."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
