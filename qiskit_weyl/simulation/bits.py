"""Bit tricks for kernels, on Pauli strings packed at two bits a site: x below, z above."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from qiskit_weyl.simulation.jit import subroutine

LOW_BITS = 0x5555_5555_5555_5555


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
    """Exchange X and Z. P and Q anticommute if ``P & swap_xz(Q)`` has an odd number of bits."""
    return (word >> 1 & LOW_BITS) | (word & LOW_BITS) << 1


@subroutine
def product_phase(first: int, second: int) -> int:
    """Return a k with first · second = i^k (first XOR second). Only k modulo 4 counts."""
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


@subroutine
def pick(low: int, high: int, numbers: tuple[float, float, float, float]) -> float:
    """Return ``numbers[letter]`` from the letter's two bits, in a way that vectorises."""
    return (numbers[3] if low else numbers[2]) if high else (numbers[1] if low else numbers[0])
