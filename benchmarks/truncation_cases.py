"""Random circuits with exact values, for calibrating the truncation error."""

from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error

FAMILIES = list(
    product(("random", "trotter"), ("1D", "2D"), ("noiseless", "depolarizing", "damping"))
)
_ONE_QUBIT, _TWO_QUBIT = ["rx", "ry", "u"], ["cx", "cz", "rzz", "rxx", "ryy"]


class Case(NamedTuple):
    circuit: QuantumCircuit
    observable: SparsePauliOp
    noise: NoiseModel | None


def make_case(family, seed, small=False):
    angles, lattice, kind = family
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    if small:
        rows, columns = (1, 8) if lattice == "1D" else (2, 4)
    elif kind == "noiseless":
        rows, columns = (1, 16) if lattice == "1D" else (4, 4)
    else:
        rows, columns = (1, 10) if lattice == "1D" else [(3, 3), (2, 5)][rng.integers(2)]
    layers = _layers(rows, columns)
    build = _random_circuit if angles == "random" else _trotter_circuit
    circuit = build(rng, rows * columns, layers)
    return Case(circuit, _observable(rng, rows * columns, layers), _noise(rng, kind))


def exact_value(case):
    """Return the value from Aer's statevector or density matrix."""
    circuit = case.circuit.copy()
    circuit.save_expectation_value(case.observable, circuit.qubits)
    method = "statevector" if case.noise is None else "density_matrix"
    result = AerSimulator(method=method, noise_model=case.noise).run(circuit, shots=1).result()
    return float(result.data()["expectation_value"])


def with_parameters(circuit, shared):
    """Return a circuit with a parameter for each angle or each distinct angle, and the values."""
    angles = [angle for item in circuit.data if len(item.qubits) == 1 for angle in item.params]
    values, which = np.unique(angles, return_inverse=True)
    if not shared:
        values, which = np.array(angles), np.arange(len(angles))
    symbols, which = ParameterVector("x", len(values)), iter(which.tolist())
    result = circuit.copy_empty_like()
    for item in circuit.data:
        gate = item.operation
        if len(item.qubits) == 1 and gate.params:
            gate = gate.base_class(*(symbols[next(which)] for _ in gate.params))
        result.append(gate, item.qubits)
    return result, values


def _layers(rows, columns):
    grid = np.arange(rows * columns).reshape(rows, columns)
    layers = [
        [(line[k], line[k + 1]) for line in lines.tolist() for k in range(odd, len(line) - 1, 2)]
        for lines in (grid, grid.T)
        for odd in (0, 1)
    ]
    return [layer for layer in layers if layer]


def _random_circuit(rng, width, layers):
    circuit, spread = QuantumCircuit(width), rng.choice([0.03, 0.3, 0.6, 1.0, np.pi])
    single, entangler = rng.choice(["ry", "u"]), rng.choice(["cx", "cz", "rzz"])
    for depth in range(rng.integers(5, 17)):
        for qubit in range(width):
            angles = rng.uniform(-spread, spread, 1 + 2 * (single == "u"))
            if spread < 0.1:  # Near-Clifford: many tiny branches, which a threshold drops first.
                angles += np.pi / 2 * rng.choice(4, len(angles), p=[0.85, 0.05, 0.05, 0.05])
            getattr(circuit, single)(*angles, qubit)
        for pair in layers[depth % len(layers)]:
            getattr(circuit, entangler)(*rng.uniform(-2, 2, int(entangler == "rzz")), *pair)
    return circuit


def _trotter_circuit(rng, width, layers):
    circuit, model = QuantumCircuit(width), rng.choice(["kicked", "ising", "heisenberg"])
    field = rng.uniform(0.1, 1.3 if model == "kicked" else 0.6)
    coupling = -np.pi / 2 if model == "kicked" else rng.uniform(0.05, 0.6)
    if model == "heisenberg":
        circuit.x(range(0, width, 2))
    for _ in range(rng.integers(3, 8 if model == "heisenberg" else 16)):
        circuit.rx(field, range(width))
        for pair in (pair for layer in layers for pair in layer):
            for name in ("rxx", "ryy", "rzz") if model == "heisenberg" else ("rzz",):
                getattr(circuit, name)(coupling, *pair)
    return circuit


def _observable(rng, width, layers):
    pairs = [pair for layer in layers for pair in layer]
    terms = [
        [("Z", [width // 2], 1)],
        [("ZZ", pairs[rng.integers(len(pairs))], 1)],
        [("".join(rng.choice(list("XYZZ"), 3)), rng.permutation(width)[:3].tolist(), 1)],
        [("Z", [qubit], 1 / width) for qubit in range(width)],
        [("ZZ", pair, rng.normal() / 2) for pair in pairs]
        + [("X", [q], 0.3) for q in range(width)],
    ][rng.integers(5)]
    return SparsePauliOp.from_sparse_list(terms, width)


def _noise(rng, kind):
    if kind == "noiseless":
        return None
    rate = 10 ** rng.uniform(-3.3, -1.5)
    if kind == "depolarizing":
        one, two = depolarizing_error(rate / 10, 1), depolarizing_error(rate, 2)
    else:
        one = amplitude_damping_error(rate)
        two = one.expand(one)
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(one, _ONE_QUBIT)
    noise.add_all_qubit_quantum_error(two, _TWO_QUBIT)
    return noise
