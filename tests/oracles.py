"""Random noisy circuits, and their values from simulators that share no code with ours."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, get_standard_gate_name_mapping
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    SparsePauliOp,
    random_quantum_channel,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
    pauli_error,
    thermal_relaxation_error,
)
from scipy.linalg import expm
from scipy.stats import binom, norm

from qiskit_weyl import WeylEstimator, WeylSamplerBackend

GATES = get_standard_gate_name_mapping()
ONE_QUBIT = ["h", "s", "t", "sx", "x", "rx", "ry", "rz", "u"]
TWO_QUBIT = ["cx", "cz", "ecr", "swap", "rzz", "rxx", "cp"]


def estimate(circuit, observables, noise=None, values=None, precision=None, **options):
    estimator = WeylEstimator(WeylSamplerBackend(noise), **options)
    return estimator.run([(circuit, observables, values)], precision=precision).result()[0]


def aer_state(circuit, noise=None):
    circuit = circuit.copy()
    circuit.save_density_matrix()
    simulator = AerSimulator(method="density_matrix", noise_model=noise, max_parallel_threads=1)
    return simulator.run(circuit, shots=1).result().data()["density_matrix"]


def aer_value(circuit, observable, noise=None):
    return aer_state(circuit, noise).expectation_value(SparsePauliOp(observable)).real


def dense_value(circuit, observable):
    return DensityMatrix(circuit).expectation_value(SparsePauliOp(observable)).real


def assert_follows(counts, probabilities):
    """Test every outcome at five sigma, and the mean log-likelihood, which pools rare ones."""
    probabilities = np.clip(np.real(probabilities), 1e-13, 1)
    seen = np.bincount(list(counts), list(counts.values()), len(probabilities))
    shots = seen.sum()
    tails = binom.cdf(seen, shots, probabilities), binom.sf(seen - 1, shots, probabilities)
    assert np.min(tails) > norm.sf(5)
    logs = np.log(probabilities)
    spread = np.sqrt(probabilities @ (logs - probabilities @ logs) ** 2 / shots)
    assert abs((seen / shots - probabilities) @ logs) <= 5 * spread + 1e-9


def standard_gate(name, rng, scale=np.pi):
    gate = GATES[name]
    return gate.base_class(*rng.uniform(-scale, scale, len(gate.params)))


def random_circuit(rng, width, gates, scale=np.pi):
    circuit = QuantumCircuit(width)
    for _ in range(gates):
        two = width > 1 and rng.random() < 0.4
        gate = standard_gate(rng.choice(TWO_QUBIT if two else ONE_QUBIT), rng, scale)
        circuit.append(gate, rng.permutation(width)[: gate.num_qubits].tolist())
    return circuit


def random_error(rng, width):
    strength = 10 ** rng.uniform(-3, -0.7)
    kind = rng.integers(5)
    if kind == 0:
        return depolarizing_error(strength, width)
    if kind == 1:
        labels = ["".join(rng.choice(list("IXYZ"), width)) for _ in range(3)]
        weights = strength * rng.dirichlet(np.ones(3))
        return pauli_error([("I" * width, 1 - strength), *zip(labels, weights, strict=True)])
    one = [
        amplitude_damping_error(strength),
        thermal_relaxation_error(1.0, 0.7, strength),
        coherent_unitary_error(standard_gate("r", rng, strength).to_matrix()),
    ][kind - 2]
    return one if width == 1 else one.expand(one)


def random_noise(rng):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(random_error(rng, 1), ONE_QUBIT)
    noise.add_all_qubit_quantum_error(random_error(rng, 2), TWO_QUBIT)
    return noise


def depolarizing(**rates):
    noise = NoiseModel()
    for name, rate in rates.items():
        noise.add_all_qubit_quantum_error(depolarizing_error(rate, GATES[name].num_qubits), name)
    return noise


def random_label(rng, width, identity=0.4):
    while True:
        label = "".join(rng.choice(list("IXYZ"), width, p=[identity, *[(1 - identity) / 3] * 3]))
        if set(label) != {"I"}:
            return label


def random_observable(rng, width, terms=3):
    return SparsePauliOp([random_label(rng, width) for _ in range(terms)], rng.normal(size=terms))


def exotic_circuit(rng, width, length):
    """Return a circuit with every kind of step, and the state that it prepares."""
    circuit, state = QuantumCircuit(width), DensityMatrix.from_label("0" * width)
    for _ in range(length):
        kind, kraus = rng.integers(8), None
        if kind == 0:
            pauli, time = SparsePauliOp(random_label(rng, width, 0.1)), rng.uniform(-2, 2)
            step, kraus = PauliEvolutionGate(pauli, time), [expm(-1j * time * pauli.to_matrix())]
        elif kind == 1:
            labels = ["I" * width, *(random_label(rng, width) for _ in range(3))]
            terms = list(zip(labels, rng.dirichlet([8, 1, 1, 1]), strict=True))
            step = pauli_error(terms)
            kraus = [np.sqrt(p) * SparsePauliOp(label).to_matrix() for label, p in terms]
        elif kind == 2:
            step = Kraus(random_quantum_channel(2 ** int(rng.integers(1, 3)), rank=2, seed=rng))
        elif kind == 3:
            step = standard_gate(rng.choice(["ccx", "cswap", "reset"]), rng)
        else:
            step = standard_gate(rng.choice(ONE_QUBIT + TWO_QUBIT), rng)
        qubits = rng.permutation(width)[: step.num_qubits].tolist()
        circuit.append(step, qubits)
        if kraus is None:
            state = state.evolve(step, qubits)
        else:
            state = DensityMatrix(sum(state.evolve(Operator(k), qubits).data for k in kraus))
    return circuit, state


def pauli_on(letters, qubits, width):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], width)
