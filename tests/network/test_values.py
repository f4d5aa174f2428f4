"""The tensor-network engine against Aer, dense matrices and stabilizer states."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import (
    Clifford,
    DensityMatrix,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    StabilizerState,
    Statevector,
    random_clifford,
)
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError
from scipy.stats import unitary_group

from qiskit_weyl import SimulationCostError
from qiskit_weyl.simulation.network import bonds
from tests import oracles
from tests.oracles import aer_value, estimate, pauli_on

seeds = st.integers(0, 2**32 - 1)
few = settings(derandomize=True, max_examples=15, deadline=None)


def network(circuit, observable, noise=None, precision=0, **options):
    return estimate(circuit, observable, noise, precision=precision, method="network", **options)


def assert_exact(result, expected):
    assert (result.metadata["guarantee"], result.data.stds) == ("exact", 0)
    assert result.data.evs == pytest.approx(expected, abs=1e-10)


def kicked(edges, steps, kick=0.5, coupling=-0.9):
    circuit = QuantumCircuit(max(map(max, edges)) + 1)
    for _ in range(steps):
        circuit.rx(kick, sorted({qubit for edge in edges for qubit in edge}))
        for edge in edges:
            circuit.rzz(coupling, *edge)
    return circuit


def chain(width):
    return sorted(pairwise(range(width)), key=lambda edge: edge[0] % 2)


def pure_value(circuit, observable):
    return Statevector(circuit).expectation_value(observable).real


@few
@given(seeds, st.integers(1, 6), st.booleans())
def test_random_circuits_are_exact(seed, width, noisy):
    rng = np.random.default_rng(seed)
    circuit, noise = oracles.random_circuit(rng, width, 30), oracles.random_noise(rng)
    observable, noise = oracles.random_observable(rng, width, 5), noise if noisy else None
    assert_exact(network(circuit, observable, noise), aer_value(circuit, observable, noise))


@few
@given(seeds, st.integers(3, 5))
def test_every_kind_of_step_is_exact(seed, width):
    rng = np.random.default_rng(seed)
    circuit, state = oracles.exotic_circuit(rng, width, 12)
    observable = oracles.random_observable(rng, width, 8)
    assert_exact(network(circuit, observable), state.expectation_value(observable).real)


def test_wide_unitaries_keep_the_state_pure():
    circuit = kicked(chain(14), 2)
    circuit.append(PauliEvolutionGate(Pauli("XYZX"), 0.4), [3, 5, 6, 8])
    circuit.ccx(6, 9, 7)
    circuit.compose(kicked(chain(14), 3), inplace=True)
    observable = pauli_on("ZY", [4, 12], 14) + pauli_on("Y", [5], 14)
    result = network(circuit, observable, max_bond=128)
    assert_exact(result, pure_value(circuit.decompose("PauliEvolution"), observable))


@pytest.mark.parametrize("rate", [0, 0.02])
def test_readout_and_projectors(rate):
    circuit, noise = kicked(chain(5), 3), oracles.depolarizing(rzz=rate)
    misread = np.array([[0.97, 0.03], [0.1, 0.9]])
    noise.add_all_qubit_readout_error(misread)
    chances = oracles.aer_state(circuit, noise).probabilities().reshape([2] * 5)
    reported = np.einsum("abcde,aA,bB,cC,dD,eE", chances, *[misread] * 5)
    wide = QuantumCircuit(12).compose(circuit)
    result = network(wide, SparseObservable("I" * 7 + "01001"), noise, readout=True)
    assert_exact(result, reported[0, 1, 0, 0, 1])


def test_noise_that_reaches_across_gates():
    layer, circuit = kicked(chain(6), 1), QuantumCircuit(6)
    labels, rates = ["IIXIZI", "ZIIIIZ", "IYYYII", "IIIIZZ"], [0.02, 0.03, 0.05, 0.01]
    state = DensityMatrix.from_label("0" * 6)
    for _ in range(3):
        circuit.compose(layer, inplace=True)
        circuit.append(PauliLindbladError(labels, rates), range(6))
        state = state.evolve(layer)
        for label, rate in zip(labels, rates, strict=True):
            state += (1 - np.exp(-2 * rate)) / 2 * (state.evolve(Pauli(label)) - state)
    observable = pauli_on("ZY", [1, 3], 6) + pauli_on("Y", [5], 6)
    assert_exact(network(circuit, observable), state.expectation_value(observable).real)


@pytest.mark.filterwarnings("ignore:These gates got no noise")
@pytest.mark.parametrize("noisy", [False, True])
def test_a_chain_is_found_whatever_the_numbers_and_the_swaps(noisy):
    rng, width = np.random.default_rng(1), 30
    noise = oracles.depolarizing(rzz=0.01 * noisy)
    place, circuit = rng.permutation(width).tolist(), QuantumCircuit(width)
    for _ in range(3):
        circuit.rx(0.5, range(width))
        for first, second in chain(width):
            circuit.rzz(-0.9, place[first], place[second])
        for first, second in rng.permutation(width).reshape(-1, 2):
            circuit.swap(place[first], place[second])
            place[first], place[second] = place[second], place[first]
    result = network(circuit, pauli_on("Y", [place[15]], width), noise)
    assert_exact(result, aer_value(kicked(chain(9), 3), pauli_on("Y", [4], 9), noise))


def test_a_long_chain_agrees_with_aer_s_matrix_product_state():
    circuit = kicked(chain(60), 6)
    observable = sum(pauli_on("ZZ", edge, 60) for edge in chain(60)) / 59
    result = network(circuit, observable, precision=1e-4)
    circuit.save_expectation_value(observable, range(60))
    aer = AerSimulator(method="matrix_product_state", max_memory_mb=-1, max_parallel_threads=1)
    error = abs(result.data.evs - aer.run(circuit).result().data()["expectation_value"])
    assert error <= 3 * result.data.stds + 1e-10 < 3.1e-4


@pytest.mark.parametrize("max_bond", [1, 2, 4, 8, 16])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_truncated_value_says_so_and_covers(max_bond, noisy):
    noise = NoiseModel()
    damping = oracles.amplitude_damping_error(0.01)
    noise.add_all_qubit_quantum_error(damping.expand(damping), "rzz")
    width = 8 if noisy else 14
    circuit, observable = kicked(chain(width), 12), pauli_on("Z", [width // 2], width)
    result = estimate(circuit, observable, noise if noisy else None, max_bond=max_bond)
    truth = aer_value(circuit, observable, noise) if noisy else pure_value(circuit, observable)
    assert (result.metadata["method"], result.metadata["guarantee"]) == ("network", "truncated")
    assert result.metadata["convergence"][0][-1]["effort"] == max_bond
    assert 0 < abs(result.data.evs - truth) < 3 * result.data.stds


HEXAGON = [*chain(12), (11, 0), (0, 12), (4, 13), (8, 14)]


@pytest.mark.parametrize("steps", [5, 9])
def test_the_error_of_a_loop_is_in_the_error_bar(steps):
    circuit = kicked(HEXAGON, steps, 0.6, -np.pi / 2)
    observable = pauli_on("Z", [0], 15) + pauli_on("ZZ", [5, 6], 15)
    result = network(circuit, observable, precision=0.1, max_bond=64)
    assert abs(result.data.evs - pure_value(circuit, observable)) <= 3 * result.data.stds + 1e-10
    assert result.data.stds < 0.05


def test_a_noisy_ring_gives_each_term_a_network():
    circuit, noise = kicked([*chain(8), (7, 0)], 6), oracles.depolarizing(rzz=0.02)
    observable = pauli_on("Z", [0], 8) - 0.5 * pauli_on("YZ", [3, 4], 8)
    result = network(circuit, observable, noise, precision=0.01)
    assert (
        abs(result.data.evs - aer_value(circuit, observable, noise)) < 3 * result.data.stds < 0.03
    )
    with pytest.raises(SimulationCostError, match="loops"):
        network(kicked([*chain(6), (5, 0)], 6), pauli_on("Z", [0], 6))


@few
@given(seeds, st.integers(1, 8))
def test_a_stabilizer_that_runs_round_loops_is_seen(seed, depth):
    rng, edges = np.random.default_rng(seed), CouplingMap.from_hexagonal_lattice(2, 2, False)
    circuit = QuantumCircuit(width := edges.size())
    for _ in range(depth):
        for qubit in range(width):
            circuit.compose(random_clifford(1, rng).to_circuit(), [qubit], inplace=True)
        circuit.cz(*zip(*edges, strict=True))
    stabilizers = [Pauli(label) for label in Clifford(circuit).to_labels(mode="S")]
    products = [a @ b @ c for a, b, c in combinations(stabilizers[:9], 3)]
    lightest = min(stabilizers + products, key=lambda pauli: np.count_nonzero(pauli.x | pauli.z))
    assert StabilizerState(circuit).expectation_value(lightest) == 1
    assert_exact(network(circuit, SparsePauliOp(lightest), precision=0.01), 1)


def test_a_cluster_state_s_loop_is_seen():
    circuit = QuantumCircuit(6)
    circuit.h(range(6))
    circuit.cz(range(6), [1, 2, 3, 4, 5, 0])
    assert_exact(network(circuit, SparsePauliOp("IXIXIX"), precision=0.01), 1)


@pytest.mark.parametrize("shape", [(2, 7), (4, 4)])
def test_a_grid_is_covered(shape):
    circuit = kicked(list(CouplingMap.from_grid(*shape, bidirectional=False)), 3, 0.4, -0.4)
    observable = pauli_on("Y", [5], circuit.num_qubits)
    result = network(circuit, observable, precision=0.01, max_bond=32)
    assert abs(result.data.evs - pure_value(circuit, observable)) <= 3 * result.data.stds + 1e-10
    assert result.data.stds < 0.05


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_range_finder_reports_the_weight_that_it_really_drops(dtype):
    rng, size = np.random.default_rng(1), 256
    left, right = (unitary_group.rvs(size, random_state=rng) for _ in range(2))
    values = 1 / np.arange(1, size + 1) ** 2
    matrix = left * values @ right if dtype is complex else (left * values @ right).real
    scaled, basis, _, discarded = bonds._split(matrix, bonds.Truncation(64, 1e-15), exact=False)
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    lost = np.linalg.norm(matrix - scaled @ basis.T) ** 2
    assert discarded * squares.sum() == pytest.approx(lost, rel=1e-6)
    assert lost < 2 * squares[64:].sum()


def test_a_decomposition_that_fails_is_repeated_by_another_method(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError

    circuit, observable = kicked(chain(4), 3), pauli_on("Y", [1], 4)
    expected = pure_value(circuit, observable)
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert_exact(network(circuit, observable), expected)
