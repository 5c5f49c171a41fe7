"""Trajectories as a Lightning data module."""

import dataclasses
import math
import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch import distributed as dist

from torch_spopinf._tensors import as_count, check_choice, check_flag
from torch_spopinf.data.checks import as_record, with_stationarity
from torch_spopinf.data.labels import each_labelled, is_series, labelled
from torch_spopinf.data.readers.reading import read_records
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.record import Record
from torch_spopinf.data.splitting import Split, hold_out_for_training
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.nn.models.model import Model, flat_states
from torch_spopinf.nn.models.work import drift_work
from torch_spopinf.training.monitoring import publish
from torch_spopinf.training.windows import WindowLoader
from torch_spopinf.typing import ArrayLike, Times, TimeStep, Trajectories

BATCH_SITES = 1 << 14  # each is a row for shared weights, and takes some kilobytes in a gradient
BATCH_WORK = 8e7  # in one evaluation of the drift on a batch, as `drift_work` counts it


class TrajectoryDataModule(LightningDataModule):
    """The Lightning data module for trajectories. It serves `Windows` that never cross a gap or a trajectory's end.

    Args:
        x: The states, as `SPOpInfLayer.fit` takes them. For a model on a lattice, they may be fields. It may also be
            the path of a file or a folder, or a list of paths.
        dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
        t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
            trajectories, give a list.
        u: The inputs, with one row for each row of `x`, or their path.
        t0: The time of the first row, which sets the phase of a season. It is a number or a date, or one for each
            trajectory. Leave it out if you give time stamps.
        missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
        window: The number of snapshots in a window. Default: what the loss of the module needs, or else 2.
        batch_size: The largest number of windows in a batch of one process. On a lattice a batch holds at most 16,384
            values for each snapshot, and fewer for a costly model.
        validation: The share of the data that is held out. That is the end of each run, or whole runs if the runs are
            many and short or transient. 0 holds nothing out.
        test: Separate data, or their path, for ``trainer.test`` and ``trainer.predict``. They have the step `dt` or
            their own times. Default: the held-out part, or all of `x` if `validation` is 0.
        test_u: The inputs beside `test`, or their path.
        test_t0: The time of the first row of `test`.
        seed: The seed of the order of the windows.
        distributed: Whether `x` is this process's share of the data. Otherwise all processes hold the same `x`, and
            divide it.
        read_options: Keywords of `read_series` for the files of `x` and `test`, such as ``{"columns": ["a", "b"]}``.
        input_read_options: The same for the files of `u` and `test_u`.
        stationary: Whether the data have long-run statistics that the model should keep. None decides from the data.

    Raises:
        DataError: If the data are not valid, or too short for a window.

    Attributes:
        record: After ``setup``, the training part. ``fit``, ``refit`` and ``normalize`` take it in place of ``x, dt``.
        weight: The factor on this process's loss that makes windows count equally when shards are unequal.

    Example:
        >>> import torch_spopinf as sp
        >>> from torch_spopinf.training import TrajectoryDataModule
        >>> x = sp.systems.lorenz84().sample(seed=0)
        >>> data = TrajectoryDataModule(x, dt=0.005, window=5, batch_size=1)
        >>> next(iter(data.train_dataloader())).states.shape
        torch.Size([5, 1, 3])
    """

    record: Record
    stationary: bool | None = None  # for a data module that an earlier release pickled
    _given: dict[str, Any] | None = None  # the data as they came, until they are checked against a model
    _split: Split

    def __init__(
        self,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        t: Times | None = None,
        u: ArrayLike | None = None,
        t0: Times | None = None,
        missing: str = "raise",
        window: int | None = None,
        batch_size: int = 512,
        validation: float = 0.1,
        test: Trajectories | None = None,
        test_u: ArrayLike | None = None,
        test_t0: Times = 0.0,
        seed: int = 0,
        distributed: bool = False,
        read_options: dict[str, Any] | None = None,
        input_read_options: dict[str, Any] | None = None,
        stationary: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(validation, Real) or not 0 <= float(validation) < 1:
            raise SPOpInfError(f"validation is {validation!r}. Give the share to hold out: at least 0 and below 1.")
        self.window: int | None = None if window is None else as_count(window, "window", least=2)
        self.batch_size: int = as_count(batch_size, "batch_size")
        self.seed: int = as_count(seed, "seed", least=0)
        self.validation: float = float(validation)
        self.distributed: bool = distributed
        check_flag(stationary or False, "stationary, unless it is None,")
        self.stationary = stationary
        self.weight: float = 1.0
        x = read_if_path(x, "x", read_options, "read_options")
        if dt is None and t is None:
            require_times(x)
        test = read_if_path(test, "test", read_options, "read_options")
        u = read_if_path(u, "u", input_read_options, "input_read_options")
        test_u = read_if_path(test_u, "test_u", input_read_options, "input_read_options")
        # A shard is checked once the process group exists, so that its faults stop every process.
        self._timed: bool = t0 is not None
        if test is not None and (u is None) != (test_u is None):
            raise DataError("x and test must both have inputs, or neither. Pass u and test_u.")
        self._given = {"x": x, "dt": dt, "t": t, "u": u, "t0": t0 if self._timed else 0.0}
        self._given_test: dict[str, Any] = {"test": test, "u": test_u, "t0": test_t0}
        self._missing: str = missing
        if not _needs_a_lattice(x):
            self._check(model=None)
        self._loaders: list[WindowLoader] = []
        self._layout: tuple[int, int, int, int] | None = None
        self._publish_settings()

    def setup(self, stage: str | None = None) -> None:
        """Split the record and index its windows."""
        needed = getattr(self.trainer and self.trainer.lightning_module, "window", 2)
        window = self.window or needed
        if window < needed:
            raise SPOpInfError(f"window is {window}, but the loss needs {needed} snapshots. Leave window out.")
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        if self._layout == (window, rank, processes, self.batch_size):
            return
        model = getattr(self.trainer and self.trainer.lightning_module, "model", None)
        if self._given is not None and (getattr(model, "lattice", None) is not None or not hasattr(self, "_source")):
            self._check(model)  # only now is it known that the data may be fields
        whole = as_record(**self._source, missing=self._missing, sharded=self.distributed)
        whole = with_stationarity(whole, self.stationary)
        self.record, held_out = hold_out_for_training(whole, self.validation, window)
        self._split = Split(whole, self.record, held_out if self.validation else None)
        parts = {"training": self.record} | ({"validation": held_out} if self.validation else {})
        self._loaders = [self._loader(part, role, window, rank, processes) for role, part in parts.items()]
        self._layout = window, rank, processes, self.batch_size
        self._publish_settings()

    def train_dataloader(self) -> WindowLoader:
        self.setup()
        return self._loaders[0]

    def val_dataloader(self) -> WindowLoader | list[WindowLoader]:
        self.setup()
        return self._loaders[1] if self.validation else []

    def test_dataloader(self) -> WindowLoader:
        trained_on = self.train_dataloader().served > 0
        if self._test is None and (self.validation or trained_on):
            warn(
                f"There is no test record, so this scores the {'validation' if self.validation else 'training'} part, "
                "by which the weights are chosen. Pass test=... to the data module."
            )
        return self._final_loader("test")

    def predict_dataloader(self) -> WindowLoader:
        return self._final_loader("prediction")

    def state_dict(self) -> dict[str, Any]:
        return self.train_dataloader().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.train_dataloader().load_state_dict(state_dict)

    def _check(self, model: Model | None) -> None:
        """Turn what was given into records. Once a `model` is known, that is final."""
        assert self._given is not None
        source = dict(self._given)
        test = self._given_test["test"]
        if model is not None:
            self._given = None
            source["x"] = flat_states(model, source["x"], "x")
            test = test if test is None else flat_states(model, test, "test")
        x = source["x"]
        source["dim"] = _width(x) or getattr(model, "dim", None)
        self._source: dict[str, Any] = source if self.distributed else {"x": as_record(**source, missing=self._missing)}
        self._test: Record | None = None
        if test is not None:
            inputs = self._given_test["u"]
            start = self._given_test["t0"]
            self._test = _test_record(test, source["dt"], inputs, start, self._missing, _names(x))

    def _publish_settings(self) -> None:
        publish(self, {name: getattr(self, name) for name in ("window", "batch_size", "validation", "seed")})

    def _final_loader(self, role: str) -> WindowLoader:
        self.setup()
        assert self._layout is not None
        return self._loader(self._test or self._split.held_out or self.record, role, *self._layout[:3])

    def _loader(self, part: Record, role: str, window: int, rank: int, processes: int) -> WindowLoader:
        training = role == "training"
        count = part.count(window)
        counts = [(count + n) // processes for n in range(processes)]
        if part.sharded:
            counts = [0] * dist.get_world_size()
            dist.all_gather_object(counts, count)
        if not min(counts):
            raise DataError(
                f"The {role} part of x has no {window} consecutive snapshots"
                f"{' for some process' if len(counts) > 1 else ''}. Pass more data, shorten the loss's horizon, "
                "or change validation (0 holds nothing out)."
            )
        if training and part.sharded:
            self.weight = count * len(counts) / sum(counts)
        # Every process must take the same number of steps, or the others would wait for it for ever.
        model = getattr(self.trainer and self.trainer.lightning_module, "model", None)
        size = self.batch_size
        if model is not None and model.lattice is not None:
            size = min(size, max(BATCH_SITES // part.dim, 1))
            if each := drift_work(model, 1) - drift_work(model, 0):
                size = min(size, max(int(BATCH_WORK / each), 2))
        batches = min(math.ceil(max(counts) / size), min(counts))
        share = (0, 1) if part.sharded else (rank, processes)
        timed = self._timed or getattr(model, "period", None) is not None
        return WindowLoader(part, window, batches, self.seed, share, training, role == "prediction", timed)


def _test_record(test: Any, dt: Any, u: Any, t0: Any, missing: str, names: list[str] | None) -> Record:
    """Return the checked test data, with any named columns in the order of the training data's `names`."""
    if hasattr(test, "dt"):  # `Transitions` carry their own step
        return as_record(test, missing=missing, dim=_width(test), u=u, t0=t0)
    several = each_labelled(test)
    parts = [part.in_order(names, source="test") for part in several or [labelled(test)]]
    if dt is None and any(part.stamps is None for part in parts):
        raise DataError(
            "test takes its step from dt, and x has none. Give that record a data module of its own: "
            "trainer.test(module, TrajectoryDataModule(test, t=..., validation=0))."
        )
    return as_record(parts if several else parts[0], dt, missing=missing, dim=_width(test), u=u, t0=t0)


def _needs_a_lattice(x: Any) -> bool:
    """Whether the data can only be fields, which are not read until the model is known."""
    first = x[0] if isinstance(x, list | tuple) and x else x
    return hasattr(first, "data_vars") or getattr(first.states if is_series(first) else first, "ndim", 0) > 3


def _names(x: Any) -> list[str] | None:
    if isinstance(x, Record):
        return x.names
    return next((part.names for part in each_labelled(x) or [labelled(x)] if part.names), None)


def _width(x: Any) -> int | None:
    """Return the number of states in plain arrays. A lattice may have more than snapshots, so the model is to judge."""
    first = x[0] if isinstance(x, list | tuple) and x else x
    return first.shape[1] if isinstance(first, Tensor | np.ndarray) and first.ndim == 2 else None


def read_if_path(value: Any, name: str, options: Mapping[str, Any] | None, options_name: str) -> Any:
    """Return the series in a file, a folder or a list of them. Anything else is returned as it is.

    Several trajectories come as a list. The `options` are keywords of `read_series`.
    """
    paths = list(value) if isinstance(value, list | tuple) else [value]
    are_paths = [isinstance(path, str | os.PathLike) for path in paths]
    if not any(are_paths):
        return value
    if not all(are_paths):
        raise SPOpInfError(
            f"{name} mixes paths with arrays. Read the files with read_series first, or give only paths."
        )
    for keyword in options or {}:
        check_choice(keyword, f"A key of {options_name}", [field.name for field in dataclasses.fields(Request)])
    records = read_records(paths, Request(**(options or {})))
    trajectories = [series for _, members in records for series in members]
    return trajectories[0] if len(trajectories) == 1 else trajectories


def require_times(x: Any) -> None:
    """Raise if `x` holds a series from a file that has no times."""
    if any(is_series(part) and part.times is None for part in (x if isinstance(x, list) else [x])):
        raise DataError(
            "No times were found in the file of x. Give the step as dt, or name the column of the times, as in "
            'read_options={"time_column": "time"}.'
        )
