"""The Gaussian prior of the fit, whose widths are estimated from the device (empirical Bayes).

It has two jobs. It picks the gauge in which the gates are closest to ideal, and it keeps the kinds
of error that a device does not have from adding their shot noise to every prediction.

A gate's number is the mean over the gates of its name plus a deviation, and both have widths. Drawn
towards zero alone, what all gates have in common would be too small on each. Those errors would add
up over a wide circuit, and its error bar would take them for independent.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, eye_array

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
# Fewer gates of one name deviate from zero, since a mean would widen their error bars by a tenth.
# Without means, ``benchmarks/learn_bias.py`` is one error bar off for 21 gates. That goes as the
# root of their number, and so is under 0.4 for three.
_FEWEST = 4


class Prior:
    """Independent deviations and means. The deviations of a gate's Pauli rates share a free part.

    Attributes:
        size: The number of the gate set's terms, and of the means, which follow them in the fit.
    """

    def __init__(self, gate_set: GateSet) -> None:
        self._gate_set = gate_set
        terms = list(gate_set.terms)
        names = {key: (name_without_layer(key[0]), len(at)) for key, at in gate_set.gates.items()}
        counts = Counter(names.values())
        shared = {key: name for key, name in names.items() if counts[name] >= _FEWEST}
        self._means: dict[tuple[str, int], NDArray[np.intp]] = {}
        pairs: list[tuple[int, int]] = []
        for key, name in shared.items():
            columns = gate_set.gates[key]
            if name not in self._means:
                self._means[name] = len(terms) + np.arange(len(columns))
                terms += [terms[column] for column in columns]
            pairs += zip(columns, self._means[name], strict=True)
        self.size = len(terms)
        places = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        to_means = coo_array((np.ones(len(pairs)), places), shape=(self.size, self.size))
        self._to_deviations = (eye_array(self.size) - to_means).tocsr()
        self._widest = np.array([_WIDTHS[len(t.qubits)].get(t.kind, _FREE) ** 2 for t in terms])
        self._variances = self._widest.copy()
        self._is_mean = np.arange(self.size) >= len(gate_set.terms)
        self._is_rate = np.array([term.kind == "pauli" for term in terms]) & ~self._is_mean
        self._blocks = [*gate_set.gates.values(), *self._means.values()]
        groups = defaultdict(list)
        for column in np.concatenate(self._blocks):
            name, qubits, kind, label = terms[column]
            # Errors about Z come from other causes than the rest, and differ in size.
            group = name_without_layer(name), len(qubits), kind, set(label) <= set("IZ")
            groups[group, self._is_mean[column]].append(column)
        self._groups = list(groups.values())

    def allow_preparation(self, qubits: set[int]) -> None:
        """Free the preparation error of these qubits, and hold that of the others at zero."""
        for qubit, columns in self._gate_set.preparation.items():
            self._variances[columns] = (_FREE if qubit in qubits else _FIXED) ** 2

    def precision(self) -> Any:
        """Return the inverse of the prior's covariance, as a sparse array."""
        blocks = [(columns, self._precision(columns)) for columns in self._blocks]
        for columns in (*self._gate_set.readout.values(), *self._gate_set.preparation.values()):
            blocks.append((columns, np.diag(1 / self._variances[columns])))
        return self._to_deviations.T @ sum_of_blocks(blocks, self.size) @ self._to_deviations

    def adapt(
        self, values: NDArray, factors: Any, covariances: Mapping[PlacedGate, NDArray]
    ) -> None:
        """Move the widths towards those that make the data most likely.

        This is MacKay's update ("Bayesian interpolation", 1992): the variance of a group is its sum
        of squares over the number of its members that the data determine. Two changes keep error
        bars honest. One more member of the size of a standard error keeps a width from vanishing by
        chance, and a number that stands out of its group keeps its own size as its width.

        Args:
            values: The numbers of the fit.
            factors: Those of its information matrix.
            covariances: The covariance of each gate, with the means held fixed.
        """
        deviations, moves = self._to_deviations @ values, self._moves_with_means(factors)
        fixed = [*map(covariances.__getitem__, self._gate_set.gates), *[0] * len(self._means)]
        squares, determined, errors = np.zeros((3, len(values)))
        for columns, own in zip(self._blocks, fixed, strict=True):
            covariance = own + moves[columns] @ moves[columns].T
            precision, variances = self._precision(columns), self._variances[columns]
            squares[columns] = (variances * (precision @ deviations[columns])) ** 2
            explained = (precision - precision @ covariance @ precision).diagonal()
            determined[columns] = (variances * explained).clip(1e-6, 1)
            errors[columns] = variances * (1 / determined[columns] - 1)
        for group in self._groups:
            variance = (squares[group].sum() + np.median(errors[group])) / determined[group].sum()
            own = np.maximum(variance, squares[group] / determined[group])
            self._variances[group] = own.clip(_FIXED**2, self._widest[group] + squares[group])

    def _moves_with_means(self, factors: Any) -> NDArray:
        """Return M, such that M Mᵀ is what the means add to the covariance of the deviations."""
        units = np.eye(self.size, self._is_mean.sum(), -len(self._gate_set.terms))
        with_means = factors.solve(units)
        root = np.linalg.cholesky(with_means[self._is_mean])
        return self._to_deviations @ with_means @ np.linalg.inv(root).T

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
