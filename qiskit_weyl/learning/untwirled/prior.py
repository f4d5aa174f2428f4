"""The Gaussian prior of the fit, whose widths are estimated from the device (empirical Bayes).

It has two jobs. It picks the gauge in which the gates are closest to ideal, and it keeps the kinds
of error that a device does not have from adding their shot noise to every prediction.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from qiskit_weyl.learning.untwirled.gate_set import GateSet
from qiskit_weyl.noise.local_noise import name_without_layer
from qiskit_weyl.noise.parts import PlacedGate

# The widths to start from, by the number of qubits: well above the errors of a working gate.
_WIDTHS = {
    1: {"rotation": 0.05, "pauli": 0.01, "damping": 0.01},
    2: {"rotation": 0.1, "pauli": 0.02, "damping": 0.02},
}
# The width of a probability, and of the part that a gate's Pauli rates have in common.
_FREE = 0.3
# A width that holds a number at zero.
_FIXED = 1e-7


class Prior:
    """Each number has the mean zero and a width. A gate's Pauli rates also share a free part."""

    def __init__(self, gate_set: GateSet) -> None:
        self._gate_set = gate_set
        terms = gate_set.terms
        self._widest = np.array([_WIDTHS[len(t.qubits)].get(t.kind, _FREE) ** 2 for t in terms])
        self._variances = self._widest.copy()
        self._is_rate = np.array([term.kind == "pauli" for term in terms], dtype=float)
        groups = defaultdict(list)
        for columns in gate_set.gates.values():
            for column in columns:
                name, qubits, kind, label = terms[column]
                # Errors about Z come from other causes than the rest, and differ in size.
                groups[name_without_layer(name), len(qubits), kind, set(label) <= set("IZ")].append(
                    column
                )
        self._groups = list(groups.values())

    def allow_preparation(self, qubits: set[int]) -> None:
        """Free the preparation error of these qubits, and hold that of the others at zero."""
        for qubit, columns in self._gate_set.preparation.items():
            self._variances[columns] = (_FREE if qubit in qubits else _FIXED) ** 2

    def precision(self) -> Any:
        """Return the inverse of the prior's covariance, as a sparse array."""
        blocks = [(columns, self._precision(columns)) for columns in self._gate_set.gates.values()]
        for columns in (*self._gate_set.readout.values(), *self._gate_set.preparation.values()):
            blocks.append((columns, np.diag(1 / self._variances[columns])))
        return sum_of_blocks(blocks, len(self._variances))

    def adapt(self, values: NDArray, covariances: Mapping[PlacedGate, NDArray]) -> None:
        """Move the widths towards those that make the data most likely.

        This is MacKay's update ("Bayesian interpolation", 1992): the variance of a group is its sum
        of squares over the number of its members that the data determine. Two changes keep error
        bars honest. One more member of the size of a standard error keeps a width from vanishing by
        chance, and a number that stands out of its group keeps its own size as its width.
        """
        squares, determined, errors = np.zeros((3, len(values)))
        for key, columns in self._gate_set.gates.items():
            precision, variances = self._precision(columns), self._variances[columns]
            squares[columns] = (variances * (precision @ values[columns])) ** 2
            explained = (precision - precision @ covariances[key] @ precision).diagonal()
            determined[columns] = (variances * explained).clip(1e-6, 1)
            errors[columns] = variances * (1 / determined[columns] - 1)
        for group in self._groups:
            variance = (squares[group].sum() + np.median(errors[group])) / determined[group].sum()
            own = np.maximum(variance, squares[group] / determined[group])
            self._variances[group] = own.clip(_FIXED**2, self._widest[group] + squares[group])

    def _precision(self, columns: NDArray[np.intp]) -> NDArray:
        """Invert diag(variances) + free² r rᵀ, where r marks the rates (Sherman and Morrison)."""
        inverse = 1 / self._variances[columns]
        shared = inverse * self._is_rate[columns]
        return np.diag(inverse) - np.outer(shared, shared) / (_FREE**-2 + shared.sum())


def sum_of_blocks(blocks: list[tuple[NDArray[np.intp], NDArray]], size: int) -> Any:
    """Return the sparse sum of square matrices, each with the indices of its rows and columns."""
    rows = np.concatenate([np.repeat(at, len(at)) for at, _ in blocks])
    columns = np.concatenate([np.tile(at, len(at)) for at, _ in blocks])
    entries = np.concatenate([matrix.ravel() for _, matrix in blocks])
    return coo_array((entries, (rows, columns)), shape=(size, size)).tocsr()
