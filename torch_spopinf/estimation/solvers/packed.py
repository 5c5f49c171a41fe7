"""Products of a few rows with one large float32 matrix on the CPU, in numba.

Conjugate gradients multiply by the same matrix hundreds of times. A library's product copies it into panels at every
call, which with so few rows takes nearly as long as the arithmetic. Here it is laid out once.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf.integration.compiled.algebra import copy
from torch_spopinf.integration.compiled.blocks import TALL, VECTOR_BITS, at, product_block
from torch_spopinf.integration.compiled.simd import compiled, intrinsic
from torch_spopinf.integration.compiled.threads import share

ROWS, COLUMNS = TALL, VECTOR_BITS // 32  # of a tile, whose columns are one cache line
DEPTH = 384  # the most terms of a sum at a time: a tile's rows and columns then share the first-level cache
PANELS = 16  # of `COLUMNS` each in one job, whose sums stay in the second-level cache

_tile = product_block(ROWS, 1)


class PackedMatrix:
    """A float32 matrix ``(p, q)`` for use as ``rows @ matrix``, held in the order in which the kernel reads it."""

    def __init__(self, matrix: Tensor) -> None:
        self.width, self.blocks = matrix.shape[1], -(-len(matrix) // DEPTH)
        self.depth = -(-len(matrix) // self.blocks)
        self.parts = [self._packed(columns) for columns in matrix.split(PANELS * COLUMNS, dim=1)]

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the product of rows ``(n, p)`` with the matrix, ``(n, q)``."""
        left = pad(rows, (0, self.blocks * self.depth - rows.shape[1], 0, -len(rows) % ROWS)).contiguous().numpy()
        sums = rows.new_empty(len(left), len(self.parts) * PANELS * COLUMNS)
        jobs = [partial(_multiply, left, part, n * PANELS * COLUMNS, sums.numpy()) for n, part in enumerate(self.parts)]
        share(torch.get_num_threads(), jobs)
        return sums[: len(rows), : self.width]

    def _packed(self, columns: Tensor) -> ndarray:
        """Return some columns as ``(blocks, panels, depth, COLUMNS)``."""
        whole = pad(columns, (0, -columns.shape[1] % COLUMNS, 0, self.blocks * self.depth - len(columns)))
        return whole.reshape(self.blocks, self.depth, -1, COLUMNS).transpose(1, 2).contiguous().numpy()


@intrinsic
def _prefetch(typing: Any, pointer: Any) -> Any:
    """Ask for the cache line at a pointer, which need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, address = ir.IntType(32), builder.bitcast(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        reading, second_level, data = number(0), number(2), number(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, reading, second_level, data])
        return context.get_dummy_value()

    return types.none(pointer), generate


@compiled
def _multiply(left: ndarray, right: ndarray, offset: int, sums: ndarray) -> None:
    """Write `left` times the packed columns `right` to the columns of `sums` from `offset` on.

    Each panel comes from main memory, so every tile asks for its share of the next one.
    """
    (blocks, panels, depth, _), (height, pitch) = right.shape, left.shape
    tile, zeros, lines = np.empty(ROWS * COLUMNS, np.float32), np.zeros(COLUMNS, np.float32), depth * ROWS // height + 1
    totals = np.zeros((panels, height, COLUMNS), np.float32)
    for block in range(blocks):
        for panel in range(panels):
            columns = at(right, (block * panels + panel) * depth * COLUMNS)
            for first in range(0, height, ROWS):
                for line in range(lines):
                    _prefetch(at(columns, (depth + first // ROWS * lines + line) * COLUMNS))
                factors = at(left, first * pitch + block * depth)
                _tile(factors, pitch, 1, depth, columns, COLUMNS, at(zeros, 0), at(tile, 0))
                out = at(totals, (panel * height + first) * COLUMNS)
                for n in range(ROWS * COLUMNS):
                    out[n] += tile[n]
    for row in range(height):
        for panel in range(panels):
            copy(at(totals, (panel * height + row) * COLUMNS), COLUMNS, at(sums[row], offset + panel * COLUMNS))
