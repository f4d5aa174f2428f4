"""Many Paulis on one statevector. Those with the same X part share a pass over it.

Their values Σ_j (−1)^(j·z) Re(u ψ*[j XOR x] ψ[j]), with u = 1 or i, are entries of one
Walsh-Hadamard transform. It is taken in chunks, and only over the rows of each: the sum over the
columns is left to each Pauli.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.runtime.bits import popcount
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine

#: The amplitudes in a chunk, and in one of its rows. No vector may be shorter than a row.
CHUNK, ROW = 2048, 64
_SIGNS = np.array([[(-1.0) ** (j & z).bit_count() for j in range(ROW)] for z in range(ROW)])


class PauliBatches(NamedTuple):
    """Operators u X^x Z^z. Batch k has the ``zs[starts[k]:starts[k + 1]]``, one x and one u."""

    starts: NDArray[np.int64]
    xs: NDArray[np.int64]
    units: NDArray[np.complex128]
    zs: NDArray[np.int64]


@kernel
def measure(paulis: PauliBatches, state: NDArray, out: NDArray, span: tuple) -> None:
    """Add to ``out`` the values of the operators in the batches ``range(*span)``."""
    size = min(CHUNK, len(state))
    products = np.empty(size)
    for batch in range(span[0], span[1]):
        x, real = paulis.xs[batch], paulis.units[batch] == 1
        for start in range(0, len(state), size):
            other, low = start ^ (x & -size), x & size - 1
            if other < start:  # Two chunks that x exchanges contribute equally.
                continue
            here, there = state[start:], state[other:]
            for k in range(size):
                a, b = here[k], there[np.uint64(k ^ low)]
                products[k] = (
                    a.real * b.real + a.imag * b.imag if real else a.real * b.imag - a.imag * b.real
                )
            _transform_rows(products)
            for index in range(paulis.starts[batch], paulis.starts[batch + 1]):
                z = paulis.zs[index]
                total = _signed_sum(products[z & size - ROW :], _SIGNS[z & ROW - 1])
                out[index] += (1 + (other > start)) * _sign(start & z) * total


@kernel
def add_image(
    paulis: PauliBatches, weights: NDArray, state: NDArray, image: NDArray, span: tuple
) -> None:
    """Add a weighted sum of the operators, times the state, to some chunks of ``image``."""
    size = min(CHUNK, len(state))
    diagonal = np.empty(size)
    for chunk in range(span[0], span[1]):
        for batch in range(len(paulis.xs)):
            x, unit = paulis.xs[batch], paulis.units[batch]
            start, low = chunk * size ^ (x & -size), x & size - 1
            for k in range(size):
                diagonal[k] = 0.0
            for index in range(paulis.starts[batch], paulis.starts[batch + 1]):
                z = paulis.zs[index]
                row, signs = diagonal[z & size - ROW :], _SIGNS[z & ROW - 1]
                weight = _sign(start & z) * weights[index]
                for k in range(ROW):
                    row[k] += weight * signs[k]
            _transform_rows(diagonal)
            source, target = state[start:], image[chunk * size :]
            for k in range(size):
                number = unit * source[k]
                scaled = complex(diagonal[k] * number.real, diagonal[k] * number.imag)
                target[np.uint64(k ^ low)] += scaled


@subroutine
def _transform_rows(numbers: NDArray) -> None:
    half = ROW
    while half < len(numbers):
        for start in range(0, len(numbers), 2 * half):
            first, second = numbers[start:], numbers[start + half :]
            for k in range(half):
                first[k], second[k] = first[k] + second[k], first[k] - second[k]
        half *= 2


# A sum is vectorised only if its terms may be reordered.
@partial(subroutine, fastmath={"reassoc", "contract"})
def _signed_sum(row: NDArray, signs: NDArray) -> float:
    total = 0.0
    for k in range(ROW):
        total += row[k] * signs[k]
    return total


@subroutine
def _sign(bits: int) -> float:
    return 1.0 - 2.0 * (popcount(bits) & 1)
