"""The numbers of a statevector's gates, from a program's values, and the chain rule back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.isometries import Isometries
from qiskit_weyl.simulation.dense.statevector.measurement import pauli_masks
from qiskit_weyl.simulation.dense.statevector.pass_kernel import BitGates
from qiskit_weyl.simulation.dense.statevector.passes import Vector
from qiskit_weyl.simulation.program.steps import ROTATION, Steps, Strings

# Tables are converted in batches of about this many entries, which stay in the cache.
_BATCH_ENTRIES = 2**14
# An entry this near to 0 or 1 is rounded to it, so that the kernels see which states a gate mixes.
_ROUNDING = 1e-15


class _TableBatch(NamedTuple):
    """Tables of one width.

    Attributes:
        offsets: Where they lie in the program's values.
        inputs: Which basis states can enter each.
        divisors: What each is multiplied by from the left, if any has a final map to lose.
        numbers: Where their matrices lie in the gates' numbers.
    """

    offsets: NDArray[np.int64]
    inputs: NDArray[np.bool_]
    divisors: NDArray[np.float64] | None
    numbers: slice

    @property
    def entries(self) -> NDArray[np.int64]:
        size = self.inputs.shape[1] ** 2
        return self.offsets[:, None, None] + np.arange(size * size).reshape(size, size)

    def isometries(self, values: NDArray) -> Isometries:
        tables = values[self.entries]
        return Isometries(tables if self.divisors is None else self.divisors @ tables, self.inputs)


class GateMatrices:
    """Tables and rotations as gates on a statevector. Equal tables are converted once.

    Args:
        steps: The steps, on bits and in the circuit's order. A bit enters its first step in |0⟩.
        maps: For each entry, the index in ``inverses`` of the final map that is fused there, or −1.
        inverses: The inverses of the final maps, and last the identity.

    Attributes:
        gates: The gates.
    """

    def __init__(self, steps: Steps, maps: NDArray[np.int64], inverses: NDArray) -> None:
        widths = np.where(steps.kinds == ROTATION, 0, np.diff(steps.starts))
        xs, zs, phases = pauli_masks(Strings(steps.starts, steps.sites, steps.axes))
        touched = np.add.reduceat(1 << steps.sites, steps.starts[:-1])
        turns, places = np.flatnonzero(widths == 0), np.empty(len(widths), dtype=np.int64)
        self._angles, self._phases = steps.offsets[turns], phases[turns]
        places[turns], self._size = 2 * np.arange(len(turns)), 2 * len(turns)
        fresh = np.zeros(len(steps.sites), dtype=np.int64)
        fresh[np.unique(steps.sites, return_index=True)[1]] = 1
        self._batches: list[_TableBatch] = []
        for width in np.unique(widths[widths > 0]).tolist():
            chosen = np.flatnonzero(widths == width)
            entries = steps.starts[chosen, None] + np.arange(width)
            keys = steps.offsets[chosen], fresh[entries] @ 2 ** np.arange(width), maps[entries]
            distinct, which = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
            places[chosen] = self._size + 4**width * which.ravel()
            count = max(_BATCH_ENTRIES // 16**width, 1)
            for start in range(0, len(distinct), count):
                self._add_batch(distinct[start : start + count], inverses)
        sizes, xs = np.where(widths, 2**widths, 0), np.where(widths, touched, xs)
        self.gates = BitGates(steps.starts, steps.sites, sizes, xs, zs, places)

    def pure(self, values: NDArray) -> bool:
        """Return whether every table keeps a pure state pure, for these values."""
        # A table that is far from pure may have no pivot to divide by.
        with np.errstate(divide="ignore", invalid="ignore"):
            return all(batch.isometries(values).exact for batch in self._batches)

    def numbers(self, values: NDArray) -> Vector:
        """Return the numbers. A rotation is cos(θ/2) − i sin(θ/2) G."""
        halves = np.arctan2(values[self._angles + 1], values[self._angles]) / 2
        turns = np.column_stack([np.cos(halves), -1j * np.sin(halves) * self._phases])
        matrices = (batch.isometries(values).matrices.ravel() for batch in self._batches)
        numbers = np.concatenate([turns.ravel(), *matrices])
        for exact in (0, 1):
            numbers[np.abs(numbers - exact) < _ROUNDING] = exact
        return numbers

    def adjoints(self, numbers: Vector) -> Vector:
        """Return the numbers of each gate's adjoint."""
        found = numbers.copy()
        found[1 : 2 * len(self._angles) : 2] *= -1
        for batch in self._batches:
            matrices = numbers[batch.numbers].reshape(*batch.inputs.shape, -1)
            found[batch.numbers] = matrices.conj().transpose(0, 2, 1).ravel()
        return found

    def products(self, numbers: Vector) -> NDArray[np.float64]:
        """Return about how many complex multiplications each gate needs for an amplitude."""
        found = np.full(len(numbers), 3.0)
        for batch in self._batches:
            count, size = batch.inputs.shape
            changes = numbers[batch.numbers].reshape(count, size, size) != np.eye(size)
            # Gates that change few entries are mostly those that mix states in pairs.
            in_pairs = changes.sum(axis=2).max(axis=1) <= 2
            own = np.where(in_pairs, 2.5 * changes.any(axis=2).mean(axis=1), size)
            found[batch.numbers] = own.repeat(size * size)
        return found[self.gates.places]

    def pull(self, values: NDArray, overlaps: Vector) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield places in ``values`` and derivatives there, from :meth:`.BlockedGates.reverse`."""
        slopes = (self._phases * overlaps[: 2 * len(self._angles) : 2]).imag
        yield self._angles, -slopes * values[self._angles + 1]
        yield self._angles + 1, slopes * values[self._angles]
        for batch in (batch for batch in self._batches if overlaps[batch.numbers].any()):
            environments = overlaps[batch.numbers].reshape(*batch.inputs.shape, -1)
            found = batch.isometries(values).pull(environments)
            if batch.divisors is not None:
                found = batch.divisors.transpose(0, 2, 1) @ found
            yield batch.entries.ravel(), found.ravel()

    def _add_batch(self, keys: NDArray[np.int64], inverses: NDArray) -> None:
        """Add tables, given as rows (offset, the mask of fresh sites, each site's final map)."""
        maps, divisors = keys[:, 2:], None
        if (maps >= 0).any():
            divisors = np.ones((len(maps), 1, 1))
            for column in maps.T:
                joined = np.einsum("tab,tcd->tacbd", inverses[column], divisors)
                divisors = joined.reshape(len(maps), 4 * divisors.shape[1], -1)
        inputs = np.arange(2 ** maps.shape[1]) & keys[:, 1:2] == 0
        start, self._size = self._size, self._size + inputs.size * inputs.shape[1]
        self._batches.append(_TableBatch(keys[:, 0], inputs, divisors, slice(start, self._size)))
