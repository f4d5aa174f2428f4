"""The bit plane, with one bit for each path of a batch, as a value that kernels compute with.

A plane is one LLVM vector, so an expression of planes stays in the processor's vector registers,
whatever their width, and has no loop to compile. The operators ``& | ^ + ~ << >>`` act on each of
its unsigned 64-bit words. In memory, a plane is a row of a C-contiguous array.

Bit b of word w belongs to the path ``b * WORDS + w``, so that one test of a vector of words gives
the mask for a vector of neighbouring weights.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from qiskit_weyl.simulation.runtime.jit import intrinsic, subroutine
from qiskit_weyl.simulation.runtime.vectors import load_and_store, repeated

WORD_BITS = 5
WORDS = 1 << WORD_BITS
#: The number of paths in a plane. Their weights and some fifty wires fit in the first-level cache.
LANES = 64 * WORDS

#: A plane, in annotations.
Plane = Any
#: For a subroutine that runs at every step: passing its planes and arrays would cost more than it.
inlined = partial(subroutine, forceinline=True)

_WORD = ir.IntType(64)
# Weights are added this many at a time, which leaves enough registers for sixteen choices.
_PART = 8
_VECTOR, _REALS = ir.VectorType(_WORD, WORDS), ir.VectorType(ir.DoubleType(), _PART)


class _PlaneType(types.Type):
    def __init__(self) -> None:
        super().__init__("qiskit_weyl.plane")


@register_model(_PlaneType)
class _PlaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_PLANE = _PlaneType()


def _define(function: Callable, operands: tuple, generate: Callable) -> None:
    """Let kernels apply an operator to planes. ``generate`` takes a builder and the operands."""

    def unary(a: Any) -> Any:
        return _PLANE if (a,) == operands else None

    def binary(a: Any, b: Any) -> Any:
        return _PLANE if (a, b) == operands else None

    type_callable(function)(lambda _: unary if len(operands) == 1 else binary)
    lower_builtin(function, *operands)(lambda _, builder, __, values: generate(builder, *values))


def _repeat(builder: Any, scalar: Any, count: int = WORDS) -> Any:
    return repeated(builder, scalar, count)


for _name in ("and_", "or_", "xor", "add"):
    for _function in (getattr(operator, _name), getattr(operator, "i" + _name.strip("_"))):
        _define(_function, (_PLANE, _PLANE), getattr(ir.IRBuilder, _name))
_define(operator.invert, (_PLANE,), ir.IRBuilder.not_)
_define(operator.lshift, (_PLANE, types.uint64), lambda b, v, n: b.shl(v, _repeat(b, n)))
_define(operator.rshift, (_PLANE, types.uint64), lambda b, v, n: b.lshr(v, _repeat(b, n)))


def _data(target: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return target.make_array(array_type)(target, builder, array).data


load, store = load_and_store(_PLANE, _VECTOR)


@intrinsic
def filled(context: Any, bit: Any) -> Any:
    """Return the plane in which every path has the same bit."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, builder.sext(arguments[0], _WORD))

    return _PLANE(types.boolean), generate


@intrinsic
def any_set(context: Any, plane: Any) -> Any:
    """Return whether any path has its bit set."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_WORD, [_VECTOR]), f"llvm.vector.reduce.or.v{WORDS}i64"
        union = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
        return builder.icmp_unsigned("!=", union, _WORD(0))

    return types.boolean(_PLANE), generate


def _choose(options: Sequence, selectors: Sequence, select: Callable) -> Any:
    """Return the option whose index has the selectors as its bits, the lowest first."""
    if not selectors:
        return options[0]
    halves = options[: len(options) // 2], options[len(options) // 2 :]
    if_clear, if_set = (_choose(half, selectors[:-1], select) for half in halves)
    return select(selectors[-1], if_set, if_clear)


@intrinsic
def look_up(context: Any, truth: Any, planes: Any) -> Any:
    """Return bit r of ``truth`` for each path, where r has the path's bits in a tuple of planes."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def select(mask: Any, if_set: Any, if_clear: Any) -> Any:
            return builder.xor(if_clear, builder.and_(mask, builder.xor(if_clear, if_set)))

        tops = [builder.shl(arguments[0], _WORD(63 - row)) for row in range(2 ** len(planes))]
        options = [_repeat(builder, builder.ashr(top, _WORD(63))) for top in tops]
        return _choose(options, cgutils.unpack_tuple(builder, arguments[1]), select)

    return _PLANE(types.int64, planes), generate


@intrinsic
def add_selected(context: Any, numbers: Any, planes: Any, choices: Any) -> Any:
    """Add ``choices[r]`` to each path's number, where r has the path's bits in a tuple of planes.

    ``choices`` is a tuple or a contiguous array.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if isinstance(choices, types.Array):
            data = _data(target, builder, choices, arguments[2])
            scalars = [builder.load(builder.gep(data, [_WORD(r)])) for r in range(2 ** len(planes))]
        else:
            scalars = cgutils.unpack_tuple(builder, arguments[2])
        options = [_repeat(builder, scalar, _PART) for scalar in scalars]
        copies = [
            cgutils.alloca_once_value(builder, plane)
            for plane in cgutils.unpack_tuple(builder, arguments[1])
        ]
        start = _data(target, builder, numbers, arguments[0])
        with cgutils.for_range(builder, _WORD(WORDS // _PART)) as part:
            words = [_load_part(builder, copy, _WORD(0), part.index) for copy in copies]
            with cgutils.for_range(builder, _WORD(64)) as bit:
                masks = [_has_bit(builder, some, bit.index) for some in words]
                place = _part(builder, start, _REALS, bit.index, part.index)
                amounts = _choose(options, masks, builder.select)
                builder.store(builder.fadd(builder.load(place, align=8), amounts), place, align=8)

    return types.void(numbers, planes, choices), generate


@intrinsic
def add_masked(context: Any, numbers: Any, planes: Any, amounts: Any, count: Any) -> Any:
    """Add ``amounts[k]`` to the numbers of the paths *not* in row k of ``planes``, for k < count.

    Eight vectors of numbers stay in registers while all the rows go by. The rows say who is left
    out, since LLVM makes a masked addition only of a test for zero.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pairs = zip(signature.args[:3], arguments[:3], strict=True)
        start, rows, terms = (_data(target, builder, *pair) for pair in pairs)
        sums = [cgutils.alloca_once(builder, _REALS) for _ in range(8)]
        with cgutils.loop_nest(builder, [_WORD(WORDS // _PART), _WORD(8)], _WORD) as (part, byte):
            bits = [builder.add(builder.mul(byte, _WORD(8)), _WORD(k)) for k in range(8)]
            places = [_part(builder, start, _REALS, bit, part) for bit in bits]
            for total, place in zip(sums, places, strict=True):
                builder.store(builder.load(place, align=8), total)
            with cgutils.for_range(builder, arguments[3]) as row:
                words = _load_part(builder, rows, row.index, part)
                amount = _repeat(builder, builder.load(builder.gep(terms, [row.index])), _PART)
                for total, bit in zip(sums, bits, strict=True):
                    old, mask = builder.load(total), builder.not_(_has_bit(builder, words, bit))
                    builder.store(builder.select(mask, builder.fadd(old, amount), old), total)
            for total, place in zip(sums, places, strict=True):
                builder.store(builder.load(total), place, align=8)

    return types.void(numbers, planes, amounts, types.int64), generate


def _part(builder: Any, data: Any, vector: Any, row: Any, part: Any) -> Any:
    """Return a pointer to some neighbouring items, in rows of ``WORDS``."""
    index = builder.add(builder.mul(row, _WORD(WORDS // _PART)), part)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


def _load_part(builder: Any, data: Any, row: Any, part: Any) -> Any:
    return builder.load(_part(builder, data, ir.VectorType(_WORD, _PART), row, part), align=8)


def _has_bit(builder: Any, words: Any, bit: Any) -> Any:
    probe = _repeat(builder, builder.shl(_WORD(1), bit), _PART)
    return builder.icmp_unsigned("!=", builder.and_(words, probe), words.type(None))
