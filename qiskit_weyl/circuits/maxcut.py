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
    """Return H = Σ w_ij Z_i Z_j over a graph's edges.

    A bit string of energy E cuts edges of the weight (Σ w_ij − E) / 2.

    Args:
        graph: A rustworkx graph. Its k-th node is qubit k. An edge's weight is its payload, or
            the payload's entry ``"weight"``, or 1 if it has none.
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
    """Return layers of RY on every qubit, each followed by CX on neighbouring qubits.

    Args:
        graph: A rustworkx graph, which gets one qubit for each node, or the number of qubits.
        depth: The number of layers.
        entanglement: ``"pairs"`` has CX(0, 1), CX(2, 3), … in every layer, as in the paper, so
            that different pairs are never entangled. ``"brickwork"`` has CX(1, 2), CX(3, 4), …
            in every second layer instead.

    Returns:
        A circuit on n qubits, whose parameter ``layer * n + qubit`` is the angle of that RY.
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
