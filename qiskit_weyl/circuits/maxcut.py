"""The MaxCut problem and its ansatz, as Stilck França, Strelchuk and Studziński study them."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from rustworkx import PyGraph

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError


def maxcut_hamiltonian(graph: PyGraph) -> SparsePauliOp:
    r"""Return the Hamiltonian of the MaxCut problem on a graph.

    .. math::

        H = \sum_{(i, j)} w_{ij} Z_i Z_j

    The sum runs over the edges. A bit string with the energy :math:`E` cuts edges of the total
    weight :math:`(\sum w_{ij} - E) / 2`, so the ground state is the largest cut.

    Args:
        graph: A rustworkx graph, whose k-th node becomes qubit k. The weight of an edge is its
            payload, or the payload's entry ``"weight"``, or 1 if it has none.

    Returns:
        The Hamiltonian, with one term for each edge.

    Raises:
        WeylError: If the graph is not a rustworkx graph, has no nodes, or has a weight that is not
            a finite real number.

    Examples:
        >>> import rustworkx
        >>> from qiskit_weyl import maxcut_hamiltonian
        >>> maxcut_hamiltonian(rustworkx.generators.path_graph(3)).paulis.to_labels()
        ['IZZ', 'ZZI']
    """
    qubits = _qubits(graph)
    terms = [
        ("ZZ", [qubits[a], qubits[b]], _weight(payload)) if a != b else ("", [], _weight(payload))
        for a, b, payload in graph.weighted_edge_list()
    ]
    return SparsePauliOp.from_sparse_list(terms, len(qubits))


def maxcut_ansatz(
    graph: PyGraph | int, depth: int, *, entanglement: str = "pairs"
) -> QuantumCircuit:
    """Return the variational circuit that the paper uses for MaxCut.

    Each layer has an RY gate on every qubit, followed by CX gates on neighbouring qubits.

    Args:
        graph: A rustworkx graph, which gets one qubit for each node, or the number of qubits.
        depth: The number of layers.
        entanglement: With ``"pairs"``, every layer has CX(0, 1), CX(2, 3) and so on, as in the
            paper, so different pairs are never entangled. With ``"brickwork"``, every second layer
            has CX(1, 2), CX(3, 4) and so on instead.

    Returns:
        A circuit on n qubits. Its parameter number ``layer * n + qubit`` is the angle of the RY
        gate on that qubit in that layer.

    Raises:
        WeylError: If there are no qubits, the depth is below 1, or ``entanglement`` is unknown.

    Examples:
        >>> from qiskit_weyl import maxcut_ansatz
        >>> circuit = maxcut_ansatz(4, depth=2, entanglement="brickwork")
        >>> circuit.num_parameters, circuit.count_ops()["cx"]
        (8, 3)
    """
    size = graph if isinstance(graph, Real) else len(_qubits(graph))
    width, depth = _checks.whole("The number of qubits", size, 1), _checks.whole("depth", depth, 1)
    _checks.choice("entanglement", entanglement, ("pairs", "brickwork"))
    circuit = QuantumCircuit(width, name="maxcut")
    angles = iter(ParameterVector("θ", width * depth))
    for layer in range(depth):
        for qubit in circuit.qubits:
            circuit.ry(next(angles), qubit)
        first = layer % 2 if entanglement == "brickwork" else 0
        for control in range(first, width - 1, 2):
            circuit.cx(control, control + 1)
    return circuit


def _qubits(graph: Any) -> dict[int, int]:
    """Return each node's qubit. The indices of a graph that has lost nodes have gaps."""
    if not hasattr(graph, "weighted_edge_list"):
        raise WeylError(
            f"Expected a rustworkx graph, not {type(graph).__name__}. Convert a NetworkX graph "
            "with rustworkx.networkx_converter."
        )
    if not graph.num_nodes():
        raise WeylError("The graph has no nodes. Add some.")
    return {node: qubit for qubit, node in enumerate(graph.node_indices())}


def _weight(payload: Any) -> float:
    weight = payload.get("weight") if isinstance(payload, Mapping) else payload
    if weight is None:
        return 1.0
    if not isinstance(weight, Real) or not math.isfinite(weight):
        raise WeylError(f"An edge has the weight {weight!r}. Use finite real numbers, or None.")
    return float(weight)
