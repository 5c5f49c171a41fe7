"""Writing paths as NetCDF, with one variable for each quantity of a grid."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torch_spopinf import __version__
from torch_spopinf.data.grid import Grid, Quantity
from torch_spopinf.data.readers.extras import import_extra
from torch_spopinf.data.readers.formats import STATE_NAME
from torch_spopinf.errors import SPOpInfError


def write_netcdf(path: Path, grid: Grid, times: np.ndarray, members: int | None, chunks: Iterable[np.ndarray]) -> None:
    """Write snapshots that come in chunks ``(some times, [members,] ...)``. Times that are no dates have the unit 1."""
    try:
        _write(path, grid, times, members, chunks)
    except RuntimeError as error:  # which is how the library reports any failure of the disk
        raise SPOpInfError(f"Cannot write the NetCDF file ({error}). Check that the disk has room.") from None


def _write(path: Path, grid: Grid, times: np.ndarray, members: int | None, chunks: Iterable[np.ndarray]) -> None:
    with import_extra("netCDF4", "netcdf").Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "source": f"torch_spopinf {__version__}"})
        for quantity in grid.quantities:
            for name, length in zip(quantity.dimensions, quantity.shape, strict=True):
                if name not in file.dimensions:
                    file.createDimension(name, length)
        for name, dimensions, values, attributes in (axis for axis in grid.coordinates if axis.is_numeric):
            _add(file, name, dimensions, np.array(values), attributes)
        leading = [_add_axis(file, "time", times, {"axis": "T", "units": "1", **grid.clock})]
        if members is not None:
            leading.append(_add_axis(file, "member", np.arange(members), {"standard_name": "realization"}))
        variables = [_add_quantity(file, quantity, leading, grid) for quantity in grid.quantities]
        ends, start = np.cumsum([quantity.size for quantity in grid.quantities]), 0
        for chunk in chunks:
            parts = np.split(chunk.reshape(*chunk.shape[: len(leading)], -1), ends[:-1], axis=-1)
            for variable, part in zip(variables, parts, strict=True):
                variable[start : start + len(chunk)] = part.reshape(len(chunk), *variable.shape[1:])
            start += len(chunk)


def _add(file: Any, name: str, dimensions: list[str], values: np.ndarray, attributes: dict[str, str]) -> None:
    variable = file.createVariable(name, values.dtype, dimensions)
    variable.setncatts(attributes)
    variable[...] = values


def _add_axis(file: Any, name: str, values: np.ndarray, attributes: dict[str, str]) -> str:
    name = _free_name(file, name)
    file.createDimension(name, len(values))
    _add(file, name, [name], values, attributes)
    return name


def _add_quantity(file: Any, quantity: Quantity, leading: list[str], grid: Grid) -> Any:
    dimensions = [*leading, *quantity.dimensions]
    variable = file.createVariable(_free_name(file, quantity.name), "f8", dimensions, fill_value=np.nan)
    if variable.name != quantity.name:
        variable.long_name = quantity.name
        if quantity.name not in file.variables:
            variable.setncattr(STATE_NAME, quantity.name)
    variable.setncatts(quantity.attributes)
    spanned = [
        axis for axis in grid.coordinates if axis.is_numeric and set(axis.dimensions) <= set(quantity.dimensions)
    ]
    if auxiliary := [axis.name for axis in spanned if axis.dimensions != [axis.name]]:
        variable.coordinates = " ".join(auxiliary)
    return variable


def _free_name(file: Any, name: str) -> str:
    """Return a name that NetCDF allows and that the file does not use yet."""
    name = re.sub(r"^\W|[^\w.+@-]", "_", name) or "_"
    while name in file.variables or name in file.dimensions:
        name += "_"
    return name
