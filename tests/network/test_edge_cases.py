"""Graphs and observables on which a tensor network is easily wrong, or slow."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import SimulationCostError
from tests.network.test_values import assert_exact, chain, kicked, network, pure_value
from tests.oracles import aer_value, depolarizing, estimate, pauli_on, random_observable


def interacting(edges, steps):
    """Return kicked Ising steps with fields that break their mapping to free fermions."""
    step = kicked(edges, 1, 0.7, 0.9)
    step.rz(0.4, step.qubits)
    step.ry(0.3, step.qubits)
    return step.repeat(steps).decompose()


def test_a_correlation_does_not_take_an_edge_without_entanglement():
    circuit = QuantumCircuit(8)
    circuit.h([0, 7])
    circuit.rxx(0.7, 0, 7)
    circuit.compose(interacting(chain(8), 10), inplace=True)
    observable = pauli_on("ZZ", [0, 7], 8)
    assert_exact(network(circuit, observable, precision=1e-6), pure_value(circuit, observable))


@pytest.mark.parametrize("among_larger_terms", [False, True])
def test_a_correlation_takes_both_ways_round_a_ring(among_larger_terms):
    circuit, observable = interacting([*chain(12), (11, 0)], 6), pauli_on("ZZ", [0, 6], 12)
    if among_larger_terms:
        observable += 2 * sum(pauli_on("Z", [site], 12) for site in range(4))
    result = network(circuit, observable, precision=0.1, max_bond=64)
    assert abs(result.data.evs - pure_value(circuit, observable)) < 2 * result.data.stds < 0.2


def test_a_tree_with_five_neighbours_is_not_too_dense():
    circuit = kicked([((site - 1) // 4, site) for site in range(1, 21)], 3)
    observable = pauli_on("Y", [0], 21) + pauli_on("Y", [1], 21)
    expected = estimate(circuit, observable, method="exact").data.evs
    assert_exact(network(circuit, observable, max_bond=8), expected)


def test_separate_qubits_are_chained_in_order():
    circuit, noise = QuantumCircuit(200), depolarizing(ry=0.1)
    circuit.ry(0.3, circuit.qubits)
    observable = SparsePauliOp.from_sparse_list([("ZZ", edge, 1) for edge in chain(200)], 200)
    result = network(circuit, observable, noise, max_memory_mb=1)
    assert_exact(result, 199 * (0.9 * np.cos(0.3)) ** 2)


def test_a_coefficient_past_single_precision():
    circuit, noise = kicked(chain(8), 8), depolarizing(rzz=0.01)
    observable = pauli_on("ZZ", [0, 4], 8)
    expected = -1e60 * aer_value(circuit, observable, noise)
    wide = QuantumCircuit(9).compose(circuit, range(1, 9))
    result = network(wide, -1e60 * pauli_on("ZZZ", [0, 1, 5], 9), noise, max_bond=16)
    assert abs(result.data.evs - expected) < 3 * result.data.stds < 1e59


def test_a_sum_of_long_strings_keeps_to_the_memory():
    observable = random_observable(np.random.default_rng(0), 40, 300)
    with pytest.raises(SimulationCostError, match="max_memory_mb"):
        network(kicked(chain(40), 1), observable, depolarizing(rzz=0.01), max_memory_mb=10)
