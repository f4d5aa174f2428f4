"""Channels from Qiskit's instructions and Aer's errors, without importing Aer."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, SuperOp
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from qiskit_weyl.algebra.paulis import pauli_index, swap_qiskit_order
from qiskit_weyl.algebra.transfer import embed, tidy, transfer_matrix
from qiskit_weyl.algebra.weyl import eigenvalues_from_probabilities
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import (
    MAX_DENSE_QUBITS,
    AnyChannel,
    Channel,
    SparsePauliChannel,
    as_dense,
    indexed_pauli,
)

_PAULI_GATES = {"id": "I", "x": "X", "y": "Y", "z": "Z"}
# Up to this width a transfer matrix is the cheapest form of any channel.
_SMALL = 2


def instruction_channel(operation: Any) -> AnyChannel | None:
    """Return the channel of a noise instruction in a circuit, and None for anything else."""
    if operation.name == "quantum_channel":
        # Aer has no public way to read the error back.
        if not hasattr(operation, "_quantum_error"):
            raise WeylError(
                "This 'quantum_channel' instruction has lost its error, as happens in a file. "
                "Append the channel as a Kraus instruction, or put it in a noise model."
            )
        return error_channel(operation._quantum_error)
    if operation.name in ("kraus", "superop") or isinstance(operation, QuantumChannel):
        _check_width(operation.num_qubits)
        return Channel(_operation_matrix(operation))
    return None


def error_channel(error: Any) -> AnyChannel:
    """Convert Aer's ``QuantumError``, ``PauliError`` or ``PauliLindbladError``."""
    width = error.num_qubits
    if hasattr(error, "rates"):
        errors = [pauli_index(label.lstrip("-i")) for label in error.generators.to_labels()]
        return _pauli_channel(width, errors, error.rates, "lindblad")
    if hasattr(error, "paulis"):
        errors = [pauli_index(label.lstrip("-i")) for label in error.paulis.to_labels()]
        return _pauli_channel(width, errors, error.probabilities, "mixture")
    found = [_pauli_of(circuit) for circuit in error.circuits]
    if len(errors := [index for index in found if index is not None]) == len(found):
        return _pauli_channel(width, errors, error.probabilities, "mixture")
    _check_width(width)
    terms = zip(error.probabilities, error.circuits, strict=True)
    return Channel(tidy(np.asarray(sum(p * _circuit_matrix(circuit) for p, circuit in terms))))


def _pauli_channel(
    width: int, errors: list[int], weights: Sequence[float], form: str
) -> AnyChannel:
    """Return the cheaper form of a channel whose Pauli errors are given by their indices."""
    if min(weights, default=0) < -1e-8 or (form == "mixture" and abs(sum(weights) - 1) > 1e-6):
        raise WeylError(
            "This Pauli error is no physical channel: its rates or probabilities must not be "
            "negative, and probabilities must add up to 1."
        )
    totals: dict[int, float] = defaultdict(float)
    for index, weight in zip(errors, weights, strict=True):
        totals[index] += weight
    if form == "mixture" and (width <= _SMALL or (width <= MAX_DENSE_QUBITS and len(totals) > 64)):
        probabilities = np.bincount(list(totals), list(totals.values()), minlength=4**width)
        fidelities = tidy(eigenvalues_from_probabilities(probabilities))
        return Channel(np.diag(fidelities / fidelities[0]))
    totals.pop(0, None)
    generators = tuple(indexed_pauli(index, width) for index in totals)
    channel = SparsePauliChannel(width, generators, np.array(list(totals.values())), form)
    return as_dense(channel) if width <= _SMALL else channel


def _pauli_of(circuit: QuantumCircuit) -> int | None:
    """Return the index of the Pauli that a circuit applies, or None if it does anything else."""
    index = 0
    for item in circuit.data:
        label = item.params[0] if item.name == "pauli" else _PAULI_GATES.get(item.name)
        if label is None:
            return None
        for qubit, letter in zip(item.qubits, reversed(label), strict=True):
            index ^= pauli_index(letter) << 2 * circuit.find_bit(qubit).index
    return index


def _circuit_matrix(circuit: QuantumCircuit) -> NDArray:
    """Return the transfer matrix of one of the circuits that an Aer error chooses from."""
    width = circuit.num_qubits
    matrix = np.eye(4**width)
    for item in circuit.data:
        if item.name not in ("id", "barrier"):
            positions = [circuit.find_bit(qubit).index for qubit in item.qubits]
            step = _operation_matrix(item.operation)
            if positions != list(range(width)):
                step = embed(step, positions, width)
            matrix = step @ matrix
    return matrix


def _operation_matrix(operation: Any) -> NDArray:
    """Return a transfer matrix. The common cases avoid Qiskit's slower conversion."""
    name = operation.name
    if name == "pauli" or name in _PAULI_GATES:
        return _pauli_matrix(_PAULI_GATES.get(name) or operation.params[0])
    if name == "reset":
        return np.outer([1.0, 0, 1, 0], [1, 0, 0, 0])
    if name == "kraus" and not isinstance(operation, QuantumChannel):
        return transfer_matrix(operation.params)
    try:
        matrix = PTM(SuperOp(operation.params[0] if name == "superop" else operation)).data
    except QiskitError as error:
        raise WeylError(f"The noise instruction {name!r} has no matrix: {error}") from error
    return tidy(swap_qiskit_order(matrix))


@lru_cache(maxsize=64)
def _pauli_matrix(label: str) -> NDArray:
    certain = np.arange(4 ** len(label)) == pauli_index(label)
    return np.diag(eigenvalues_from_probabilities(certain.astype(float)))


def _check_width(width: int) -> None:
    if width > MAX_DENSE_QUBITS:
        raise WeylError(
            f"A channel that is not made of Pauli errors can act on at most {MAX_DENSE_QUBITS} "
            f"qubits, not {width}. Split it into smaller channels."
        )
