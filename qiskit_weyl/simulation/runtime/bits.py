"""Bit tricks for kernels, on Pauli strings packed at two bits a site: x below, z above."""

from typing import Any

from llvmlite import ir
from numba import types

from qiskit_weyl.simulation.runtime.jit import intrinsic, subroutine

LOW_BITS = 0x5555_5555_5555_5555
#: An odd constant with well-mixed bits, for hashing: 2⁶⁴ over the golden ratio.
MIXER = -0x61C8_8646_80B5_83EB


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    """Return the number of set bits of a 64-bit integer."""
    return types.int64(word), lambda _, builder, signature, words: builder.ctpop(words[0])


@intrinsic
def add_selected(context: Any, numbers: Any, word: Any, masks: Any, choices: Any) -> Any:
    """Add to ``numbers[64 * word + b]`` the choice whose index has bit k = bit b of ``masks[k]``.

    ``masks`` and ``choices`` are tuples. This is written as vector code because the compiler
    would not turn the bits of a word into the masks of vector instructions by itself.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, flags = ir.VectorType(ir.DoubleType(), 8), ir.VectorType(ir.IntType(1), 8)
        data = target.make_array(signature.args[0])(target, builder, arguments[0]).data
        start = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(64))])
        start = builder.bitcast(start, vector.as_pointer())
        first, everywhere = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), 8)([0] * 8)
        options = []
        for index in range(len(choices)):
            one = builder.insert_element(
                vector(None), builder.extract_value(arguments[3], index), first
            )
            options.append(builder.shuffle_vector(one, one, everywhere))
        for byte in range(8):
            level = options
            for index in range(len(masks)):
                mask = builder.extract_value(arguments[2], index)
                bits = builder.trunc(builder.lshr(mask, mask.type(8 * byte)), ir.IntType(8))
                chosen = builder.bitcast(bits, flags)
                pairs = zip(level[::2], level[1::2], strict=True)
                level = [builder.select(chosen, if_set, if_clear) for if_clear, if_set in pairs]
            place = builder.gep(start, [ir.IntType(64)(byte)])
            builder.store(builder.fadd(builder.load(place, align=8), level[0]), place, align=8)

    return types.void(numbers, types.int64, masks, choices), generate


@subroutine
def lowest_bit(word: int) -> int:
    """Return the position of the lowest set bit."""
    return popcount(~word & (word - 1))


@subroutine
def swap_xz(word: int) -> int:
    """Exchange X and Z. What shares an odd number of bits with this anticommutes with ``word``."""
    return (word >> 1 & LOW_BITS) | (word & LOW_BITS) << 1


@subroutine
def product_phase(first: int, second: int) -> int:
    """Return a k such that the product is i^k times the XOR. Only k modulo 4 counts."""
    x, z = first & LOW_BITS, first >> 1 & LOW_BITS
    other_x, other_z = second & LOW_BITS, second >> 1 & LOW_BITS
    anticommuting = (x & other_z) ^ (z & other_x)
    # XY, YZ and ZX give +i; the other orders give −i.
    forward = anticommuting & ((x & (z ^ other_x)) | (~x & ~other_z))
    return 2 * popcount(forward) - popcount(anticommuting)


@subroutine
def select(mask: int, if_clear: int, if_set: int) -> int:
    """Return the bits of ``if_set`` where ``mask`` is set, and those of ``if_clear`` elsewhere."""
    return if_clear ^ (mask & (if_clear ^ if_set))
