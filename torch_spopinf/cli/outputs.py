"""Checking output paths before any work, and writing simulated paths."""

import csv
import math
import shutil
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_spopinf._files import atomic_write, check_writable
from torch_spopinf._limits import require_memory
from torch_spopinf.cli.lattices import LatticeFields
from torch_spopinf.cli.netcdf import write_netcdf
from torch_spopinf.data.grid import Grid, Quantity
from torch_spopinf.data.pod import POD
from torch_spopinf.data.readers.extras import import_extra
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.models.model import Model

_CHUNK_VALUES = 2**20
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_output(path: Path, others: Sequence[Path], suffixes: Collection[str] | None = None) -> None:
    """Raise unless `path` can be written, in a known format, without destroying another file of this command."""
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise SPOpInfError(f"Cannot tell the format of {path}. End its name in one of {', '.join(suffixes)}.")
    for other in others:
        if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
            raise SPOpInfError(f"Writing {path} would overwrite another file of this command. Choose another name.")
    if suffixes is not None and path.suffix.lower() == ".nc":
        import_extra("netCDF4", "netcdf")
    check_writable(path)


def output_basis(model: Model, arguments: Namespace) -> POD | LatticeFields | None:
    """Return the basis with which states are to be written as fields, if they are."""
    if model.lattice is not None and arguments.fields is not False:
        return LatticeFields(model, model.lattice)
    if arguments.fields and model.basis is None:
        raise SPOpInfError(f"{arguments.model} has no basis to make fields with. Fit it with --rank.")
    return None if arguments.fields is False else model.basis


@dataclass(frozen=True)
class Paths:
    """Simulated states ``(time, [members,] r)``, to be written as they are or, given a basis, as fields."""

    states: Tensor
    times: np.ndarray
    names: list[str]
    basis: POD | LatticeFields | None
    dates: list[str] | None = None  # the same times in ISO 8601
    clock: dict[str, str] | None = None  # CF's units and calendar of the times
    residuals: Tensor | None = None  # (members, *field_shape): what the basis leaves out, added after the first row

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.states.shape[:-1], *self.basis.field_shape) if self.basis else tuple(self.states.shape)

    def chunks(self) -> Iterator[np.ndarray]:
        for number, states in enumerate(self.states.split(max(1, _CHUNK_VALUES // math.prod(self.shape[1:])))):
            values = self.basis.decode(states) if self.basis else states
            if self.residuals is not None:
                values[0 if number else 1 :] += self.residuals
            yield values.double().numpy()

    def arrays(self) -> dict[str, Any]:
        require_memory(24.0 * math.prod(self.shape), "This format", "Write .npy, which is written in chunks.")
        states = np.concatenate(list(self.chunks()))
        dates = {"date": np.array(self.dates)} if self.dates else {}
        return {"time": self.times, **dates, "fields" if self.basis else "states": states}

    def stamp(self, step: int) -> str:
        return self.dates[step] if self.dates else f"{self.times[step]:.15g}"


def write_paths(path: Path, paths: Paths) -> None:
    """Write `paths` atomically, in the format that the suffix names."""
    size, free = 8 * math.prod(paths.shape), shutil.disk_usage(path.resolve().parent).free
    if size > free:
        raise SPOpInfError(f"{path} needs {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. Lower --steps.")
    with atomic_write(path) as scratch:
        WRITERS[path.suffix.lower()](scratch, paths)


def _write_npy(path: Path, paths: Paths) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": paths.shape})
        for chunk in paths.chunks():
            file.write(chunk.astype("<f8").tobytes())


def _write_npz(path: Path, paths: Paths) -> None:
    with path.open("wb") as file:
        np.savez(file, **paths.arrays())


def _write_matlab(path: Path, paths: Paths) -> None:
    from scipy.io import savemat

    if 8 * math.prod(paths.shape) >= 2**31:
        raise SPOpInfError("A MATLAB file of this kind holds less than 2 GB. Write .npy instead.")
    with path.open("wb") as file:
        savemat(file, paths.arrays(), oned_as="column")


def _write_netcdf(path: Path, paths: Paths) -> None:
    members = paths.states.shape[1] if paths.states.ndim == 3 else None
    if paths.basis is None:
        grid = Grid([Quantity(name, [], [], {}) for name in paths.names], [])
    else:
        shape = list(paths.basis.field_shape)
        grid = paths.basis.grid or Grid([Quantity("fields", [f"axis{i}" for i in range(len(shape))], shape, {})], [])
    write_netcdf(path, replace(grid, clock=paths.clock or {}), paths.times, members, paths.chunks())


def _write_text(path: Path, paths: Paths, delimiter: str) -> None:
    ensemble = paths.states.ndim == 3
    members = paths.shape[1] if ensemble else 1
    names = [f"point{i}" for i in range(math.prod(paths.basis.field_shape))] if paths.basis else paths.names
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(["time", *["member"] * ensemble, *(_heading(name, names) for name in names)])
        rows = (row for chunk in paths.chunks() for row in chunk.reshape(-1, len(names)).tolist())
        for index, row in enumerate(rows):
            step, member = divmod(index, members)
            writer.writerow([paths.stamp(step), *[member] * ensemble, *row])


def _heading(name: str, names: list[str]) -> str:
    """Return a state's heading, which must not pass for the time, the member, or a spreadsheet's formula."""
    name = " ".join(name.split())
    if name in ("time", "member"):
        while name in names:
            name += "_"
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


WRITERS: dict[str, Callable[[Path, Paths], None]] = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".mat": _write_matlab,
    ".nc": _write_netcdf,
    ".csv": partial(_write_text, delimiter=","),
    **dict.fromkeys([".tsv", ".txt", ".dat"], partial(_write_text, delimiter="\t")),
}
