"""Each sampler's counts, against exact distributions from Aer and qiskit.quantum_info."""

import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit.library import CXGate, PauliEvolutionGate, efficient_su2
from qiskit.circuit.random import random_circuit, random_clifford_circuit
from qiskit.quantum_info import (
    DensityMatrix,
    PauliLindbladMap,
    SparsePauliOp,
    Statevector,
    random_clifford,
)
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke
from scipy.linalg import expm

from qiskit_weyl import SimulationCostError, WeylNoiseModel, WeylSamplerBackend, WeylWarning
from qiskit_weyl.algebra.transfer import superoperator_transfer
from qiskit_weyl.noise.channels import SparsePauliChannel
from qiskit_weyl.noise.parts import Layer
from qiskit_weyl.simulation.counts.sampling import Shots
from qiskit_weyl.simulation.estimate import Request
from qiskit_weyl.simulation.program.operations import Evolution, Measure, table
from tests.noise.examples import X, Z, aer_state, full_model, model_of
from tests.oracles import assert_follows

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")

READOUT = np.array([[0.97, 0.03], [0.1, 0.9]])


def sample(circuit, noise=None, *, method, shots=20_000):
    result = WeylSamplerBackend(noise).run(circuit, shots=shots, seed_simulator=1).result()
    assert result.results[0].metadata["methods"] == [method]
    return result.get_counts().int_outcomes()


def measured(circuit):
    return circuit.measure_all(inplace=False)


def with_readout(probabilities, matrices):
    result = np.reshape(probabilities, (2,) * len(matrices))
    for matrix in reversed(matrices):
        result = np.tensordot(result, matrix, (0, 0))
    return result.ravel()


def pauli_noise():
    model = aer.NoiseModel()
    add = model.add_all_qubit_quantum_error
    add(aer.pauli_error([("II", 0.9), ("IX", 0.06), ("YZ", 0.04)]), ["cx", "ecr", "iswap"])
    add(aer.depolarizing_error(0.05, 2), ["cz", "swap"])
    add(aer.pauli_error([("I", 0.9), ("Y", 0.03), ("Z", 0.07)]), ["h", "sx", "u"])
    add(aer.pauli_error([("I", 0.95), ("X", 0.05)]), "reset")
    model.add_all_qubit_readout_error(READOUT)
    return model


def damping_noise():
    model = pauli_noise()
    model.add_all_qubit_quantum_error(aer.amplitude_damping_error(0.1), ["ry", "x"])
    return model


def noisy_distribution(circuit, noise):
    return with_readout(aer_state(circuit, noise).diagonal(), [READOUT] * circuit.num_qubits)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 10**6))
def test_clifford_circuits_with_pauli_noise(seed):
    half = random_clifford_circuit(3, 8, ["h", "s", "sx", "y", "cx", "cz", "ecr", "swap"], seed)
    circuit = QuantumCircuit(3)
    circuit.reset(1)
    circuit.compose(half, inplace=True)
    circuit.u(0, 0.3, np.pi - 0.3, 0)
    circuit.append(aer.pauli_error([("III", 0.7), ("XIZ", 0.2), ("IYY", 0.1)]), [2, 0, 1])
    circuit.compose(half.inverse(), inplace=True)
    counts = sample(measured(circuit), pauli_noise(), method="stabilizer")
    assert_follows(counts, noisy_distribution(circuit, pauli_noise()))


@pytest.mark.parametrize("seed", range(4))
def test_cliffords_in_other_forms_keep_their_signs(seed):
    clifford = random_clifford(3, seed)
    circuit = QuantumCircuit(3)
    circuit.unitary(clifford.to_matrix(), [2, 0, 1])
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZ"), (2 * seed - 3) * np.pi / 4), range(3))
    circuit.rzx(-np.pi / 2, 2, 0)
    circuit.rx(np.pi / 2 + 1e-13, 1)
    plain = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    state = Statevector(plain)
    circuit.append(clifford.adjoint(), [2, 0, 1])
    expected = state.evolve(clifford.adjoint().to_matrix(), [2, 0, 1]).probabilities()
    assert_follows(sample(measured(circuit), method="stabilizer"), expected)


def test_a_large_rate_is_not_taken_for_a_probability():
    circuit = QuantumCircuit(3)
    error = aer.PauliLindbladError(["XIX", "IYI"], [0.6, 0.3])
    circuit.cz(0, 1)
    noise = WeylNoiseModel.from_pauli_lindblad_map(
        PauliLindbladMap.from_list([("XIX", 0.6), ("IYI", 0.3)]), circuit
    )
    expected = DensityMatrix(circuit).evolve(error.to_quantumchannel()).probabilities()
    assert_follows(sample(measured(circuit), noise, method="stabilizer"), expected)


def test_a_wide_layer_with_crosstalk():
    width, depth = 130, 4
    gates = [("cz", (q, q + 1)) for q in range(0, width - 2, 2)]
    terms = [("XX", [1, 126], 0.02), ("YX", [70, 129], 0.01), ("X", [140], 0.1)]
    noise = PauliLindbladMap.from_sparse_list(terms, 141)
    circuit = QuantumCircuit(width)
    circuit.x(100)
    for _, qubits in gates * depth:
        circuit.cz(*qubits)
    model = WeylNoiseModel.from_pauli_lindblad_map(noise, gates)
    counts = sample(measured(circuit), model, method="stabilizer")
    a, b = 2 + 2**126, 2**70 + 2**129
    index = {2**100 + flips: k for k, flips in enumerate([0, a, b, a + b])}
    p, q = (1 - np.exp(-2 * depth * np.array([0.02, 0.01]))) / 2
    assert_follows({index[k]: n for k, n in counts.items()}, np.kron([1 - q, q], [1 - p, p]))


@pytest.mark.parametrize("form", ["lindblad", "mixture"])
@pytest.mark.parametrize(("angle", "method"), [(np.pi, "stabilizer"), (1.0, "trajectories")])
def test_strong_and_wide_errors_between_measurements(form, angle, method):
    labels, weights, qubits = ["XIZIY", "IIXXZ", "IXIII"], [0.5, 0.25, 0.1], [2, 0, 4, 1, 3]
    error = aer.PauliLindbladError(labels, weights)
    if form == "mixture":
        error = aer.PauliError([*labels, "IIIII"], [*weights, 0.15])
    circuit = QuantumCircuit(5, 6)
    circuit.ry(angle, 0)
    circuit.cx(0, range(1, 5))
    state = DensityMatrix(circuit).evolve(error.to_quantumchannel(), qubits)
    # This measurement changes no probability, but has the circuit run shot by shot.
    circuit.measure(0, 5)
    circuit.append(error, qubits)
    circuit.cx(0, 1)
    circuit.measure(range(5), range(5))
    expected = state.evolve(CXGate(), [0, 1]).probabilities()
    counts = sample(circuit, method=method, shots=5000)
    final = np.bincount([key % 32 for key in counts], list(counts.values()))
    assert_follows(dict(enumerate(final)), expected)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(1, 5), st.integers(0, 10**6))
def test_any_small_circuit(width, seed):
    circuit = QuantumCircuit(width)
    circuit.ry(0.7, range(width))
    circuit.compose(random_circuit(width, 3, min(width, 3), reset=True, seed=seed), inplace=True)
    basis = ["u", "ry", "x", "cp", "cx", "ccx", "rxx"]
    circuit = transpile(circuit, basis_gates=basis, optimization_level=0)
    counts = sample(measured(circuit), damping_noise(), method="density_matrix")
    assert_follows(counts, noisy_distribution(circuit, damping_noise()))


def ansatz(width, reps=1):
    circuit = efficient_su2(width, reps=reps, entanglement="pairwise")
    return circuit.assign_parameters(
        np.random.default_rng(0).normal(0, 0.5, 2 * width * (reps + 1))
    )


@pytest.mark.parametrize(
    ("width", "noisy", "shots", "method"),
    [
        (3, False, 20_000, "density_matrix"),
        (8, True, 20_000, "density_matrix"),
        (12, False, 20_000, "trajectories"),
    ],
)
def test_wide_rotations_and_errors(width, noisy, shots, method):
    circuit = ansatz(width)
    circuit.append(PauliEvolutionGate(SparsePauliOp("XYZ"), 0.4), [0, 2, 1])
    circuit.ry(0.5, range(3))
    if noisy:
        circuit.append(aer.pauli_error([("III", 0.7), ("XIZ", 0.2), ("IYY", 0.1)]), [2, 0, 1])
    noise = aer.NoiseModel()
    noise.add_all_qubit_readout_error(READOUT)
    expected = (
        aer_state(circuit.decompose("PauliEvolution"), None).diagonal()
        if noisy
        else Statevector(circuit.decompose("PauliEvolution")).probabilities()
    )
    counts = sample(measured(circuit), noise, method=method, shots=shots)
    assert_follows(counts, with_readout(expected, [READOUT] * width))


@pytest.mark.parametrize(
    ("angle", "readout", "method"),
    [
        (np.pi / 2, np.array([[0.9, 0.1], [0.1, 0.9]]), "stabilizer"),
        (np.pi / 2, READOUT, "trajectories"),
        (1.0, READOUT, "trajectories"),
    ],
)
def test_a_condition_sees_the_misread_bit(angle, readout, method):
    circuit = QuantumCircuit(3, 3)
    circuit.ry(angle, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.x(0)
    with otherwise:
        circuit.y(2)
    circuit.measure([0, 2], [1, 2])
    noise = aer.NoiseModel()
    noise.add_readout_error(readout, [0])
    expected = np.zeros(8)
    for true, first, second in np.ndindex(2, 2, 2):
        chance = np.cos((angle - np.pi * true) / 2) ** 2 * readout[true, first]
        expected[first + 2 * second + 4 * (1 - first)] += chance * readout[true ^ first, second]
    assert_follows(sample(circuit, noise, method=method, shots=5000), expected)


@pytest.mark.parametrize(("angle", "method"), [(np.pi / 2, "stabilizer"), (1.0, "trajectories")])
def test_mid_circuit_measurements_against_copies_on_spare_qubits(angle, method):
    noise = pauli_noise() if method == "stabilizer" else damping_noise()
    circuit, deferred = QuantumCircuit(3, 4), QuantumCircuit(4)
    for each in (circuit, deferred):
        each.ry(angle, 0)
        each.cx(0, 1)
        each.append(aer.pauli_error([("III", 0.7), ("XIZ", 0.2), ("IYY", 0.1)]), [2, 0, 1])
    circuit.measure(1, 3)
    deferred.cx(1, 3, label="copy")
    for each in (circuit, deferred):
        each.reset(1)
        each.ry(2 * angle, 0)
        each.cx(0, 2)
    circuit.measure(range(3), range(3))
    counts = sample(circuit, noise, method=method, shots=5000)
    assert_follows(counts, noisy_distribution(deferred, noise))


@pytest.mark.parametrize(("value", "method"), [(2, "trajectories"), (7, "density_matrix")])
def test_loops_and_conditions_on_a_register(value, method):
    tested = ClassicalRegister(2)
    circuit = QuantumCircuit(3)
    circuit.add_register(tested, ClassicalRegister(1))
    with circuit.for_loop(range(3)) as turn:
        circuit.ry(0.3 * turn, [0, 1])
    circuit.measure([0, 1], tested)
    with circuit.if_test((tested, value)) as otherwise:
        circuit.x(2)
        circuit.measure(2, 0)
    with otherwise:
        circuit.h(2)
    circuit.measure(2, 2)
    first = np.kron(*[[np.cos(0.45) ** 2, np.sin(0.45) ** 2]] * 2)
    expected = np.kron([0.5, 0.5], first * (np.arange(4) != value))
    expected[7] += 1 - expected.sum()
    assert_follows(sample(circuit, method=method, shots=5000), expected)


def test_overwritten_bits_and_measurement_errors():
    circuit = QuantumCircuit(2, 3)
    circuit.ry(1.0, 0)
    circuit.measure(0, 2)
    circuit.ry(-1.0, 0)
    circuit.measure(0, 2)
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.pauli_error([("X", 0.1), ("I", 0.9)]), "measure")
    one = (1 - (0.8 * np.cos(1.0)) ** 2) / 2
    assert_follows(sample(circuit, noise, method="density_matrix"), [1 - one, 0, 0, 0, one])


def test_independent_pieces_and_light_cones_run_at_any_width():
    pair = ansatz(2)
    wide = QuantumCircuit(80)
    for qubit in range(0, 80, 2):
        wide.compose(pair, [qubit, qubit + 1], inplace=True)
    counts = sample(measured(wide), damping_noise(), method="density_matrix", shots=2000)
    outcomes = np.array([[key >> shift & 3 for shift in (0, 78)] for key in counts])
    both = np.bincount(outcomes @ [1, 4], list(counts.values()))
    expected = noisy_distribution(pair, damping_noise())
    assert_follows(dict(enumerate(both)), np.kron(expected, expected))


@pytest.mark.parametrize("form", ["lindblad", "mixture"])
def test_crosstalk_joins_pieces_of_a_circuit_that_is_not_clifford(form):
    errors = (((0, X), (2, X)), ((1, X), (3, Z), (4, X)), ((4, X),))
    channel = SparsePauliChannel(5, errors, np.array([0.1, 0.2, 0.3]), form)
    layer = Layer((("cx", (0, 1)), ("cx", (2, 3))), (0, 1, 2, 3, 7), channel)
    circuit = QuantumCircuit(4)
    circuit.ry(0.6, range(4))
    circuit.cx([0, 2], [1, 3])
    labels = ["IXIX", "ZIXI", "IIII"]
    error = aer.PauliLindbladError(labels, [0.1, 0.2, 0.3])
    if form == "mixture":
        error = aer.PauliError(labels, [0.1, 0.2, 0.7])
    expected = DensityMatrix(circuit).evolve(error.to_quantumchannel()).probabilities()
    counts = sample(measured(circuit), model_of(layers=(layer,)), method="density_matrix")
    assert_follows(counts, expected)


def test_few_measured_qubits_of_a_wide_circuit():
    # The ladder joins 40 qubits in the light cone, and then undoes itself.
    small = ansatz(3)
    ladder = QuantumCircuit(40)
    ladder.rx(0.3, range(3, 40))
    for qubit in reversed(range(39)):
        ladder.cx(qubit + 1, qubit, label="perfect")
    circuit = QuantumCircuit(40, 3)
    circuit.compose(ladder, inplace=True)
    for qubit in range(39):
        circuit.cx(qubit + 1, qubit, label="perfect")
    circuit.compose(small, [2, 0, 1], inplace=True)
    circuit.measure([2, 0, 1], range(3))
    counts = sample(circuit, damping_noise(), method="marginal")
    assert_follows(counts, noisy_distribution(small, damping_noise()))


def test_an_approximate_marginal_is_good_to_the_shot_noise_or_refused(monkeypatch):
    circuit = ansatz(16, reps=4)
    expected = Statevector(circuit).probabilities([7, 8])
    circuit.add_register(ClassicalRegister(2))
    circuit.measure([7, 8], [0, 1])
    assert_follows(sample(circuit, method="trajectories"), expected)
    monkeypatch.setattr("qiskit_weyl.simulation.costs.COUNTS_PURE_QUBITS", 0)
    assert_follows(sample(circuit, method="marginal", shots=2000), expected)
    monkeypatch.setattr("qiskit_weyl.simulation.counts.marginals._SECONDS", 0)
    with pytest.raises(SimulationCostError, match=r"out of reach.*WeylEstimator"):
        sample(circuit, method="marginal")


def test_a_marginal_that_is_not_exact_is_announced(monkeypatch):
    def sampled(method, precision):
        return Request("sample", precision)

    circuit = ansatz(13, reps=1)
    circuit.add_register(ClassicalRegister(1))
    for qubit in range(12):
        circuit.cx(qubit, qubit + 1)
    circuit.measure(12, 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Some counts")
        sample(circuit, damping_noise(), method="marginal", shots=10)
    monkeypatch.setattr("qiskit_weyl.simulation.counts.marginals.Request", sampled)
    with pytest.warns(WeylWarning, match="Some counts were drawn from an estimate"):
        sample(circuit, damping_noise(), method="marginal", shots=10)


@pytest.mark.parametrize("method", ["density_matrix", "trajectories"])
def test_a_continuous_evolution(method):
    hamiltonian, jump = SparsePauliOp(["XZ", "IY"], [1.0, 0.7]), np.array([[0, 0.6], [0, 0]])
    lowering, h, one = np.kron(np.eye(2), jump), hamiltonian.to_matrix(), np.eye(4)
    drift = -1j * h - lowering.T @ lowering / 2
    generator = np.kron(drift, one) + np.kron(one, drift.conj()) + np.kron(lowering, lowering)
    piece = [Evolution((table(superoperator_transfer(2.5 * generator), (0, 1)),))]
    piece += [Measure((qubit,), qubit, (0, 0)) for qubit in (0, 1)]
    piece += [Measure((0,), 2, (0, 0))] * (method == "trajectories")
    ((used, _, bits),) = Shots(5000, np.random.default_rng(1), threading.Event()).sample(piece)
    assert used == method
    counts = dict(enumerate(np.bincount(bits[:, :2] @ [1, 2])))
    assert_follows(counts, expm(2.5 * generator)[:, 0].reshape(4, 4).diagonal())


def test_other_circuits_are_refused():
    with pytest.raises(SimulationCostError, match=r"Circuit 1.*30 qubits.*WeylEstimator"):
        WeylSamplerBackend().run([measured(ansatz(2)), measured(ansatz(30))]).result()


def test_negative_rates_are_clipped_with_a_warning():
    circuit = QuantumCircuit(10)
    circuit.cz(3, 4)
    circuit.cx(6, 5)
    with pytest.warns(WeylWarning, match="negative rates"):
        sample(measured(circuit), full_model(), method="stabilizer", shots=10)


def test_a_calibrated_device_agrees_with_aer():
    device = FakeSherbrooke()
    circuit = ansatz(3)
    circuit.delay(40, 1, unit="us")
    circuit.h(1)
    layout = [60, 61, 62]
    circuit = transpile(
        measured(circuit),
        device,
        initial_layout=layout,
        scheduling_method="alap",
        seed_transpiler=1,
    )
    result = WeylSamplerBackend.from_backend(device).run(circuit, shots=10**6, seed_simulator=1)
    # Aer takes many seconds over the whole device, so its model is built for these qubits alone.
    for name, places in device.target.items():
        for qubits in places if name != "measure" else ():
            if qubits is not None and not set(qubits) <= set(layout):
                places[qubits] = None
    noise = aer.NoiseModel.from_backend(device)
    reference = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "measure":
            reference.save_probabilities(layout)
            break
        if {circuit.find_bit(q).index for q in item.qubits} <= set(layout):
            reference.append(item)
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    exact = simulator.run(reference, shots=1).result().data()["probabilities"]
    calibrations = map(device.properties().qubit_property, layout)
    errors = [(each["prob_meas1_prep0"][0], each["prob_meas0_prep1"][0]) for each in calibrations]
    expected = with_readout(exact, [[[1 - up, up], [down, 1 - down]] for up, down in errors])
    assert_follows(result.result().get_counts().int_outcomes(), expected)


def test_a_layers_noise_within_a_conditional():
    noise = PauliLindbladMap.from_sparse_list([("XX", [1, 3], 0.2), ("X", [9], 0.3)], 10)
    model = WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", (1, 2))])
    circuit = QuantumCircuit(4, 3)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.cz(1, 2)
    circuit.measure([1, 3], [1, 2])
    flip = (1 - np.exp(-0.4)) / 2
    expected = np.array([1, 1 - flip, 0, 0, 0, 0, 0, flip]) / 2
    assert_follows(sample(circuit, model, method="trajectories", shots=5000), expected)


def test_small_circuits_do_not_import_numba():
    program = """
import sys
from qiskit import QuantumCircuit
from qiskit_weyl import WeylSamplerBackend
circuit = QuantumCircuit(5)
circuit.ry(0.3, range(5))
circuit.cx(range(4), range(1, 5))
WeylSamplerBackend().run(circuit.measure_all(inplace=False)).result()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
