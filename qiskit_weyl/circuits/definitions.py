"""Whether a gate goes by its matrix, by Pauli rotations or by its definition."""

from copy import copy
from typing import Any

from qiskit.circuit import (
    AnnotatedOperation,
    Gate,
    Instruction,
    ParameterExpression,
    QuantumCircuit,
)
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, SparseObservable
from qiskit.synthesis import SuzukiTrotter

from qiskit_weyl.exceptions import WeylError

MAX_MATRIX_QUBITS = 4


class NeedsBindingError(WeylError):
    """A custom gate can be decomposed only once its parameters have values."""


def is_subcircuit(operation: Any) -> bool:
    """Return whether an operation is just a named circuit, as ``to_instruction`` makes them."""
    return type(operation) in (Gate, Instruction) and operation.definition is not None


def has_matrix(gate: Any) -> bool:
    """Return whether a gate is defined by its matrix."""
    # A gate from an OpenQASM 2 file offers a matrix, but it is a composite like any other.
    return hasattr(gate, "__array__") and not type(gate).__module__.startswith("qiskit.qasm2")


def is_unbound(gate: Any) -> bool:
    """Return whether any of a gate's parameters has no value yet."""
    values = getattr(gate, "params", ())
    return any(isinstance(value, ParameterExpression) and value.parameters for value in values)


def is_pauli_rotations(gate: Any) -> bool:
    """Return whether a gate is, as a device would run it, a product of Pauli rotations."""
    if not isinstance(gate, PauliEvolutionGate):
        return gate.name == "pauli_product_rotation"
    # For projectors, Qiskit's own decomposition is far shorter than their sum of Paulis.
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = (t for p in parts if isinstance(p, SparseObservable) for t in p.to_sparse_list())
    paulis_only = all(set(letters) <= set("XYZ") for letters, _, _ in terms)
    return paulis_only and isinstance(gate.synthesis, SuzukiTrotter)


def takes_root(gate: Any) -> bool:
    """Return whether an annotated operation has a power that is no whole number."""
    if not isinstance(gate, AnnotatedOperation):
        return False
    return any(getattr(each, "power", 0) % 1 for each in gate.modifiers) or takes_root(gate.base_op)


def definition_of(gate: Any) -> QuantumCircuit:
    """Return a gate's definition, or what the transpiler makes of it if it has none."""
    unbound = is_unbound(gate)
    try:
        # A failed attempt could leave half a definition behind, which must not be the user's gate.
        definition = getattr(copy(gate) if unbound else gate, "definition", None)
        if definition is None:
            definition = None if unbound else _synthesised(gate)
        elif unbound:
            gate.definition = definition  # As Qiskit does, so that a random synthesis stays put.
    except (TypeError, ValueError, RuntimeError, AttributeError, QiskitError) as error:
        if not unbound:
            raise WeylError(f"The gate {gate.name!r} cannot be decomposed: {error}") from error
        definition = None
    if definition is None and unbound:
        raise NeedsBindingError(
            f"The gate {gate.name!r} has no definition in terms of its parameters. Give it one, "
            "or assign the parameters first."
        )
    if definition is None:
        raise WeylError(
            f"The instruction {gate.name!r} has no definition, and no matrix on at most "
            f"{MAX_MATRIX_QUBITS} qubits. Give it one, or remove it from the circuit."
        )
    return definition


def _synthesised(operation: Any) -> QuantumCircuit | None:
    """Decompose an abstract operation, such as a Clifford, if the transpiler knows how."""
    from qiskit.transpiler.passes import HighLevelSynthesis

    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    if takes_root(operation):
        # The transpiler multiplies all the powers first, and so can take another root.
        operation = _with_roots_taken(operation)
        if isinstance(operation, UnitaryGate):
            return circuit.compose(operation, circuit.qubits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    circuit = HighLevelSynthesis(qubits_initially_zero=False)(circuit)
    return None if any(inner.operation == operation for inner in circuit.data) else circuit


def _with_roots_taken(operation: AnnotatedOperation) -> UnitaryGate | AnnotatedOperation:
    """Return an operation in which a matrix stands for all up to the last fractional power."""
    outer: list = []
    while not operation.modifiers or getattr(operation.modifiers[-1], "power", 0) % 1 == 0:
        base, modifiers = operation.base_op, operation.modifiers
        outer = modifiers[-1:] + outer
        operation = AnnotatedOperation(base, modifiers[:-1]) if modifiers else base
    root = UnitaryGate(Operator(operation).data)
    return AnnotatedOperation(root, outer) if outer else root
