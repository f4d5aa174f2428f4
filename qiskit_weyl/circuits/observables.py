"""Qiskit's observables as sums of strings, and what a noisy measurement makes of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit.library import HGate, SdgGate
from qiskit.quantum_info import SparseObservable

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import SparsePauli
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of
from qiskit_weyl.simulation.program.operations import Table, table

#: Projectors (I + sign · P) / 2, as (qubit, letter of P, sign).
Projectors = tuple[tuple[int, int, int], ...]

# For each of Qiskit's one-qubit terms: its Pauli's letter, and its sign as a projector or 0.
_TERMS = {
    int(SparseObservable.BitTerm[label]): (LETTERS.index(pauli), sign)
    for pauli, labels in (("X", "X+-"), ("Y", "Yrl"), ("Z", "Z01"))
    for label, sign in zip(labels, (0, 1, -1), strict=True)
}
# A few projectors, or those of a small circuit, are multiplied out and so share their strings.
# More are applied as steps of the program, since 2^k strings would be too many.
_FEW_PROJECTORS, _SMALL_CIRCUIT = 4, 10


@dataclass
class ObservableTerms:
    """Observables over shared lists of strings.

    Attributes:
        strings: For each set of projectors that follows the circuit, the distinct strings, each
            with its index. The empty set has all the ordinary terms.
        constants: Each observable's multiple of the identity.
        weights: For each observable and set of projectors, the coefficient of each index.
    """

    strings: dict[Projectors, dict[SparsePauli, int]] = field(default_factory=dict)
    constants: list[float] = field(default_factory=list)
    weights: list[dict[Projectors, dict[int, float]]] = field(default_factory=list)

    def coefficients(self, observable: int) -> Iterator[tuple[Projectors, NDArray[np.float64]]]:
        """Yield an observable's coefficients on each list of strings that it uses."""
        for projectors, weights in self.weights[observable].items():
            coefficients = np.zeros(len(self.strings[projectors]))
            coefficients[list(weights)] = list(weights.values())
            yield projectors, coefficients


def collect_terms(observables: Sequence[SparseObservable]) -> ObservableTerms:
    """Break observables into strings."""
    terms = ObservableTerms()
    for observable in observables:
        constant = 0.0
        weights: dict[Projectors, dict[int, float]] = {}
        for projectors, string, coefficient in _strings_of(observable):
            if not string:
                constant += coefficient
                continue
            strings = terms.strings.setdefault(projectors, {})
            index = strings.setdefault(string, len(strings))
            own = weights.setdefault(projectors, {})
            own[index] = own.get(index, 0.0) + coefficient
        terms.constants.append(constant)
        terms.weights.append(weights)
    return terms


def projector_operations(projectors: Projectors) -> Iterator[Table]:
    """Yield the maps that turn each projector's Pauli into the projector."""
    for qubit, letter, sign in projectors:
        matrix = np.eye(4)
        matrix[letter, [0, letter]] = 0.5, 0.5 * sign
        yield table(matrix, (qubit,))


def readout_operations(
    model: WeylNoiseModel, num_qubits: int, twirled: frozenset[int]
) -> Iterator[Table]:
    """Yield the maps that turn each Pauli into what its noisy measurement reports on average."""
    parts = parts_of(model)
    for qubit in range(num_qubits):
        noise = parts.measurement_noise(qubit)
        if parts.readout_of(qubit) is not None or noise is not None:
            misread = chances_to_misread(model, qubit)
            before = np.eye(4) if noise is None else noise.matrix
            yield table(reported_paulis(misread, before, twirled=qubit in twirled), (qubit,))


def chances_to_misread(model: WeylNoiseModel, qubit: int) -> NDArray[np.float64]:
    """Return the chances that a qubit's readout misreads 0 and 1."""
    return model.readout_error(qubit)[[0, 1], [1, 0]]


def reported_paulis(misread: NDArray, noise: NDArray, *, twirled: bool) -> NDArray[np.float64]:
    """Return that map for the chances to misread 0 and 1, and the channel before the measurement.

    X is measured after a perfect H, and Y after a perfect S† and H. A twirled measurement
    reports a multiple of its Pauli.
    """
    reported, z = np.zeros(4), LETTERS.index("Z")
    reported[[0, z]] = misread[1] - misread[0], 1 - misread.sum()
    reported = reported @ noise * (np.eye(4)[z] if twirled else 1)
    return np.vstack([np.eye(4)[0], reported @ _basis_changes()])


@cache
def _basis_changes() -> NDArray[np.float64]:
    hadamard = HGate().to_matrix()
    changes = {"X": hadamard, "Y": hadamard @ SdgGate().to_matrix(), "Z": np.eye(2)}
    return np.array([transfer_matrix([changes[letter]]) for letter in LETTERS[1:]])


def _strings_of(observable: SparseObservable) -> Iterator[tuple[Projectors, SparsePauli, float]]:
    """Yield each term as the projectors that are applied as steps, a string and a coefficient."""
    coefficients = np.asarray(observable.coeffs).real
    # An ObservablesArray that the caller has built comes here unchecked.
    if not (np.abs(coefficients) <= 1e100).all():
        raise WeylError("An observable has a coefficient that is NaN or past 1e100. Rescale it.")
    qubits = np.asarray(observable.indices).tolist()
    factors = [_TERMS[term] for term in np.asarray(observable.bit_terms).tolist()]
    pairs = [(qubit, letter) for qubit, (letter, _) in zip(qubits, factors, strict=True)]
    bounds = np.asarray(observable.boundaries).tolist()
    for coefficient, begin, end in zip(coefficients.tolist(), bounds, bounds[1:], strict=False):
        string, signs = tuple(pairs[begin:end]), [sign for _, sign in factors[begin:end]]
        count = len(signs) - signs.count(0)
        if not count:
            yield (), string, coefficient
        elif count > _FEW_PROJECTORS and observable.num_qubits > _SMALL_CIRCUIT:
            marked = zip(string, signs, strict=True)
            yield tuple((*pair, sign) for pair, sign in marked if sign), string, coefficient
        else:
            choices = [
                [((), 0.5), ((pair,), 0.5 * sign)] if sign else [((pair,), 1.0)]
                for pair, sign in zip(string, signs, strict=True)
            ]
            for chosen in product(*choices):
                letters = tuple(pair for pairs_, _ in chosen for pair in pairs_)
                yield (), letters, coefficient * math.prod(factor for _, factor in chosen)
