"""Vectors of eight doubles for numba.

LLVM's vectoriser will not hold a block of sums in registers across a loop, which is what a small matrix product needs.
These few operations say it outright, and LLVM lowers them to whatever vector width the CPU has.
"""

import ctypes
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from torch_spopinf.integration.compiled.caching import cached

intrinsic: Any = extending.intrinsic  # it drops each function's first argument, which its type hints do not know

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_BARE: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}  # no allocation, no checks
_INNER: dict[str, Any] = {**_BARE, "no_cpython_wrapper": True}
piece: Any = numba.njit(**_INNER)  # a part of a kernel
inlined: Any = numba.njit(forceinline=True, **_INNER)  # one not worth a call


def compiled(function: Callable[..., None], **options: Any) -> Any:
    """Compile a kernel that releases the interpreter's lock, and keep it on disk."""
    # numba notices a change only in the kernel's own file, so the name under which it is cached covers the others.
    function.__qualname__ += f"_{_digest()}"
    return cached(function, nogil=True, **options)


def kernel(function: Callable[..., None]) -> Any:
    """The same for a kernel that allocates nothing."""
    return compiled(function, **_BARE)


def aligned(size: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    array = np.zeros(size + 2 * LANES, dtype)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(array.data)) % (8 * LANES) // array.itemsize
    return array[skip : skip + size]


@cache
def _digest() -> str:
    here = Path(__file__)
    sources = sorted([*here.parent.glob("*.py"), *(here.parents[2] / "structure").glob("*.py")])
    return f"{zlib.crc32(b''.join(source.read_bytes() for source in sources)):08x}"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = arguments[0]
    if isinstance(signature.args[0], types.Array):
        data = context.make_array(signature.args[0])(context, builder, data).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return the eight entries of a contiguous array, or at a pointer, from `offset` on."""
    return _vector(array, types.intp), lambda *call: call[1].load(_address(*call), align=8, typ=_VECTOR)


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector into a contiguous array from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _vector), generate


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))

    return _vector(types.float64), generate


@intrinsic
def multiply(typing: Any, left: Any, right: Any) -> Any:
    """Return ``left * right``."""
    return _vector(_vector, _vector), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], LANES
        while width := width // 2:
            lanes = (ir.VectorType(ir.IntType(32), width)(list(range(first, first + width))) for first in (0, width))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in lanes))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(_vector), generate


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64"), arguments
        )

    return _vector(_vector, _vector, _vector), generate
