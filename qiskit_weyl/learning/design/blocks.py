"""An operation as a layer of blocks: its gates, and the qubits that they leave idle."""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Barrier, Delay, Gate, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_weyl.algebra.local import connected_sites
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.circuits.approximations import warn_of_approximations
from qiskit_weyl.circuits.walk import IfElse, PlacedInstruction, Walk, instructions_as_written
from qiskit_weyl.exceptions import WeylError, WeylWarning


@dataclass(frozen=True, eq=False)
class GateBlock:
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


def as_layer(operation: Gate | QuantumCircuit) -> QuantumCircuit:
    """Return the operation as a circuit of gates and delays, without barriers or classical bits.

    Boxes, loops and composite gates on more than two qubits are opened.

    Raises:
        WeylError: If it is not unitary, or has parameters without values.
    """
    if isinstance(operation, Gate):
        circuit = QuantumCircuit(operation.num_qubits)
        circuit.append(operation, circuit.qubits)
    elif isinstance(operation, QuantumCircuit):
        circuit = operation
    else:
        raise WeylError(
            f"operation must be a Gate or a QuantumCircuit, not {type(operation).__name__}."
        )
    layer = QuantumCircuit(circuit.num_qubits, name=circuit.name)
    for placed in Walk(keep_whole=lambda gate: len(gate.qubits) <= 2).over(circuit):
        part = None if isinstance(placed, IfElse) else placed.instruction.operation
        if isinstance(part, Gate | Delay):
            layer.append(part, placed.qubits)
        elif not isinstance(part, Barrier):
            raise WeylError(
                "A layer holds only gates and delays, but this one has "
                f"{getattr(part, 'name', 'if_else')!r}. Remove it."
            )
    if not layer.num_qubits:
        raise WeylError("The operation acts on no qubits.")
    if layer.parameters:
        names = ", ".join(parameter.name for parameter in layer.parameters)
        raise WeylError(f"The operation has parameters without values: {names}. Bind them first.")
    warn_of_approximations(each.operation for each in circuit.data if not each.is_standard_gate())
    return layer


def find_blocks(layer: QuantumCircuit) -> list[GateBlock]:
    """Split a layer into blocks. Gates that share qubits form one, named after the circuit.

    Raises:
        WeylError: If a block is wider than two qubits, or a gate has no matrix.
    """
    gates = [
        g for g in instructions_as_written(layer) if g.instruction.name != "delay" and g.qubits
    ]
    supports = [*(gate.qubits for gate in gates), *((site,) for site in range(layer.num_qubits))]
    blocks = []
    for group in connected_sites(supports):
        if len(group) > 2:
            raise WeylError(
                f"The gates on the operation's qubits {list(group)} overlap or are too wide. A "
                "layer consists of one- and two-qubit gates on separate qubits: learn each layer "
                "of a deeper circuit on its own, or call learn_noise."
            )
        inside = [gate for gate in gates if gate.qubits[0] in group]
        name = layer.name if inside else None
        if len(inside) == 1:
            name, group = inside[0].name, inside[0].qubits
        blocks.append(GateBlock(name, group, _transfer(inside, group)))
    return blocks


def warn_of_made_up_name(layer: QuantumCircuit, blocks: list[GateBlock]) -> None:
    """Warn if noise would be filed under the name that Qiskit gives an unnamed circuit."""
    if re.fullmatch(r"circuit(-\d+)+", layer.name) and layer.name in [b.name for b in blocks]:
        warnings.warn(
            "Gates that share qubits are learned as one channel, which is filed under the "
            f"circuit's name, {layer.name!r}. Qiskit made that name up, and no other circuit will "
            "match it. Name the circuit and append it as a gate, or call learn_noise to learn "
            "each gate.",
            WeylWarning,
            stacklevel=3,
        )


def _transfer(gates: list[PlacedInstruction], group: tuple[int, ...]) -> NDArray:
    """Return the transfer matrix of some gates in turn, with ``group[k]`` as its qubit k."""
    unitary = Operator(np.eye(2 ** len(group)))
    for gate in gates:
        try:
            matrix = Operator(gate.instruction.operation)
        except QiskitError as error:
            raise WeylError(
                f"The gate {gate.name!r} has no matrix or definition, so its noise cannot be told "
                "from its action. Give it one."
            ) from error
        unitary = unitary.compose(matrix, [group.index(site) for site in gate.qubits])
    return transfer_matrix([unitary.data])
