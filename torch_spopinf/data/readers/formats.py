"""Listing the arrays in NumPy, MATLAB, HDF5 and NetCDF files, without loading them and without pickle."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.cf import declares_time, is_time_name
from torch_spopinf.data.readers.extras import import_extra
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.errors import DataError, warn

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
STATE_NAME = "state_name"  # the attribute in which the command keeps a name that NetCDF does not allow
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


_AS_TABLE = "Save its numbers as a CSV table"
_NOT_READ = {  # the first bytes of formats that users may bring, what each is, and a way round
    rb"#!TDV": ("a binary Tecplot file", "Save it in Tecplot's ASCII format"),
    rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[{\[])': ("JSON, which is not read", f"{_AS_TABLE}, as pandas can"),
    rb"(\xef\xbb\xbf)?<\?xml": ("XML, which is not read", _AS_TABLE),
    rb"SQLite format 3": ("an SQLite database", _AS_TABLE),
    rb"ARROW1|FEA1": ("an Arrow file", "Save it as Parquet"),
    rb"GRIB...[\x00-\x02]": ("a GRIB file", "Convert it to NetCDF"),
    rb"TDSm": ("a LabVIEW TDMS file", _AS_TABLE),
    rb"RIFF....WAVE": ("a WAV recording", "Save its samples with numpy.save"),
    rb"%PDF-|\x89PNG|\xff\xd8\xff": ("a document or a picture", "Give the file that holds the numbers"),
}


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in an open file."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    mapped: bool = False  # loading takes no memory
    auxiliary: bool = False  # a coordinate, text or date: never the state unless it is asked for
    time_axis: int | None = None  # where the file declares one
    is_time: bool = False
    dimensions: tuple[str, ...] = ()  # their names, where the format has them
    attributes: Mapping[str, Any] = field(default_factory=dict)
    is_cell: bool = False  # MATLAB's cell array, which is only listed
    target: str | None = None  # the variable to which this is only a link


Lister = Callable[[Path, ExitStack], Iterator[Variable]]


def find_format(path: Path) -> Lister | None:
    """Return the function that lists the file's arrays, judged by its first bytes, or None for text."""
    with path.open("rb") as file:
        head = file.read(520)
    suffix = path.suffix.lower()
    if not head:
        raise DataError("The file is empty.")
    if head.startswith(b"\x93NUMPY"):
        return _npy
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return _netcdf
    if head.startswith(_HDF5_MAGIC):
        return _netcdf if suffix in (".nc", ".nc4", ".cdf", ".netcdf") else _hdf5
    if head[512:] == _HDF5_MAGIC:
        return _hdf5
    if head.startswith(b"MATLAB") and b"MAT-file" in head[:40]:
        return _matlab
    if head.startswith(b"PK\x03\x04"):
        return _npz
    for signature, (kind, remedy) in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise DataError(f"It is {kind}. {remedy}.")
    if head[0] == 0x80 and head[1:2] in b"\x02\x03\x04\x05":
        raise DataError("It is a pickle, which is never opened since it can run code. Save it with numpy.save.")
    if suffix == ".mat" and 0 in head[:4]:  # version 4 has no signature
        return _matlab
    if suffix in (".npy", ".npz", ".nc", ".h5", ".hdf5", ".parquet"):
        raise DataError(f"It does not begin as a {suffix} file does. It is damaged or has the wrong name.")
    return None


def _npy(path: Path, _: ExitStack) -> Iterator[Variable]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file, path.stat().st_size)
    if dtype.hasobject:
        raise DataError("It holds pickled objects, which are never opened. Save one array of numbers instead.")
    yield from _fields(Variable("", shape, partial(np.load, path, mmap_mode="r"), mapped=True), dtype)


def _npz(path: Path, stack: ExitStack) -> Iterator[Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        require_memory(member.file_size, f"Reading {member.filename}", "Save it as .npy, which is read in chunks.")
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise DataError("It is an archive without NumPy arrays. Unpack it, or save tensors with numpy.save.")
    for member in members:
        with archive.open(member) as file:
            shape, dtype = _npy_header(file, member.file_size)
        if not dtype.hasobject:
            yield from _fields(Variable(member.filename.removesuffix(".npy"), shape, partial(load, member)), dtype)


def _npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        raise DataError(
            f"It declares an array of shape {shape} but has only {size:,} bytes. It is truncated or damaged."
        )
    return shape, dtype


def _fields(variable: Variable, dtype: np.dtype) -> Iterator[Variable]:
    """Yield a plain array as it is, and a structured one field by field."""
    if dtype.names is None:
        yield replace(variable, auxiliary=variable.auxiliary or dtype.kind not in "fiubc")
    for name in dtype.names or ():
        load = partial(lambda key: variable.load()[key], name)
        part = Variable(f"{variable.name}.{name}".lstrip("."), variable.shape + dtype[name].shape, load)
        yield from _fields(part, dtype[name].base)


def _matlab(path: Path, _: ExitStack) -> Iterator[Variable]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    def load(name: str) -> np.ndarray:
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    def members(name: str, value: Any) -> Iterator[Variable]:
        if isinstance(value, MatlabOpaque):  # its numbers only point into MATLAB's own store
            return
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for key in value.dtype.names:
                yield from members(f"{name}.{key}", value[key].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fiubc":
            yield Variable(name, value.shape, lambda: value)

    for name, shape, matlab_class in _matlab_contents(path):
        if matlab_class == "struct" and shape == (1, 1):
            yield from members(name, load(name))
        elif matlab_class == "cell":
            yield Variable(name, shape, partial(_refuse_cells, name), auxiliary=True, is_cell=True)
        elif matlab_class.startswith(_MATLAB_NUMBERS) and not name.startswith("__"):
            yield Variable(name, shape, partial(load, name))


def _refuse_cells(name: str) -> np.ndarray:
    raise DataError(
        f"{plain(name)} is a cell array, which is not read. If its cells are runs, save each in a file of its own, or "
        "load them with scipy.io.loadmat and pass them to the fit."
    )


def _matlab_contents(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Return each variable's name, shape and class. SciPy cannot list an object, which has no shape."""
    from scipy.io.matlab import whosmat

    try:
        from scipy.io.matlab import varmats_from_mat
    except ImportError:  # it is public from SciPy 1.15 on
        from scipy.io.matlab._mio5 import varmats_from_mat

    with suppress(TypeError):
        return whosmat(path, appendmat=False)
    require_memory(2.0 * path.stat().st_size, f"Reading {path.name}", "Save the arrays alone.")
    contents = []
    with path.open("rb") as file:
        for _, single in varmats_from_mat(file):
            with suppress(TypeError):
                contents += whosmat(single)
    warn(f"Passed over the strings, datetimes or tables in {path.name}. To use one, save it as an array of numbers.")
    return contents


def _hdf5(path: Path, stack: ExitStack) -> Iterator[Variable]:
    h5py = import_extra("h5py", "hdf5")
    file = stack.enter_context(h5py.File(path, "r"))
    if "_NCProperties" in file.attrs:
        yield from _netcdf(path, stack)
        return
    names: list[str] = []
    file.visit(names.append)
    links = dict(_soft_links(file, names, h5py))
    time_scales = set(_time_scales(file, names, h5py))
    for name in [*names, *links]:
        dataset = file[name]
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or name.startswith("#"):
            continue
        matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "")).astype(str).item()
        if not matlab_class:
            attributes = {key: dataset.attrs[key] for key in ("units", "calendar", "axis") if key in dataset.attrs}
            is_time = dataset.ndim == 1 and (declares_time(attributes) or name in time_scales)
            variable = Variable(name, dataset.shape, partial(_unpack, dataset), is_time=is_time, attributes=attributes)
            yield from _fields(replace(variable, auxiliary=name in links, target=links.get(name)), dataset.dtype)
        elif matlab_class.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in dataset.attrs:
            # MATLAB stores its axes in reverse.
            yield Variable(name.replace("/", "."), dataset.shape[::-1], partial(lambda data: data[()].T, dataset))


def _time_scales(file: Any, names: list[str], h5py: Any) -> Iterator[str]:
    """Yield the first dimension scale of each dataset's first axis, if that axis is labelled as time."""
    for dataset in (file[name] for name in names):
        if isinstance(dataset, h5py.Dataset) and "DIMENSION_LIST" in dataset.attrs:
            axis = dataset.dims[0]
            if is_time_name(axis.label) and len(axis):
                yield axis[0].name.lstrip("/")


def _require_sources(dataset: Any) -> None:
    """Raise if a virtual dataset lacks a file, for which HDF5 would give zeros."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != "." and not (folder / source.file_name).exists():
            raise DataError(
                f"{plain(dataset.name.lstrip('/'))} is a virtual dataset, and its part {plain(source.file_name)} is "
                "missing. Put that file beside this one."
            )


def _soft_links(file: Any, names: list[str], h5py: Any) -> Iterator[tuple[str, str]]:
    """Yield each further name that a soft link gives to something in the file, with that thing's own name."""
    own = {file[name]: name for name in names}
    for group in [file, *(item for item in own if isinstance(item, h5py.Group))]:
        for key in group:
            if isinstance(group.get(key, getlink=True), h5py.SoftLink):
                with suppress(KeyError, RuntimeError):  # it leads nowhere, or in a circle
                    link, target = f"{group.name}/{key}".lstrip("/"), own[group[key]]
                    inside = (name for name in names if f"{name}/".startswith(f"{target}/"))
                    yield from ((link + name.removeprefix(target), name) for name in inside)


def _unpack(dataset: Any) -> np.ndarray:
    """Load an HDF5 dataset, applying the fill value, valid range, scale and offset that it declares."""
    _require_sources(dataset)
    values, attributes = np.asarray(dataset[()]), dataset.attrs
    if values.dtype.kind not in "fiu":
        return values
    fills = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(attributes.get(key, []))]
    fills += [dataset.fillvalue] if dataset.fillvalue else []  # zero is what HDF5 reports when none was declared
    absent = np.isin(values, np.array(fills).astype(values.dtype))
    absent |= _invalid(values, attributes)
    values = _scaled(values, attributes)
    return np.where(absent, np.nan, values) if absent.any() else values


def _scaled(values: np.ndarray, attributes: Any) -> np.ndarray:
    if "scale_factor" in attributes or "add_offset" in attributes:
        return values * np.float64(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
    return values


def _invalid(values: np.ndarray, attributes: Any) -> np.ndarray:
    """Return where stored values lie outside their declared range. Beside packed integers, floats are in real units."""
    limits = np.ravel(attributes.get("valid_range", []))
    low, high = limits if len(limits) == 2 else (attributes.get("valid_min"), attributes.get("valid_max"))
    invalid = np.zeros(values.shape, dtype=bool)
    for limit, beyond in ((np.asarray(low), np.less), (np.asarray(high), np.greater)):
        if limit.dtype.kind == "f" and values.dtype.kind != "f":
            invalid |= beyond(_scaled(values, attributes), limit)
        elif limit.dtype.kind in "fiu":
            invalid |= beyond(values, limit.astype(values.dtype) if values.dtype.kind == "f" else limit)
    return invalid


def _netcdf(path: Path, stack: ExitStack) -> Iterator[Variable]:
    groups = [stack.enter_context(import_extra("netCDF4", "netcdf").Dataset(path.resolve()))]
    if groups[0].data_model.startswith("NETCDF3"):
        _check_classic_length(path, groups[0])
    for group in groups:
        groups.extend(group.groups.values())
    variables = [variable for group in groups for variable in group.variables.values()]
    clocks = [variable for variable in variables if variable.ndim == 1 and declares_time(variable.__dict__)]
    time_dimensions = _time_dimensions(clocks, [name for group in groups for name in group.dimensions])
    described = " ".join(str(getattr(v, key, "")) for v in variables for key in ("coordinates", "bounds")).split()
    for variable in variables:
        is_time = any(variable is clock for clock in clocks)
        numeric = np.dtype(variable.dtype).kind in "fiu"
        name = str(getattr(variable, STATE_NAME, variable.name))
        yield Variable(
            f"{variable.group().path}/{name}".lstrip("/"),
            variable.shape,
            partial(_load_netcdf, variable),
            auxiliary=not numeric or variable.name in described or variable.dimensions == (variable.name,),
            time_axis=_time_axis(variable.dimensions, time_dimensions),
            is_time=is_time,
            dimensions=variable.dimensions,
            attributes=variable.__dict__,
        )


def _time_dimensions(clocks: list[Any], dimensions: list[str]) -> list[set[str]]:
    """Return the dimensions that may be time, the surest first. A station's date of deployment is a date too."""
    declared = {clock.name for clock in clocks if clock.dimensions == (clock.name,)}
    named = {clock.dimensions[0] for clock in clocks if is_time_name(clock.name) or getattr(clock, "axis", "") == "T"}
    return [declared | set(filter(_is_time_dimension, dimensions)), named, {clock.dimensions[0] for clock in clocks}]


def _time_axis(dimensions: tuple[str, ...], candidates: list[set[str]]) -> int | None:
    return next((axis for names in candidates for axis, name in enumerate(dimensions) if name in names), None)


def _is_time_dimension(name: str) -> bool:
    return name.lower().startswith("time") and is_time_name(name)


def _load_netcdf(variable: Any) -> np.ndarray:
    values = variable[...]
    if np.ma.is_masked(values):
        values = values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
    return np.asarray(values)


def _check_classic_length(path: Path, dataset: Any) -> None:
    """Raise if a classic file is truncated: the NetCDF library would return zeros for the rest."""
    from scipy.io import netcdf_file

    if sum(math.prod(v.shape) * v.dtype.itemsize for v in dataset.variables.values()) > path.stat().st_size:
        raise DataError("It is shorter than the arrays that it declares. It is truncated or damaged.")
    if dataset.data_model != "NETCDF3_64BIT_DATA":  # SciPy knows the exact offsets, but not this variant
        with path.open("rb") as file:
            netcdf_file(file, mmap=True).close()
