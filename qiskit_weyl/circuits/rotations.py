"""Gates that are products of Pauli rotations of any weight."""

import warnings
from typing import Any

from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp
from qiskit.synthesis import SuzukiTrotter

from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.exceptions import WeylWarning


def pauli_rotations(
    gate: Any, qubits: tuple[int, ...]
) -> list[tuple[tuple[int, ...], tuple[int, ...], Any]] | None:
    """Return a gate as (sites, letters, angle) rotations, or None if it is of another kind."""
    if gate.name == "pauli_product_rotation":
        ((label, positions, sign),) = SparsePauliOp(gate.pauli()).to_sparse_list()
        terms = [(label, positions, float(sign.real) * gate.params[0])]
    elif isinstance(gate, PauliEvolutionGate) and isinstance(gate.synthesis, SuzukiTrotter):
        terms = gate.synthesis.expand(gate)
        if any(set(label) - set(LETTERS) for label, _, _ in terms):
            return None  # Projectors: Qiskit's own decomposition is far shorter than their sum.
        _warn_of_trotter_error(gate)
    else:
        return None
    rotations = []
    for label, positions, angle in terms:
        pairs = [(qubits[k], LETTERS.index(c)) for c, k in zip(label, positions, strict=True)]
        if pairs := [pair for pair in pairs if pair[1]]:
            sites, letters = zip(*pairs, strict=True)
            rotations.append((sites, letters, angle))
    return rotations


def _warn_of_trotter_error(gate: PauliEvolutionGate) -> None:
    """Warn where the default formula differs from the matrix that ``Statevector`` would use."""
    if gate.synthesis.order != 1 or gate.synthesis.reps != 1:
        return
    operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    paulis: PauliList = SparsePauliOp.sum(
        [
            SparsePauliOp.from_sparse_observable(part)
            if isinstance(part, SparseObservable)
            else part
            for part in operators
        ]
    ).paulis
    if len(paulis) > 1 and len(paulis.commutes_with_all(paulis)) < len(paulis):
        warnings.warn(
            "A PauliEvolutionGate has terms that do not commute. It is simulated as a device "
            "would run it, by one Lie-Trotter step. Set its `synthesis`, or use "
            "LindbladEvolution for the exact evolution.",
            WeylWarning,
            stacklevel=2,
        )
