"""One pass over a statevector: each tile is copied out, meets several gates, and is copied back.

A tile's amplitude t is the vector's entry ``base`` XOR the ``basis[k]`` for all bits k of t. Every
basis vector is a single bit, except that the last may be the X part of a wide Pauli.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.statevector.gate_kernel import (
    add_environment,
    multiply,
    pauli_overlap,
    rotate,
)
from qiskit_weyl.simulation.dense.statevector.simd import LANE_BITS, LANES, prefetch
from qiskit_weyl.simulation.runtime.bits import popcount
from qiskit_weyl.simulation.runtime.jit import allocator, kernel, subroutine

# A tile is copied in runs of 2 to this power, so that the tables of addresses stay small.
# The processor cannot foresee where the next runs lie, so they are asked for in advance.
_RUN_BITS, _RUNS_AHEAD = 5, 3


class BitGates(NamedTuple):
    """Gates on the bits of a statevector, in the circuit's order.

    Attributes:
        starts: Gate k acts on ``bits[starts[k]:starts[k + 1]]``.
        bits: The bits. A matrix's first one is its least significant.
        sizes: The rows of each matrix, or 0 for a rotation keep + turn · X^x Z^z.
        xs: The bits that each gate can flip, which for a rotation are x.
        zs: For a rotation, z.
        places: Where each matrix, or keep and turn, begin in the gates' numbers.
    """

    starts: NDArray[np.int64]
    bits: NDArray[np.int64]
    sizes: NDArray[np.int64]
    xs: NDArray[np.int64]
    zs: NDArray[np.int64]
    places: NDArray[np.int64]


class Pass(NamedTuple):
    """Some gates, and tiles that they do not mix.

    Attributes:
        gates: The gates, in order.
        basis: The directions within a tile, of which the first number the lanes.
        pivots: The highest bit of each direction. A tile's base has none of these.
        width: The bits of the vector that are in use so far.
        rows: The rows of the largest matrix, and at least 2.
    """

    gates: NDArray[np.int64]
    basis: NDArray[np.int64]
    pivots: NDArray[np.int64]
    width: int
    rows: int


@kernel
def forward(gates: BitGates, own: Pass, numbers: NDArray, state: NDArray, span: tuple) -> None:
    """Apply a pass to the tiles in ``range(*span)``."""
    tile, spare = _aligned(2 << len(own.basis)), _aligned(2 * LANES * own.rows)
    offsets, addresses = np.empty(own.rows, np.int64), _addresses(own)
    for index in range(span[0], span[1]):
        base = _base(own, index)
        _copy(state, base, addresses, tile, False)
        for gate in own.gates:
            _apply(gates, gate, own, numbers, base, tile, offsets, spare)
        _copy(state, base, addresses, tile, True)


@kernel
def backward(
    gates: BitGates,
    own: Pass,
    inverses: NDArray,
    vectors: tuple[NDArray, NDArray],
    span: tuple,
    bounds: NDArray,
) -> NDArray:
    """Undo a pass on some tiles of the state and of its image under the observable.

    Returns:
        At ``bounds[k]:bounds[k + 1]``, unless that is empty, the derivatives of ⟨image|state⟩ by
        the matrix of the pass's gate k, or ⟨image| X^x Z^z |state⟩ after its rotation.
    """
    state, image = _aligned(2 << len(own.basis)), _aligned(2 << len(own.basis))
    spare, found = _aligned(2 * LANES * own.rows), np.zeros(bounds[-1], np.complex128)
    offsets, addresses = np.empty(own.rows, np.int64), _addresses(own)
    for index in range(span[0], span[1]):
        base = _base(own, index)
        _copy(vectors[0], base, addresses, state, False)
        _copy(vectors[1], base, addresses, image, False)
        for k in range(len(own.gates) - 1, -1, -1):
            gate, out = own.gates[k], found[bounds[k] : bounds[k + 1]]
            if len(out) and not gates.sizes[gate]:
                x, z, sign = _local_pauli(gates, gate, own, base)
                out[0] += sign * pauli_overlap(image, state, x, z, spare)
            _apply(gates, gate, own, inverses, base, state, offsets, spare)
            if len(out) and gates.sizes[gate]:
                add_environment(image, state, offsets[: gates.sizes[gate]], out, spare)
            _apply(gates, gate, own, inverses, base, image, offsets, spare)
        _copy(vectors[0], base, addresses, state, True)
        _copy(vectors[1], base, addresses, image, True)
    return found


@subroutine
def _apply(
    gates: BitGates,
    gate: int,
    own: Pass,
    numbers: NDArray,
    base: int,
    tile: NDArray,
    offsets: NDArray,
    spare: NDArray,
) -> None:
    """Apply one gate to a tile. For a matrix, this leaves its offsets in ``offsets``."""
    entries = numbers[gates.places[gate] :]
    if not gates.sizes[gate]:
        x, z, sign = _local_pauli(gates, gate, own, base)
        rotate(tile, x, z, entries[0], sign * entries[1], spare)
        return
    offsets[0], size = 0, 1
    for entry in range(gates.starts[gate], gates.starts[gate + 1]):
        stride = _local(1 << gates.bits[entry], own) >> LANE_BITS
        for k in range(size):
            offsets[size + k] = offsets[k] + stride
        size *= 2
    multiply(tile, entries, offsets[:size], spare)


@subroutine
def _local_pauli(gates: BitGates, gate: int, own: Pass, base: int) -> tuple[int, int, float]:
    """Return a rotation's Pauli within one tile, as x, z and a sign."""
    z = 0
    for k in range(len(own.basis)):
        z |= (popcount(own.basis[k] & gates.zs[gate]) & 1) << k
    return _local(gates.xs[gate], own), z, 1.0 - 2.0 * (popcount(base & gates.zs[gate]) & 1)


@subroutine
def _local(mask: int, own: Pass) -> int:
    """Return which basis vectors add up to a mask."""
    found = 0
    for k in range(len(own.basis) - 1, -1, -1):
        if mask & own.pivots[k]:
            mask, found = mask ^ own.basis[k], found | 1 << k
    return found


@subroutine
def _base(own: Pass, index: int) -> int:
    """Spread a tile's number over the bits that are no pivots."""
    pivots = 0
    for pivot in own.pivots:
        pivots |= pivot
    while pivots:
        below = (pivots & -pivots) - 1
        index = (index & below) | (index & ~below) << 1
        pivots &= pivots - 1
    return index


@subroutine
def _copy(vector: NDArray, base: int, addresses: tuple, tile: NDArray, back: bool) -> None:
    """Copy a tile out of the vector, or ``back``, in the order of the vector's memory."""
    within, runs = addresses
    for run in range(len(runs)):
        start, part = base ^ runs[run, 0], tile[runs[run, 1] :]
        ahead = base ^ runs[min(run + _RUNS_AHEAD, len(runs) - 1), 0]
        for k in range(0, len(within), LANES):
            prefetch(vector, ahead ^ within[k, 0])
        for k in range(len(within)):
            entry, place = np.uint64(start ^ within[k, 0]), np.uint64(within[k, 1])
            other = place + np.uint64(LANES)
            if back:
                vector[entry] = complex(part[place], part[other])
            else:
                number = vector[entry]
                part[place], part[other] = number.real, number.imag


@allocator
def _addresses(own: Pass) -> tuple[NDArray, NDArray]:
    """Return rows (entry of the vector, place in the tile): within a run, and of each run."""
    low = min(_RUN_BITS, len(own.basis))
    within = np.zeros((1 << low, 2), np.int64)
    runs = np.zeros((1 << len(own.basis) - low, 2), np.int64)
    rank = 0
    for bit in range(own.width):
        for k in range(len(own.basis)):
            if own.pivots[k] == 1 << bit:
                rows, size = (within, 1 << rank) if rank < low else (runs, 1 << rank - low)
                for row in range(size):
                    rows[size + row, 0] = rows[row, 0] ^ own.basis[k]
                    rows[size + row, 1] = rows[row, 1] + (1 << k + (k >= LANE_BITS))
                rank += 1
    return within, runs


@allocator
def _aligned(size: int) -> NDArray:
    """Return floats that begin at a cache line."""
    room = np.empty(size + 2 * LANES)
    start = -(np.int64(room.ctypes.data) >> 3) & 2 * LANES - 1
    return room[start : start + size]
