"""Qiskit's standard gates and Pauli evolutions, as fixed tables and Pauli rotations."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from qiskit.circuit import Gate, ParameterExpression
from qiskit.circuit.library import PauliEvolutionGate, get_standard_gate_name_mapping
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.simulation.program.operations import Angle, Operation, Rotation, Table, table

# The axis on each qubit. Every other gate with parameters is built from these and from "u".
_AXES = {"rx": "X", "ry": "Y", "rz": "Z", "p": "Z"}
_AXES |= {"rxx": "XX", "ryy": "YY", "rzz": "ZZ", "rzx": "ZX"}


def standard_operations(
    name: str, qubits: tuple[int, ...], angles: Sequence[Angle]
) -> Iterator[Operation]:
    """Yield the operations of a standard gate whose parameters are ``angles``."""
    for operation in _recipe(name):
        sites = tuple([qubits[site] for site in operation.sites])
        if isinstance(operation, Table):
            yield Table(sites, operation.data)
            continue
        parts = [angles[parameter].scaled(factor) for parameter, factor in operation.angle.terms]
        offset = operation.angle.offset + sum(part.offset for part in parts)
        terms = tuple([term for part in parts for term in part.terms])
        yield Rotation(sites, operation.letters, Angle(offset, terms))


@lru_cache(maxsize=256)
def unitary_data(entries: bytes, num_qubits: int) -> bytes:
    """Return the bytes of a unitary's transfer matrix, given those of its complex entries."""
    unitary = np.frombuffer(entries, dtype=complex).reshape(2**num_qubits, -1)
    return table(transfer_matrix([unitary]).real, range(num_qubits)).data


@cache
def _recipe(name: str) -> tuple[Table | Rotation, ...]:
    """Return a gate's operations on qubits 0, 1, …, where slot k is its parameter k."""
    gate = get_standard_gate_name_mapping()[name]
    operations = tuple(_unrolled(gate, tuple(range(gate.num_qubits)), gate.params))
    if gate.num_qubits == 2 and len(operations) > 1:
        # Identities on both qubits make fusion join the parts, which would branch more if apart.
        identity = table(np.eye(16), (0, 1))
        return identity, *operations, identity
    return operations


def _unrolled(gate: Gate, sites: tuple[int, ...], symbols: list) -> Iterator[Table | Rotation]:
    if not sites:
        return
    if not gate.params:
        yield Table(sites, unitary_data(gate.to_matrix().astype(complex).tobytes(), len(sites)))
    elif gate.name in _AXES:
        letters = tuple(map(LETTERS.index, _AXES[gate.name]))
        yield Rotation(sites, letters, _linear(gate.params[0], symbols))
    elif gate.name == "u":
        theta, phi, lam = gate.params
        for axis, angle in (("Z", lam), ("Y", theta), ("Z", phi)):
            yield Rotation(sites, (LETTERS.index(axis),), _linear(angle, symbols))
    else:
        for inner in gate.definition.data:
            qubits = tuple(sites[gate.definition.find_bit(qubit).index] for qubit in inner.qubits)
            yield from _unrolled(inner.operation, qubits, symbols)


def _linear(angle: float | ParameterExpression, symbols: list) -> Angle:
    """Convert an angle that is linear in ``symbols``, whose positions become its slots."""
    if not isinstance(angle, ParameterExpression):
        return Angle(float(angle))
    present = [(k, symbol) for k, symbol in enumerate(symbols) if symbol in angle.parameters]
    offset = angle.bind_all(dict.fromkeys(symbols, 0.0))
    return Angle(float(offset), tuple((k, float(angle.gradient(s))) for k, s in present))


def pauli_rotations(gate: Any, qubits: tuple[int, ...]) -> Iterator[Rotation]:
    """Yield a product of Pauli rotations, with Qiskit's numbers or expressions as the angles."""
    if isinstance(gate, PauliEvolutionGate):
        terms = gate.synthesis.expand(gate)
    else:
        ((label, positions, sign),) = SparsePauliOp(gate.pauli()).to_sparse_list()
        terms = [(label, positions, float(sign.real) * gate.params[0])]
    for label, positions, angle in terms:
        pairs = [(qubits[k], LETTERS.index(c)) for c, k in zip(label, positions, strict=True)]
        if pairs := [pair for pair in pairs if pair[1]]:
            sites, letters = zip(*pairs, strict=True)
            yield Rotation(sites, letters, angle)
