"""Arithmetic on a *line* of sixteen real numbers, its *lanes*.

The compiler does not vectorise an update in place at several strides by itself, so these
operations are written as vector code. It splits them to fit the processor's registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.arrays import aligned
from qiskit_weyl.simulation.runtime.jit import intrinsic
from qiskit_weyl.simulation.runtime.vectors import load_and_store, pointer, repeated

#: The numbers in a line, and the wires whose letters they can stand for.
LANES, LANE_WIRES = 16, 2

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_CHOICES = ir.VectorType(ir.IntType(32), LANES)


class _RealLineType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="qiskit_weyl.RealLine")


_LINE = _RealLineType()
register_model(_RealLineType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def empty_lines(count: int) -> NDArray[np.float64]:
    """Return room for some lines, which begins where a cache line does."""
    return aligned((LANES * count,), np.float64)


@intrinsic
def has_wide_registers(context: Any) -> Any:
    """Return whether the processor's registers hold well over four lines, as with AVX-512."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        features = target.codegen().magic_tuple()[2]
        return target.get_constant(types.boolean, "+avx512f" in features)

    return types.boolean(), generate


load, store = load_and_store(_LINE, _VECTOR)


@intrinsic
def broadcast(context: Any, number: Any) -> Any:
    """Return the line that has one number in every lane."""
    return _LINE(types.float64), lambda _, builder, signature, given: _spread(builder, given[0])


@intrinsic
def times(context: Any, left: Any, right: Any) -> Any:
    """Return left · right, lane by lane."""
    return _LINE(_LINE, _LINE), lambda _, builder, signature, lines: builder.fmul(*lines)


@intrinsic
def add_product(context: Any, total: Any, left: Any, right: Any) -> Any:
    """Return total + left · right, lane by lane."""

    def generate(target: Any, builder: Any, signature: Any, lines: Any) -> Any:
        product = builder.fmul(*lines[1:], flags=["contract"])
        return builder.fadd(lines[0], product, flags=["contract"])

    return _LINE(_LINE, _LINE, _LINE), generate


@intrinsic
def rounded(context: Any, value: Any, least: Any) -> Any:
    """Return a line with zero in the lanes whose modulus is below ``least``."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        line, bound = arguments[0], _spread(builder, arguments[1])
        below = (builder.fcmp_ordered("<", side, bound) for side in (line, builder.fneg(line)))
        return builder.select(builder.and_(*below), _VECTOR(None), line)

    return _LINE(_LINE, types.float64), generate


@intrinsic
def is_zero(context: Any, value: Any) -> Any:
    """Return whether every lane is zero."""

    def generate(target: Any, builder: Any, signature: Any, lines: Any) -> Any:
        flags = builder.fcmp_unordered("!=", lines[0], _VECTOR(None))
        word = builder.bitcast(flags, ir.IntType(LANES))
        return builder.icmp_unsigned("==", word, word.type(0))

    return types.boolean(_LINE), generate


@intrinsic
def transpose(context: Any, numbers: Any, line: Any, stride: Any, digit: Any) -> Any:
    """Exchange the number of four lines, ``stride`` apart, with a base-4 digit of the lane's."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = [pointer(_VECTOR, target, builder, signature, arguments)]
        places += [builder.gep(places[0], [_times(builder, arguments[2], k)]) for k in (1, 2, 3)]
        is_low = builder.icmp_signed("==", arguments[3], arguments[3].type(0))
        with builder.if_else(is_low) as branches:
            for branch, unit in zip(branches, (1, 4), strict=True):
                with branch:
                    lines = [builder.load(place, align=8) for place in places]
                    for k, bit in ((0, 1), (2, 1), (0, 2), (1, 2)):
                        pair = lines[k], lines[k + bit]
                        lines[k], lines[k + bit] = _exchange_bit(builder, pair, unit * bit)
                    for place, value in zip(places, lines, strict=True):
                        builder.store(value, place, align=8)

    return types.void(numbers, types.int64, types.int64, types.int64), generate


def _exchange_bit(builder: Any, pair: tuple[Any, Any], bit: int) -> list[Any]:
    """Exchange the number of two lines with a bit of the lane's."""
    lanes = np.arange(LANES)
    first = np.where(lanes & bit, LANES + lanes - bit, lanes)
    return [builder.shuffle_vector(*pair, _CHOICES((first + k).tolist())) for k in (0, bit)]


def _times(builder: Any, number: Any, factor: int) -> Any:
    return builder.mul(number, number.type(factor))


def _spread(builder: Any, number: Any) -> Any:
    return repeated(builder, number, LANES)
