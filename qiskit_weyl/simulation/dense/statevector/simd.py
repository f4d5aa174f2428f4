"""Arithmetic on a *line*: four amplitudes, as their real parts and then their imaginary parts.

A line fills one cache line. The compiler does not vectorise an update in place at several strides
by itself, so these operations are written as vector code.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from qiskit_weyl.simulation.runtime.jit import intrinsic

#: The amplitudes in a line, and the bits that number them.
LANES, LANE_BITS = 4, 2

_PART = ir.VectorType(ir.DoubleType(), LANES)
_PARTS = ir.LiteralStructType([_PART, _PART])


class _LineType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="qiskit_weyl.Line")


_LINE = _LineType()
register_model(_LineType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PARTS))


@intrinsic
def load(context: Any, numbers: Any, line: Any) -> Any:
    """Return a line of a contiguous array of floats."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places(target, builder, signature, arguments)
        return _joined(builder, *(builder.load(place, align=8) for place in places))

    return _LINE(numbers, types.int64), generate


@intrinsic
def store(context: Any, numbers: Any, line: Any, value: Any) -> Any:
    """Overwrite a line of a contiguous array of floats."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = _places(target, builder, signature, arguments)
        for part, place in zip(_parts(builder, arguments[2]), places, strict=True):
            builder.store(part, place, align=8)

    return types.void(numbers, types.int64, _LINE), generate


@intrinsic
def broadcast(context: Any, number: Any) -> Any:
    """Return the line that has one complex number in every lane."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = ir.VectorType(ir.IntType(32), LANES)([0] * LANES)
        firsts = [
            builder.insert_element(_PART(None), part, ir.IntType(32)(0))
            for part in _parts(builder, arguments[0])
        ]
        return _joined(builder, *(builder.shuffle_vector(one, one, zeros) for one in firsts))

    return _LINE(types.complex128), generate


@intrinsic
def conjugate(context: Any, value: Any) -> Any:
    """Return the complex conjugate of a line."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = _parts(builder, arguments[0])
        return _joined(builder, real, builder.fneg(imaginary))

    return _LINE(_LINE), generate


@intrinsic
def add_product(context: Any, total: Any, left: Any, right: Any) -> Any:
    """Return total + left · right, lane by lane."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (real, imaginary), (a, b), (c, d) = (_parts(builder, line) for line in arguments)

        def add(start: Any, first: Any, second: Any) -> Any:
            product = builder.fmul(first, second, flags=["contract"])
            return builder.fadd(start, product, flags=["contract"])

        real = add(add(real, a, c), builder.fneg(b), d)
        return _joined(builder, real, add(add(imaginary, a, d), b, c))

    return _LINE(_LINE, _LINE, _LINE), generate


@intrinsic
def prefetch(context: Any, vector: Any, index: Any) -> Any:
    """Ask for an entry of a contiguous array to be brought into the cache."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = target.make_array(signature.args[0])(target, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The flags ask for reading, into every level of the cache, and as data.
        builder.call(function, [address, flag(0), flag(3), flag(1)])

    return types.void(vector, types.int64), generate


def _places(target: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return pointers to both parts of the line that the first two arguments name."""
    data = target.make_array(signature.args[0])(target, builder, arguments[0]).data
    start = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(2 * LANES))])
    start = builder.bitcast(start, _PART.as_pointer())
    return [start, builder.gep(start, [ir.IntType(64)(1)])]


def _parts(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, index) for index in range(2)]


def _joined(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PARTS(None), real, 0), imaginary, 1)
