"""Running a full-order model from snapshot to snapshot, in memory or into a folder from which it can resume."""

import json
import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import BadZipFile

import numpy as np
from numpy.lib import format as npy

from torch_spopinf._files import PathLike, atomic_write
from torch_spopinf._limits import require_memory
from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_positive
from torch_spopinf.errors import SPOpInfError

Advance = Callable[[np.ndarray, int], np.ndarray]  # the state at snapshot n, and n -> the state at snapshot n + 1

_SECONDS_BETWEEN_CHECKPOINTS = 10.0


def count_steps(duration: float, dt: float) -> int:
    """Return the number of whole steps of `dt` in `duration`, allowing for rounding."""
    steps = int(as_positive(duration, "duration") / as_positive(dt, "dt") * (1 + 1e-12))
    if steps < 1:
        raise SPOpInfError(f"duration is {duration}, less than one step of {dt}. Lengthen it or shorten dt.")
    return steps


def record(
    advance: Advance, initial: np.ndarray, steps: int, dtype: type, folder: PathLike | None, settings: dict[str, Any]
) -> np.ndarray:
    """Return `initial` and the `steps` states that follow it, shape ``(steps + 1, *initial.shape)``.

    With a `folder`, the result maps ``snapshots.npy`` there, and a run with the same `settings` is continued.
    """
    if folder is None:
        size = (steps + 1) * initial.size * np.dtype(dtype).itemsize
        require_memory(size, f"Keeping {steps + 1:,} snapshots", "Pass folder= to write them to disk.")
        snapshots: np.ndarray = np.empty((steps + 1, *initial.shape), dtype)
        snapshots[0] = state = initial
        with progress("Solving", steps, "snapshot") as bar:
            for index in range(steps):
                snapshots[index + 1] = state = _checked(advance(state, index), index)
                bar.update()
        return snapshots

    run = _Run(Path(folder), initial, np.dtype(dtype), json.dumps(settings, sort_keys=True))
    if run.count <= steps:
        run.extend(advance, steps + 1)
    return np.load(run.snapshots, mmap_mode="c")[: steps + 1]  # copy on write: edits never reach the file


class _Run:
    """A folder holding the snapshots so far and a checkpoint: their count and the last one in full precision."""

    def __init__(self, folder: Path, initial: np.ndarray, dtype: np.dtype, settings: str) -> None:
        self.snapshots, self.checkpoint = folder / "snapshots.npy", folder / "checkpoint.npz"
        self.initial, self.dtype, self.settings = initial, dtype, settings
        self.state, self.count = initial, 0
        self.snapshot_size = initial.size * dtype.itemsize
        if self.checkpoint.exists():
            self._resume()
        elif self.snapshots.exists():
            raise SPOpInfError(f"{self.snapshots} exists without a checkpoint. Choose another folder.")
        else:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise SPOpInfError(f"Cannot create {folder}: {error.strerror}. Choose another folder.") from None
            self._save_checkpoint()

    def extend(self, advance: Advance, count: int) -> None:
        needed, free = (count - self.count) * self.snapshot_size, shutil.disk_usage(self.snapshots.parent).free
        if needed > free:
            raise SPOpInfError(
                f"The snapshots need {needed / 1e9:,.1f} GB, and {self.snapshots.parent} has {free / 1e9:,.1f} GB. "
                "Choose another folder, or a longer dt."
            )
        with self.snapshots.open("rb+" if self.count else "wb") as file, progress("Solving", count, "snapshot") as bar:
            self._write_header(file)
            file.seek(self.count * self.snapshot_size, os.SEEK_CUR)
            bar.update(self.count)
            saved = time.monotonic()
            while self.count < count:
                if self.count:
                    self.state = _checked(advance(self.state, self.count - 1), self.count - 1)
                file.write(self.state.astype(self.dtype).tobytes())
                self.count += 1
                bar.update()
                if self.count == count or time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                    self._commit(file)
                    saved = time.monotonic()

    def _commit(self, file: BinaryIO) -> None:
        # The checkpoint goes last, so it never counts a snapshot that has not reached the disk.
        end = file.tell()
        self._write_header(file)
        file.seek(end)
        file.flush()
        os.fsync(file.fileno())
        self._save_checkpoint()

    def _write_header(self, file: BinaryIO) -> None:
        # NumPy pads the header so that its length does not change as the first axis grows.
        file.seek(0)
        shape = (self.count, *self.initial.shape)
        npy.write_array_header_1_0(file, {"descr": self.dtype.str, "fortran_order": False, "shape": shape})

    def _save_checkpoint(self) -> None:
        with atomic_write(self.checkpoint) as scratch:
            np.savez(scratch, settings=self.settings, initial=self.initial, state=self.state, count=self.count)

    def _resume(self) -> None:
        folder = self.checkpoint.parent
        try:
            with np.load(self.checkpoint) as saved:
                settings, initial = str(saved["settings"]), saved["initial"]
                self.state, self.count = saved["state"], int(saved["count"])
            if self.count and len(np.load(self.snapshots, mmap_mode="r")) < self.count:
                raise ValueError("snapshots are missing")
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            raise SPOpInfError(
                f"The run in {folder} is damaged ({error}). Delete it or choose another folder."
            ) from None
        if settings != self.settings or not np.array_equal(initial, self.initial):
            difference = f"settings {settings}" if settings != self.settings else "another seed or initial state"
            raise SPOpInfError(f"{folder} holds a run with {difference}. Choose another folder.")


def _checked(state: np.ndarray, index: int) -> np.ndarray:
    if not np.isfinite(state).all():
        raise SPOpInfError(f"The solution blew up before snapshot {index + 1}. Refine the grid or the time step.")
    return state
