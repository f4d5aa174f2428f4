"""Moving the rates of Pauli errors through gates."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, PauliLindbladMap

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import (
    MAX_DENSE_QUBITS,
    SparsePauli,
    SparsePauliChannel,
    indexed_pauli,
)
from qiskit_weyl.noise.nonnegative import NEGLIGIBLE
from qiskit_weyl.noise.parts import describe


class Mixing(NamedTuple):
    """A gate, as the share of each Pauli error (column) that it turns into each other (row)."""

    qubits: tuple[int, ...]
    shares: NDArray


def gate_mixing(gate: Gate, qubits: tuple[int, ...]) -> Mixing:
    """Return the squares of a gate's transfer matrix.

    They are exact for a Clifford gate. For another they give the twirl, to first order in noise.
    """
    problem = f"Noise cannot be moved through {describe(gate.name, qubits)}"
    if gate.is_parameterized() or len(qubits) > MAX_DENSE_QUBITS:
        raise WeylError(
            f"{problem}. The content of a box must be gates on at most {MAX_DENSE_QUBITS} qubits, "
            "with values for their parameters."
        )
    try:
        return Mixing(qubits, transfer_matrix([Operator(gate).data]) ** 2)
    except QiskitError as error:
        raise WeylError(f"{problem}, which has no matrix. Transpile the circuit.") from error


class ErrorRates:
    """Independent Pauli errors on physical qubits, by their rates."""

    def __init__(self, rates: Iterable[tuple[SparsePauli, float]] = ()) -> None:
        self._rates: dict[SparsePauli, float] = {}
        self._on_qubit: dict[int, set[SparsePauli]] = defaultdict(set)
        self._add(rates)

    def __add__(self, other: "ErrorRates") -> "ErrorRates":
        return ErrorRates([*self._rates.items(), *other._rates.items()])

    @classmethod
    def of(cls, channel: SparsePauliChannel, qubits: Sequence[int]) -> "ErrorRates":
        """Return the errors of a channel whose site k is ``qubits[k]``."""
        errors = (tuple((qubits[s], letter) for s, letter in pairs) for pairs in channel.generators)
        return cls(zip(errors, channel.weights.tolist(), strict=True))

    @classmethod
    def after(cls, steps: Iterable["Mixing | ErrorRates"]) -> "ErrorRates":
        """Return the noise after some perfect gates that equals the noise between them."""
        errors = cls()
        for step in steps:
            if isinstance(step, Mixing):
                errors._pass(step)
            else:
                errors._add(step._rates.items())
        return errors

    @classmethod
    def before(cls, steps: Sequence["Mixing | ErrorRates"]) -> "ErrorRates":
        """Return the same noise as it acts before the gates."""
        return cls.after(
            Mixing(step.qubits, step.shares.T) if isinstance(step, Mixing) else step
            for step in reversed(steps)
        )

    def qubits(self) -> set[int]:
        """Return the qubits that have errors."""
        return {qubit for qubit, errors in self._on_qubit.items() if errors}

    def to_map(self, qubits: Sequence[int]) -> PauliLindbladMap:
        """Return the marginal on some qubits, as a map whose qubit k is ``qubits[k]``."""
        site_of = {qubit: site for site, qubit in enumerate(qubits)}
        marginal = ErrorRates(
            (tuple((site_of[q], letter) for q, letter in error if q in site_of), rate)
            for error, rate in self._rates.items()
        )
        terms = [
            ("".join(LETTERS[letter] for _, letter in error), [site for site, _ in error], rate)
            for error, rate in sorted(marginal._rates.items())
        ]
        return PauliLindbladMap.from_sparse_list(terms, len(qubits))

    def _add(self, rates: Iterable[tuple[SparsePauli, float]]) -> None:
        for pairs, rate in rates:
            if pairs and rate:
                error = tuple(sorted(pairs))
                self._rates[error] = self._rates.get(error, 0) + rate
                for qubit, _ in error:
                    self._on_qubit[qubit].add(error)

    def _pass(self, gate: Mixing) -> None:
        moved = []
        for error in sorted(set().union(*(self._on_qubit[qubit] for qubit in gate.qubits))):
            rate, letters = self._rates.pop(error), dict(error)
            for qubit in letters:
                self._on_qubit[qubit].remove(error)
            index = sum(letters.pop(qubit, 0) << 2 * k for k, qubit in enumerate(gate.qubits))
            for image in np.flatnonzero(gate.shares[:, index] > NEGLIGIBLE).tolist():
                inside = ((gate.qubits[k], p) for k, p in indexed_pauli(image, len(gate.qubits)))
                moved.append(((*letters.items(), *inside), rate * gate.shares[image, index]))
        self._add(moved)
