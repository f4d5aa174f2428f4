"""An operation as a layer of blocks: its gates, and the qubits that they leave idle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import rustworkx
from numpy.typing import NDArray
from qiskit.circuit import CircuitInstruction, Delay, Gate, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.exceptions import WeylError


@dataclass(frozen=True, eq=False)
class Block:
    """A gate of the layer, or an idle qubit.

    Attributes:
        name: What the noise model files its noise under. None for an idle qubit.
        sites: Its one or two qubits, counted within the layer.
        transfer: The Pauli transfer matrix of the ideal gate.
    """

    name: str | None
    sites: tuple[int, ...]
    transfer: NDArray

    @cached_property
    def is_clifford(self) -> bool:
        """Whether the gate maps Paulis to Paulis."""
        return bool(np.abs(self.transfer - self.transfer.round()).max() < 1e-9)


def image(transfer: NDArray, pauli: int) -> tuple[int, int]:
    """Return the Pauli that a Clifford maps ``pauli`` to, and its sign."""
    output = int(np.abs(transfer[:, pauli]).argmax())
    return output, round(transfer[output, pauli])


def as_layer(operation: Gate | QuantumCircuit) -> QuantumCircuit:
    """Return the operation as a circuit of gates and delays, without barriers or classical bits.

    Raises:
        WeylError: If it is not unitary, or has parameters without values.
    """
    if isinstance(operation, Gate):
        layer = QuantumCircuit(operation.num_qubits)
        layer.append(operation, layer.qubits)
    elif isinstance(operation, QuantumCircuit):
        layer = QuantumCircuit(operation.num_qubits, name=operation.name)
        for instruction in operation.data:
            if isinstance(instruction.operation, Gate | Delay):
                sites = [operation.find_bit(qubit).index for qubit in instruction.qubits]
                layer.append(instruction.operation, sites)
            elif instruction.name != "barrier":
                raise WeylError(
                    f"A layer holds only gates and delays, but this one has {instruction.name!r}. "
                    "Remove it."
                )
    else:
        raise WeylError(
            f"operation must be a Gate or a QuantumCircuit, not {type(operation).__name__}."
        )
    if not layer.num_qubits:
        raise WeylError("The operation acts on no qubits.")
    if layer.parameters:
        names = ", ".join(parameter.name for parameter in layer.parameters)
        raise WeylError(f"The operation has parameters without values: {names}. Bind them first.")
    return layer


def find_blocks(layer: QuantumCircuit) -> list[Block]:
    """Split a layer into blocks. Gates that share qubits form one, named after the circuit.

    Raises:
        WeylError: If a block is wider than two qubits, or a gate has no matrix.
    """
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(layer.num_qubits))
    gates = [
        (gate, [layer.find_bit(qubit).index for qubit in gate.qubits])
        for gate in layer.data
        if gate.name != "delay" and gate.qubits
    ]
    graph.add_edges_from_no_data([(sites[0], site) for _, sites in gates for site in sites[1:]])
    blocks = []
    for group in sorted(map(sorted, rustworkx.connected_components(graph))):
        if len(group) > 2:
            raise WeylError(
                f"The gates on the operation's qubits {group} overlap or are too wide. A layer "
                "consists of one- and two-qubit gates on separate qubits: learn each layer of a "
                "deeper circuit on its own, or call learn_noise."
            )
        inside = [(gate, sites) for gate, sites in gates if sites[0] in group]
        name = layer.name if inside else None
        if len(inside) == 1:
            name, group = inside[0][0].label or inside[0][0].name, inside[0][1]
        blocks.append(Block(name, tuple(group), _transfer(inside, group)))
    return blocks


def _transfer(gates: list[tuple[CircuitInstruction, list[int]]], group: list[int]) -> NDArray:
    unitary = Operator(np.eye(2 ** len(group)))
    for gate, sites in gates:
        try:
            unitary = unitary.compose(Operator(gate.operation), [group.index(s) for s in sites])
        except QiskitError as error:
            raise WeylError(
                f"The gate {gate.name!r} has no matrix or definition, so its noise cannot be told "
                "from its action. Give it one."
            ) from error
    return transfer_matrix([unitary.data])
