"""The numbers that the fit adjusts, and the noisy gates, states and effects that they give.

The noise after a gate is exp(Σ x_k G_k), with a generator for the rotation about each Pauli, for
each Pauli error, and for the damping of each qubit.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.learning.untwirled.crosstalk import EDGE_ERRORS
from qiskit_weyl.learning.untwirled.design import IdealGate
from qiskit_weyl.learning.untwirled.outcomes import Linearized, NoisyQubit
from qiskit_weyl.noise.covariance import PREPARATION, READOUT, Term
from qiskit_weyl.noise.parts import PlacedGate

# The states |0⟩ and |1⟩ as rows. Halved, they are the effects of a perfect measurement.
_BITS = np.array([[1.0, 0, 1, 0], [1, 0, -1, 0]])


class GateSet:
    """The terms of a fit.

    Attributes:
        terms: What each number stands for.
        gates: The places of each gate's numbers, and of each edge's.
        readout: Those of each qubit's probabilities to misread 0 and 1.
        preparation: That of each qubit's probability to start in 1.
    """

    def __init__(
        self, gates: Sequence[PlacedGate], edges: Sequence[PlacedGate], qubits: Sequence[int]
    ) -> None:
        self.terms: list[Term] = []
        self.gates = {key: self._add(*key, _errors(len(key[1]))) for key in gates}
        self.gates |= {key: self._add(*key, EDGE_ERRORS) for key in edges}
        flips = [("flip", "0"), ("flip", "1")]
        self.readout = {qubit: self._add(READOUT, (qubit,), flips) for qubit in qubits}
        self.preparation = {qubit: self._add(PREPARATION, (qubit,), flips[:1]) for qubit in qubits}

    def _add(
        self, source: str, qubits: tuple[int, ...], errors: Sequence[tuple[str, str]]
    ) -> NDArray[np.intp]:
        self.terms += [Term(source, qubits, *error) for error in errors]
        return np.arange(len(self.terms) - len(errors), len(self.terms))


class NoisyGateSet:
    """A gate set at some values of its numbers.

    Attributes:
        channels: The noise after each gate.
    """

    def __init__(self, gate_set: GateSet, values: NDArray) -> None:
        self._gate_set, self._values = gate_set, values
        self._cliffords: dict[tuple, Linearized] = {}
        self.channels: dict[PlacedGate, Linearized] = {}
        for key, columns in gate_set.gates.items():
            generators = _generators(tuple(gate_set.terms[column][2:] for column in columns))
            channel = expm(np.tensordot(values[columns], generators, 1))
            slopes = (generators @ channel + channel @ generators) / 2
            self.channels[key] = Linearized(channel[None], slopes[:, None], columns)

    def numbers(self, key: PlacedGate) -> tuple[NDArray, NDArray[np.intp]]:
        """Return the numbers of a gate or an edge, and their places."""
        return self._values[self._gate_set.gates[key]], self._gate_set.gates[key]

    def words(self, words: Sequence[Sequence[IdealGate]], qubits: tuple[int, ...]) -> Linearized:
        """Return the noisy product of each list of gates."""
        names = dict.fromkeys(gate.name for word in words for gate in word if gate.name)
        noise = {name: self.channels[name, qubits] for name in names}
        size, terms = 4 ** len(qubits), len(_errors(len(qubits)))
        values = np.empty((len(words), size, size))
        slopes = np.zeros((len(words), len(noise), terms, size, size))
        for index, word in enumerate(words):
            value, slope = np.eye(size), slopes[index]
            for name, transfer in word:
                value, slope = transfer @ value, transfer @ slope
                if name:
                    slope = noise[name].values[0] @ slope
                    slope[list(noise).index(name)] += noise[name].slopes[:, 0] @ value
                    value = noise[name].values[0] @ value
            values[index], slopes[index] = value, slope
        columns = np.array([each.columns for each in noise.values()], dtype=np.intp).ravel()
        return Linearized(
            values, slopes.reshape(len(words), -1, size, size).swapaxes(0, 1), columns
        )

    def qubit(self, qubit: int, cliffords: Sequence[Sequence[IdealGate]]) -> NoisyQubit:
        """Return a qubit whose Cliffords are made of these gates."""
        flip = (_BITS[1] - _BITS[0])[None, :, None]
        # Misreading a bit moves its effect from its own result to the other.
        misread = np.array([np.outer([-1, 1], _BITS[0]), np.outer([1, -1], _BITS[1])]) / 2
        key = qubit, *(tuple((g.name, g.transfer.tobytes()) for g in word) for word in cliffords)
        if key not in self._cliffords:
            self._cliffords[key] = self.words(cliffords, (qubit,))
        return NoisyQubit(
            self._linear(_BITS[0][:, None], flip, self._gate_set.preparation[qubit]),
            self._cliffords[key],
            self._linear(_BITS / 2, misread, self._gate_set.readout[qubit]),
        )

    def _linear(self, ideal: NDArray, slopes: NDArray, columns: NDArray[np.intp]) -> Linearized:
        value = ideal + np.tensordot(self._values[columns], slopes, 1)
        return Linearized(value[None], slopes[:, None], columns)


@cache
def _errors(width: int) -> list[tuple[str, str]]:
    paulis = pauli_labels(width)[1:]
    qubits = ["I" * (width - 1 - qubit) + "Z" + "I" * qubit for qubit in range(width)]
    kinds = {"rotation": paulis, "pauli": paulis, "damping": qubits}
    return [(kind, label) for kind, labels in kinds.items() for label in labels]


@cache
def _generators(errors: tuple[tuple[str, str], ...]) -> NDArray:
    return np.array([error_generator(*error) for error in errors])
