"""Pointers, an exponential, and blocks of a matrix product for numba, each in float32 and in float64.

The kernels allocate nothing and index through pointers, which spares them numba's reference counts and its checks for
negative indices. On a small model those would cost more than the arithmetic.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from torch_spopinf.integration.compiled.simd import intrinsic

VECTOR_BITS = 512  # LLVM splits a vector into as many as the CPU needs
# The features that numba compiles for, which need not be the host's. They are in the key of its cache, so a kernel from
# another machine always has the blocks that its caller lays out here.
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[-1].split(",")
ROOMY = "+avx512f" in _FEATURES  # whether 32 vectors fit in the registers, or only 8
TALL, WIDE = (10, 4) if ROOMY else (6, 1)  # the rows of a block of one vector, and the vectors of one of four rows
CHAINS = 4  # the inner length of every product is a multiple of this

Pointer = Any  # to float32 or float64


@intrinsic
def at(typing: Any, values: Any, offset: Any) -> Any:
    """Return a pointer to entry `offset` of a contiguous array, or that far beyond a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = arguments[0]
        if isinstance(values, types.Array):
            first = context.make_array(values)(context, builder, first).data
        return builder.gep(first, [arguments[1]])

    return types.CPointer(values.dtype)(values, types.intp), generate


@intrinsic
def vector_width(typing: Any, pointer: Any) -> Any:
    """Return how many of the numbers at a pointer make one vector."""
    width = VECTOR_BITS // pointer.dtype.bitwidth
    return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def like(typing: Any, number: Any, constant: Any) -> Any:
    """Return a constant in the precision of a number, which it would otherwise widen to float64."""
    return number(number, constant), lambda context, builder, _, given: context.cast(
        builder, given[1], constant, number
    )


@intrinsic
def exponential(typing: Any, number: Any) -> Any:
    """Return ``exp(x)`` to the precision of ``x``, held to the finite range. A loop of these vectorises."""
    return number(number), lambda context, builder, _, arguments: _exponential(builder, arguments[0], number.bitwidth)


@intrinsic
def sigmoid(typing: Any, number: Any) -> Any:
    """Return ``1 / (1 + exp(-x))`` likewise."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = arguments[0].type(1.0)
        return builder.fdiv(one, builder.fadd(one, _exponential(builder, builder.fneg(arguments[0]), number.bitwidth)))

    return number(number), generate


def _exponential(builder: Any, x: Any, bits: int) -> Any:
    """Return ``2^n exp(rest)`` with ``x = n log 2 + rest``, the second factor by its Taylor series."""
    digits, bias, degree = (23, 127, 6) if bits == 32 else (52, 1023, 12)
    real, whole, largest = x.type, ir.IntType(bits), (bias - 2) * math.log(2)
    x = builder.select(builder.fcmp_ordered(">", x, real(largest)), real(largest), x)
    x = builder.select(builder.fcmp_ordered("<", x, real(-largest)), real(-largest), x)
    rounder = real(1.5 * 2**digits)  # adding it rounds to a whole number, which then sits in the lowest bits
    shifted = _multiply_add(builder, x, real(1 / math.log(2)), rounder)
    rest = _multiply_add(builder, builder.fsub(shifted, rounder), real(-math.log(2)), x)
    series = real(1 / math.factorial(degree))
    for power in reversed(range(degree)):
        series = _multiply_add(builder, series, rest, real(1 / math.factorial(power)))
    exponent = builder.shl(builder.add(builder.bitcast(shifted, whole), whole(bias)), whole(digits))
    return builder.fmul(series, builder.bitcast(exponent, real))


def product_block(rows: int, vectors: int, chains: int = 1, adding: bool = False) -> Any:
    """Return a function that writes ``bias + left @ right`` for a block of `rows` by `vectors`, held in registers.

    An addition takes several cycles, so a block needs four sums or more under way. A small one splits each in `chains`.
    Entry ``[i, k]`` of `left` is at ``i * pitch + k * stride``. If `adding`, `bias` is a whole block like `out`.
    """

    @intrinsic
    def block(
        typing: Any, left: Any, pitch: Any, stride: Any, count: Any, right: Any, columns: Any, bias: Any, out: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _emit_block(builder, context.get_value_type(out.dtype), out.dtype.bitwidth, *arguments)
            return context.get_dummy_value()

        return types.none(left, types.intp, types.intp, types.intp, right, types.intp, bias, out), generate

    def _emit_block(builder: Any, real: Any, bits: int, *arguments: Any) -> None:
        left, pitch, stride, count, right, columns, bias, out = arguments
        width, index = VECTOR_BITS // bits, count.type
        vector = ir.VectorType(real, width)

        def address(first: Any, row: Any, length: Any, number: int) -> Any:
            offset = builder.add(builder.mul(row, length), index(number * width))
            return builder.bitcast(builder.gep(first, [offset]), vector.as_pointer())

        def load(*place: Any) -> Any:
            return builder.load(address(*place), align=bits // 8, typ=vector)

        places = [(chain, row, number) for chain in range(chains) for row in range(rows) for number in range(vectors)]
        sums = {
            (chain, row, number): cgutils.alloca_once_value(
                builder, vector(None) if chain else load(bias, index(row * adding), columns, number)
            )
            for chain, row, number in places
        }
        with cgutils.for_range_slice(builder, index(0), count, index(chains)) as (first, _):
            for chain, row, number in places:
                k = builder.add(first, index(chain))
                place = builder.add(builder.mul(index(row), pitch), builder.mul(k, stride))
                factor = builder.load(builder.gep(left, [place]))
                total = sums[chain, row, number]
                term = _spread(builder, factor, vector), load(right, k, columns, number)
                builder.store(_multiply_add(builder, *term, builder.load(total)), total)
        for _, row, number in places[: rows * vectors]:
            total = builder.load(sums[0, row, number])
            for chain in range(1, chains):
                total = builder.fadd(total, builder.load(sums[chain, row, number]))
            builder.store(total, address(out, index(row), columns, number), align=bits // 8)

    return block


def _spread(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)([0] * vector.count))


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), addend, flags=["contract"])
