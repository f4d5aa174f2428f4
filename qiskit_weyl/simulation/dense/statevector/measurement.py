"""Strings on a statevector, where readout errors or projectors may stand in for their letters."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import weyl_basis
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.statevector.pass_kernel import BitGates
from qiskit_weyl.simulation.dense.statevector.passes import BlockedGates, Vector, in_spans
from qiskit_weyl.simulation.dense.statevector.pauli_kernel import (
    CHUNK,
    PauliBatches,
    add_image,
    measure,
)
from qiskit_weyl.simulation.program.steps import Strings, pack_strings
from qiskit_weyl.simulation.runtime.control import Control

# A string that stands for more Paulis than this is applied to a copy of the state, bit by bit.
_FEW_PAULIS = 16
# A batch has at most this many Paulis, so that a kernel call stays brief.
_BATCH = 256


class StringMeasurement:
    """The values of some strings on a statevector of ``width`` bits.

    Args:
        strings: The strings, on bits.
        maps: For some bits, a matrix whose row l has the Paulis that stand in for the letter l.
        width: The number of bits.

    Attributes:
        cost: The nominal nanoseconds.
        vectors: The statevectors that are held at once.
    """

    def __init__(self, strings: Strings, maps: Mapping[int, NDArray], width: int) -> None:
        self._size = strings.size
        self._products: dict[int, tuple[BlockedGates, Vector]] = {}
        owners, factors = np.arange(strings.size), np.ones(strings.size)
        if maps:
            terms = list(self._expand(strings, maps, width))
            owners = np.array([owner for owner, _, _ in terms], dtype=np.int64)
            factors = np.array([factor for _, factor, _ in terms])
            strings = pack_strings([string for _, _, string in terms])
        xs, zs, phases = pauli_masks(strings)
        keys = 2 * xs + (phases.imag != 0)
        order = np.argsort(keys, kind="stable")
        ranks = np.arange(len(order)) - np.searchsorted(keys[order], keys[order])
        starts = np.flatnonzero(ranks % _BATCH == 0)
        units = np.where(keys[order[starts]] & 1, 1j, 1)
        self._paulis = PauliBatches(
            np.append(starts, len(order)), xs[order[starts]], units, zs[order]
        )
        self._owners, self._factors = owners[order], (factors * (phases.real + phases.imag))[order]
        passes = len(starts) + len(order) / _BATCH + 2 * len(self._products)
        self.vectors = 2 if self._products else 1
        self.cost = costs.PURE_MEASUREMENT * passes * 2.0**width + sum(
            blocked.cost(blocked.gates.sizes) for blocked, _ in self._products.values()
        )

    def values(self, state: Vector, control: Control) -> NDArray[np.float64]:
        """Return the value of each string."""
        paulis, found = self._paulis, np.zeros(len(self._owners))
        in_spans(partial(measure, paulis, state, found), len(paulis.xs), len(state), control)
        values = np.bincount(self._owners, self._factors * found, self._size).astype(float)
        for index, image in self._product_images(state, np.ones(self._size), control):
            values[index] = np.einsum("i,i", state.view(float), image.view(float))
        return values

    def image(self, state: Vector, coefficients: NDArray, control: Control) -> Vector:
        """Return a weighted sum of the strings, times the state."""
        total, weights = np.zeros_like(state), self._factors * coefficients[self._owners]
        add = partial(add_image, self._paulis, weights, state, total)
        in_spans(add, -(-len(state) // CHUNK), CHUNK * (len(self._paulis.xs) + 1), control)
        for _, image in self._product_images(state, coefficients, control):
            total += image
        return total

    def _product_images(
        self, state: Vector, coefficients: NDArray, control: Control
    ) -> Iterator[tuple[int, Vector]]:
        """Yield each product's index and its weighted image, which the next one overwrites."""
        image = None
        for index, (blocked, numbers) in self._products.items():
            image = np.multiply(state, coefficients[index], out=image)
            blocked.apply(numbers, image, control)
            yield index, image

    def _expand(
        self, strings: Strings, maps: Mapping[int, NDArray], width: int
    ) -> Iterator[tuple[int, float, list[tuple[int, int]]]]:
        """Yield Paulis as (their string's index, factor, letters), or else note a product."""
        plain, pairs = np.eye(4), list(zip(strings.sites.tolist(), strings.letters, strict=True))
        for index, (begin, end) in enumerate(pairwise(strings.starts.tolist())):
            bits = strings.sites[begin:end]
            rows = np.array([maps.get(bit, plain)[letter] for bit, letter in pairs[begin:end]])
            choices = [[(k, w) for k, w in enumerate(row) if w] for row in rows.tolist()]
            if math.prod(map(len, choices)) > _FEW_PAULIS:
                each = np.arange(len(bits) + 1)
                sizes = np.full(len(bits), 2)
                gates = BitGates(each, bits.copy(), sizes, 1 << bits, 0 * bits, 4 * each[:-1])
                numbers = np.einsum("bl,lij->bij", rows, weyl_basis(2)).ravel()
                self._products[index] = BlockedGates(gates, width, growing=False), numbers
                continue
            for chosen in product(*choices):
                letters, weights = zip(*chosen, strict=True)
                yield index, math.prod(weights), list(zip(bits.tolist(), letters, strict=True))


def pauli_masks(strings: Strings) -> tuple[NDArray[np.int64], NDArray[np.int64], Vector]:
    """Write strings on bits as c · X^x Z^z, and return x, z and c."""
    letters = strings.letters.astype(np.int64)
    parts = (letters & 1) << strings.sites, (letters >> 1) << strings.sites, letters // 3
    xs, zs, num_y = (np.add.reduceat(part, strings.starts[:-1]) for part in parts)
    return xs, zs, np.array([1, 1j, -1, -1j])[num_y % 4]
