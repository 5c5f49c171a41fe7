"""Data that are given as files, as they must be in a YAML file."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from torch_spopinf._tensors import check_choice
from torch_spopinf.data.labels import is_series
from torch_spopinf.data.readers.reading import read_records
from torch_spopinf.data.readers.request import Request
from torch_spopinf.errors import DataError, SPOpInfError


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
