"""Matrix products for the kernels.

A kernel works on a *tile* of `lanes` members, 1 or 8, with component ``i`` of a member at ``[i * lanes + lane]``.
Vector instructions run across the rows of a matrix for a single member, and across the members for a tile of eight.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_spopinf.integration.compiled.blocks import CHAINS, ROOMY, WIDE, Pointer, at, product_block, vector_width
from torch_spopinf.integration.compiled.simd import LANES, aligned, inlined, piece

LAYOUTS = 32  # of models, which are kept: working one out takes as long as a short run

_six_rows, _four_rows = product_block(6, 1), product_block(4, 1)  # six fill the registers of AVX2
_four_vectors, _one_vector = product_block(1, 4), product_block(1, 1, CHAINS)
_ten_rows, _eight_rows, _four_wide_rows = product_block(10, 1), product_block(8, 1), product_block(4, WIDE)  # AVX-512
_add_rows, _add_wide_rows = (product_block(CHAINS, vectors, adding=True) for vectors in (1, WIDE))


class Matrix(NamedTuple):
    """A float64 matrix laid out for `transform`, and padded with zeros to `rows` by `columns`."""

    entries: ndarray
    rows: int
    columns: int
    zeros: ndarray

    @classmethod
    def of(cls, matrix: ndarray, lanes: int) -> "Matrix":
        rows = rounded_up(len(matrix), LANES) if lanes == 1 else max(rounded_up(len(matrix), 2), 4)
        columns = rounded_up(matrix.shape[1], CHAINS)
        entries = aligned(rows * columns)
        laid_out = entries.reshape(columns, rows).T if lanes == 1 else entries.reshape(rows, columns)
        laid_out[: len(matrix), : matrix.shape[1]] = matrix
        return cls(entries, rows, columns, np.zeros(max(rows, LANES)))


NO_MATRIX = Matrix(np.zeros(0), 0, 0, np.zeros(0))


def rounded_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def as_array(tensor: Tensor) -> ndarray:
    """Return a tensor's values in float64."""
    return tensor.numpy(force=True).astype(np.float64, copy=False)


def packed(values: ndarray, dtype: Any = None) -> ndarray:
    """Return a contiguous copy that starts on a cache line."""
    copy = aligned(values.size, dtype or values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


def scratch(buffers: int, components: int, lanes: int, dtype: Any = np.float64) -> ndarray:
    """Return zeroed buffers, each with room for so many components of a tile and for a matrix's padding."""
    length = rounded_up((components + LANES) * lanes, 2 * LANES)
    return aligned(buffers * length, dtype).reshape(buffers, length)


@inlined
def buffer(work: ndarray, number: int) -> Pointer:
    return at(work, number * work.shape[1])


@inlined
def copy(source: Pointer, count: int, out: Pointer) -> None:
    for n in range(count):
        out[n] = source[n]


@inlined
def add(source: Pointer, count: int, out: Pointer) -> None:
    for n in range(count):
        out[n] += source[n]


@inlined
def transform(matrix: Matrix, lanes: int, values: Pointer, out: Pointer) -> None:
    """Write the matrix times a tile's `values` to `out`."""
    entries, zeros = at(matrix.entries, 0), at(matrix.zeros, 0)
    if lanes == 1:
        multiply(values, 0, 1, matrix.columns, entries, matrix.rows, zeros, out)
    else:
        multiply(entries, matrix.columns, matrix.rows, matrix.columns, values, LANES, zeros, out)


@piece
def multiply(
    left: Pointer, pitch: int, rows: int, count: int, right: Pointer, columns: int, bias: Pointer, out: Pointer
) -> None:
    """Write ``bias + left @ right``, of shapes ``(columns,)``, ``(rows, count)`` and ``(count, columns)``.

    The rows of `left` are `pitch` apart, and `columns` is a whole number of vectors.
    """
    row, width = 0, vector_width(out)
    while row < rows:
        height, column = _height(rows - row, columns >= WIDE * width), 0
        while column < columns:
            factors, block = at(left, row * pitch), at(out, row * columns + column)
            arguments = (factors, pitch, 1, count, at(right, column), columns, at(bias, column), block)
            vectors = (columns - column) // width
            if height == 1 and vectors >= 4:
                _four_vectors(*arguments)
                column += 3 * width
            elif height == 1:
                _one_vector(*arguments)
            elif ROOMY and height == 4 and vectors >= WIDE:
                _four_wide_rows(*arguments)
                column += (WIDE - 1) * width
            elif ROOMY and height == 10:
                _ten_rows(*arguments)
            elif ROOMY and height == 8:
                _eight_rows(*arguments)
            elif height == 6:
                _six_rows(*arguments)
            else:
                _four_rows(*arguments)
            column += width
        row += height


@inlined
def _height(rows: int, broad: bool) -> int:
    """Return that of the next block: the tallest that leaves no single rows, nor two thin blocks for one tall."""
    if rows < 4:
        return 1
    if ROOMY and broad:
        return 6 if rows == 6 else 4
    if ROOMY and rows >= 8 and rows != 12:  # 12 = 6 + 6, 14 = 8 + 6 and 16 = 8 + 8
        return 8 if rows in (8, 9, 14, 16) else 10
    return 4 if rows in (4, 5, 8) else 6


@piece
def add_product(
    left: Pointer, pitch: int, stride: int, rows: int, count: int, right: Pointer, columns: int, out: Pointer
) -> None:
    """Add ``left @ right`` to `out`, whose `rows` are padded to `CHAINS`. The columns of `left` are `stride` apart."""
    width = vector_width(out)
    for row in range(0, rows, CHAINS):
        column = 0
        while column < columns:
            block = at(out, row * columns + column)
            arguments = (at(left, row * pitch), pitch, stride, count, at(right, column), columns, block, block)
            if ROOMY and columns - column >= WIDE * width:
                _add_wide_rows(*arguments)
                column += WIDE * width
            else:
                _add_rows(*arguments)
                column += width
