"""Rewriting loops and conditions on registers as the plain steps that the samplers take."""

from collections.abc import Sequence

from qiskit.circuit import CircuitInstruction, ClassicalRegister, QuantumCircuit
from qiskit.transpiler.passes import UnrollForLoops

from qiskit_weyl.circuits.reading import MAX_GATES
from qiskit_weyl.exceptions import WeylError

_MAX_CONDITION_BITS = 32


def with_plain_conditions(circuit: QuantumCircuit) -> QuantumCircuit:
    """Unroll ``for`` loops, and turn each test of a register into nested tests of its bits."""
    if not circuit.has_control_flow_op():
        return circuit
    if _unrolled_size(circuit) > MAX_GATES:
        raise WeylError(f"The circuit's loops come to more than the limit of {MAX_GATES:,} gates.")
    if _has_loop(circuit):
        circuit = UnrollForLoops()(circuit)
    return _bit_by_bit(circuit)


def _flows(circuit: QuantumCircuit) -> list[CircuitInstruction]:
    return [item for item in circuit.data if item.is_control_flow()]


def _has_loop(circuit: QuantumCircuit) -> bool:
    return any(
        item.name == "for_loop" or any(map(_has_loop, item.operation.blocks))
        for item in _flows(circuit)
    )


def _unrolled_size(circuit: QuantumCircuit) -> int:
    size = len(circuit.data)
    for item in _flows(circuit):
        indices = item.operation.params[0] if item.name == "for_loop" else None
        turns = len(indices) if isinstance(indices, Sequence) else 1
        size += turns * sum(map(_unrolled_size, item.operation.blocks))
    return size


def _bit_by_bit(circuit: QuantumCircuit) -> QuantumCircuit:
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if not item.is_control_flow() or item.name not in ("if_else", "box"):
            result.append(item, copy=False)
            continue
        flow = item.operation.replace_blocks([_bit_by_bit(b) for b in item.operation.blocks])
        condition = getattr(flow, "condition", None)
        tested = condition[0] if isinstance(condition, tuple) else None
        if isinstance(tested, ClassicalRegister) and 1 < len(tested) <= _MAX_CONDITION_BITS:
            nested = _nested(item.replace(operation=flow))
            result.compose(nested, nested.qubits, nested.clbits, inplace=True)
        else:
            result.append(item.replace(operation=flow), copy=False)
    return result


def _nested(item: CircuitInstruction) -> QuantumCircuit:
    register, value = item.operation.condition
    blank = QuantumCircuit(list(item.qubits), list(dict.fromkeys([*item.clbits, *register])))
    met, *rest = (blank.compose(block, item.qubits, item.clbits) for block in item.operation.blocks)
    unmet = rest[0] if rest else blank
    if value >> len(register):
        return unmet
    for k, bit in enumerate(register):
        outer = blank.copy_empty_like()
        outer.if_else((bit, bool(value >> k & 1)), met, unmet, blank.qubits, blank.clbits)
        met = outer
    return met
