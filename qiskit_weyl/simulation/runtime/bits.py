"""Bit tricks for kernels, on Pauli strings packed at two bits a site: x below, z above."""

from typing import Any

from numba import types

from qiskit_weyl.simulation.runtime.jit import intrinsic, subroutine

LOW_BITS = 0x5555_5555_5555_5555
#: An odd constant with well-mixed bits, for hashing: 2⁶⁴ over the golden ratio.
MIXER = -0x61C8_8646_80B5_83EB


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    """Return the number of set bits of a 64-bit integer."""
    return types.int64(word), lambda _, builder, signature, words: builder.ctpop(words[0])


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
