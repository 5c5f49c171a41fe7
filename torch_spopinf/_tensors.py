"""Turning what users pass into real tensors and checked numbers."""

import math
import operator
import reprlib
import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._devices import exact_device
from torch_spopinf.errors import DataError, SPOpInfError


def as_tensor(value: Any, name: str) -> Tensor:
    """Return an array, tensor, data frame or nested list as a real tensor, without a copy where possible.

    Tensors keep their device and everything else lands on the CPU. Masked entries become NaN.
    """
    tensor = value if isinstance(value, Tensor) else _from_array(value, name)
    if tensor.is_complex():
        raise DataError(f"{name} is complex. Stack its real and imaginary parts as separate components.")
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def as_finite(value: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """Return a detached float64 copy of a small array that must hold no NaN or infinity.

    It is on the CPU if its own device, or the given one, lacks float64.
    """
    tensor = as_tensor(value, name).detach()
    tensor = tensor.to(exact_device(torch.device(device or tensor.device))).to(torch.float64, copy=True)
    if not tensor.isfinite().all():
        place = (~tensor.isfinite()).nonzero()[0].tolist()
        raise DataError(f"{name}{place or ''} is {tensor[tuple(place)].item()}. Every entry must be finite.")
    return tensor


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    with suppress(TypeError):
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    raise SPOpInfError(f"{name} is {reprlib.repr(value)}. It must be a whole number, at least {least}.")


def as_positive(value: Any, name: str) -> float:
    """Return a finite number above zero."""
    try:
        if isinstance(value, np.complexfloating | np.timedelta64 | np.datetime64):
            raise TypeError  # float() would drop the imaginary part or the unit
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise SPOpInfError(f"{name} must be one positive number, not {type(value).__name__}.") from None
    if not 0 < number < math.inf:
        raise DataError(f"{name} is {number}. It must be positive and finite.")
    return number


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise SPOpInfError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, choices))}.")


def check_flag(value: Any, name: str) -> None:
    """Raise unless `value` is true or false. A word such as "no", or a threshold, would count as true."""
    if isinstance(value, str) or getattr(value, "ndim", 0) > 0 or value not in (False, True):
        raise SPOpInfError(f"{name} is {value!r}. Pass True or False.")


def until_first_false(mask: Tensor) -> Tensor:
    """Return a mask that is false from its first false entry on, along the first axis. Old MPS lacks `cummin`."""
    return (~mask).cumsum(0, dtype=torch.int32) == 0


def _from_array(value: Any, name: str) -> Tensor:
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        if len({item.shape for item in value}) > 1:
            raise DataError(f"The entries of {name} differ in shape. Give them all one shape.")
        return torch.stack(list(value))
    try:
        if isinstance(value, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in value):
            value = np.ma.stack(value)  # np.asarray would drop the masks
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)  # SciPy's sparse matrices
        if array.dtype.kind in "OSU" and hasattr(value, "to_numpy"):  # a data frame with nullable columns
            array = value.to_numpy(dtype=np.float64, na_value=np.nan)
        if array.dtype.kind == "O" and value is not None and any(item is None for item in array.flat):
            raise DataError(f"{name} holds None. Write NaN for a value that is missing.")
        if array.dtype.kind not in "fiubc" or value is None:
            raise TypeError(f"its entries are of type {array.dtype}")
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} is not a rectangular array of numbers ({error}). Pass its numeric part.") from None
    shareable = array.dtype.isnative and all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if array.dtype.kind != "c" and (array.dtype.kind in "ub" or array.itemsize > 8 or not shareable):
        array = np.array(array, dtype=np.float64, order="C")
    with warnings.catch_warnings():  # read-only memory maps are fine: nothing here writes to its input
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
