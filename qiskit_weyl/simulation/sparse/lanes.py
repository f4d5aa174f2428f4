"""The two passes over all strings of a block, written as vector code for eight at a time.

The compiler finds neither a lookup in a register nor a list without branches by itself. The code
runs on any processor. It reads and writes up to the next multiple of :data:`LANES`.

Both are for a table on one or two sites. Its ``place`` is a tuple of the block's two rows that hold
the sites, the shifts to their letters, and the number of the table's last row. A lone site is given
twice.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from qiskit_weyl.simulation.runtime.jit import intrinsic

LANES = 8

_WORD, _INDEX = ir.IntType(64), ir.IntType(32)
_WORDS, _FLOATS = ir.VectorType(_WORD, LANES), ir.VectorType(ir.DoubleType(), LANES)
_INDICES = ir.VectorType(_INDEX, LANES)
# For each byte, the positions of its set bits come first.
_POSITIONS = np.argsort(~np.arange(256)[:, None] >> np.arange(LANES) & 1, kind="stable")


@intrinsic
def permute_rows(
    context: Any, place: Any, count: Any, flips: Any, coefficients: Any, factors: Any
) -> Any:
    """Move each string to another row of a table, and multiply it by a factor.

    ``flips`` has four bits for each row, and ``factors`` has room for 16 numbers. Returns the OR of
    each site's new words.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _VectorCode(target, builder, signature, arguments)
        scaled, table = code.data(3), code.data(4)
        used = [cgutils.alloca_once_value(builder, _WORDS(None)) for _ in range(2)]
        all_flips = code.broadcast(arguments[2])
        with cgutils.for_range_slice(builder, _WORD(0), arguments[1], _WORD(LANES)) as (start, _):
            rows = code.rows(start)
            flip = builder.lshr(all_flips, builder.shl(rows, _all(2)))
            for site, (data, shift) in enumerate(code.sites):
                letter = builder.and_(builder.lshr(flip, _all(2 * site)), _all(3))
                new = builder.xor(code.load(data, start, _WORDS), builder.shl(letter, shift))
                code.store(data, start, new)
                builder.store(builder.or_(builder.load(used[site]), new), used[site])
            factor = code.factors(table, rows)
            code.store(scaled, start, builder.fmul(code.load(scaled, start, _FLOATS), factor))
        found = [code.call("llvm.vector.reduce.or.v8i64", builder.load(each)) for each in used]
        return target.make_tuple(builder, signature.return_type, found)

    pair = types.UniTuple(types.int64, 2)
    return pair(place, types.int64, types.int64, coefficients, factors), generate


@intrinsic
def list_rows(context: Any, place: Any, count: Any, wanted: Any, strings: Any, rows: Any) -> Any:
    """List the strings whose row has its bit set in ``wanted``, and their rows. Count them."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _VectorCode(target, builder, signature, arguments)
        byte = ir.IntType(8)
        array = types.Array(types.uint8, 2, "C", readonly=True)
        constant = target.make_constant_array(builder, array, _POSITIONS.astype(np.uint8))
        positions = target.make_array(array)(target, builder, constant).data
        length = cgutils.alloca_once_value(builder, _WORD(0))
        end, truth = code.broadcast(arguments[1]), code.broadcast(arguments[2])
        with cgutils.for_range_slice(builder, _WORD(0), arguments[1], _WORD(LANES)) as (start, _):
            first, before = code.broadcast(start), builder.load(length)
            exists = builder.icmp_signed("<", builder.add(first, _WORDS(list(range(LANES)))), end)
            own = code.rows(start)
            chosen = builder.trunc(builder.lshr(truth, own), exists.type)
            bits = builder.zext(builder.bitcast(builder.and_(chosen, exists), byte), _WORD)
            lanes = code.load(positions, builder.mul(bits, _WORD(8)), ir.VectorType(byte, LANES))
            lanes, offset = builder.zext(lanes, _INDICES), builder.trunc(start, _INDEX)
            code.store(code.data(3), before, builder.add(lanes, code.broadcast(offset)))
            code.store(code.data(4), before, code.look_up(builder.trunc(own, _INDICES), lanes))
            builder.store(builder.add(before, builder.ctpop(bits)), length)
        return builder.load(length)

    return types.int64(place, types.int64, types.int64, strings, rows), generate


class _VectorCode:
    """Writes the code of an intrinsic whose first argument is a table's ``place``."""

    def __init__(self, target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._target, self._builder = target, builder
        self._types, self._arguments = signature.args, arguments
        pair, *shifts, last_row = cgutils.unpack_tuple(builder, arguments[0])
        words, self._last_row = cgutils.unpack_tuple(builder, pair), self.broadcast(last_row)
        self.sites = [
            (target.make_array(kind)(target, builder, row).data, self.broadcast(shift))
            for kind, row, shift in zip(signature.args[0][0], words, shifts, strict=True)
        ]

    def data(self, argument: int) -> Any:
        array = self._target.make_array(self._types[argument])
        return array(self._target, self._builder, self._arguments[argument]).data

    def rows(self, start: Any) -> Any:
        builder = self._builder
        low, high = (
            builder.and_(builder.lshr(self.load(data, start, _WORDS), shift), _all(3))
            for data, shift in self.sites
        )
        return builder.and_(builder.or_(low, builder.shl(high, _all(2))), self._last_row)

    def load(self, data: Any, start: Any, kind: Any) -> Any:
        return self._builder.load(self._pointer(data, start, kind), align=1)

    def store(self, data: Any, start: Any, vector: Any) -> None:
        self._builder.store(vector, self._pointer(data, start, vector.type), align=1)

    def broadcast(self, number: Any) -> Any:
        empty = ir.VectorType(number.type, LANES)(None)
        first = self._builder.insert_element(empty, number, _INDEX(0))
        return self._builder.shuffle_vector(first, first, _INDICES(None))

    def look_up(self, table: Any, indices: Any) -> Any:
        builder, found = self._builder, table.type(None)
        for lane in map(_INDEX, range(LANES)):
            entry = builder.extract_element(table, builder.extract_element(indices, lane))
            found = builder.insert_element(found, entry, lane)
        return found

    def factors(self, table: Any, rows: Any) -> Any:
        builder, found = self._builder, _FLOATS(None)
        # Only AVX-512 has registers for half of a table. Elsewhere, single loads are quicker.
        if "+avx512f" in self._target.codegen().magic_tuple()[-1]:
            within, upper = builder.and_(rows, _all(7)), builder.icmp_signed(">", rows, _all(7))
            halves = (self.load(table, _WORD(start), _FLOATS) for start in (LANES, 0))
            return builder.select(upper, *(self.look_up(half, within) for half in halves))
        for lane in map(_INDEX, range(LANES)):
            entry = self.load(table, builder.extract_element(rows, lane), ir.DoubleType())
            found = builder.insert_element(found, entry, lane)
        return found

    def call(self, name: str, vector: Any) -> Any:
        kind = ir.FunctionType(_WORD, [vector.type])
        function = cgutils.get_or_insert_function(self._builder.module, kind, name)
        return self._builder.call(function, [vector])

    def _pointer(self, data: Any, start: Any, kind: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(data, [start]), kind.as_pointer())


def _all(number: int) -> Any:
    return _WORDS([number] * LANES)
