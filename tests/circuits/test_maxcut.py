import numpy as np
import pytest
import rustworkx as rx
from qiskit import QuantumCircuit

from qiskit_weyl import WeylError, maxcut_ansatz, maxcut_hamiltonian


def test_energies_give_the_weight_of_every_cut():
    graph = rx.PyGraph()
    graph.add_nodes_from(range(5))
    graph.remove_node(1)
    graph.add_edges_from([(0, 2, 1.5), (2, 3, None), (0, 4, {"weight": -2}), (3, 3, 7), (0, 2, 1)])
    edges = [(0, 1, 2.5), (1, 2, 1), (0, 3, -2), (2, 2, 7)]
    cuts = [sum(w * ((bits >> a ^ bits >> b) & 1) for a, b, w in edges) for bits in range(16)]
    energies = maxcut_hamiltonian(graph).to_matrix().diagonal()
    np.testing.assert_allclose((8.5 - energies) / 2, cuts)


@pytest.mark.parametrize(("entanglement", "second"), [("pairs", [0, 2]), ("brickwork", [1, 3])])
def test_the_ansatz(entanglement, second):
    angles, expected = np.arange(15) / 10, QuantumCircuit(5)
    for layer, controls in enumerate(([0, 2], second, [0, 2])):
        for qubit in range(5):
            expected.ry(angles[5 * layer + qubit], qubit)
        expected.cx(controls, [control + 1 for control in controls])
    for graph in (5, rx.generators.path_graph(5)):
        assert (
            maxcut_ansatz(graph, 3, entanglement=entanglement).assign_parameters(angles) == expected
        )


def test_bad_input():
    graph = rx.generators.path_graph(2)
    with pytest.raises(WeylError, match="depth"):
        maxcut_ansatz(graph, 0)
    with pytest.raises(WeylError, match="brickwork"):
        maxcut_ansatz(graph, 1, entanglement="full")
    with pytest.raises(WeylError, match="rustworkx"):
        maxcut_hamiltonian([(0, 1)])
    graph.add_edge(0, 1, "heavy")
    with pytest.raises(WeylError, match="heavy"):
        maxcut_hamiltonian(graph)
