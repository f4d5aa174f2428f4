"""Deep circuits. Each function returns the circuit, the observable, and Aer's noise or None."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error


class DeepWorkload(NamedTuple):
    circuit: QuantumCircuit
    observable: SparsePauliOp
    noise: NoiseModel | None = None


def pair_noise(gate, rate):
    """Return depolarizing noise after a two-qubit gate, or None at the rate 0."""
    if rate == 0:
        return None
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(rate, 2), [gate])
    return model


def chain_bonds(width):
    """Return the even bonds of a chain, and then the odd ones."""
    return [(left, left + 1) for left in sorted(range(width - 1), key=lambda left: left % 2)]


def z_on(site, width):
    return SparsePauliOp.from_sparse_list([("Z", [site], 1)], width)


def wall(rate=0.01, width=50, steps=20, anisotropy=1.0, site=26):
    """Trotter steps of an XXZ chain whose left half starts in |1⟩."""
    step = QuantumCircuit(width)
    for bond in chain_bonds(width):
        step.rxx(0.2, *bond)
        step.ryy(0.2, *bond)
        step.rzz(0.2 * anisotropy, *bond)
    start = QuantumCircuit(width)
    start.x(range(width // 2))
    return DeepWorkload(_repeated(start, step, steps), z_on(site, width), pair_noise("rzz", rate))


def mixed_field(rate=0.005, width=100, steps=18, kick=0.5, coupling=-0.6, site=50):
    """An Ising chain with transverse kicks and a longitudinal field."""
    step = QuantumCircuit(width)
    step.rx(kick, step.qubits)
    for bond in chain_bonds(width):
        step.rzz(coupling, *bond)
    step.rz(0.2, step.qubits)
    circuit = _repeated(QuantumCircuit(width), step, steps)
    return DeepWorkload(circuit, z_on(site, width), pair_noise("rzz", rate))


def all_pairs(width=20, seed=0, bound=True):
    """A noiseless ansatz with CX between all pairs, and an Ising energy."""
    circuit = efficient_su2(width, reps=4, entanglement="full")
    if bound:
        angles = np.random.default_rng(seed).uniform(-0.5, 0.5, circuit.num_parameters)
        circuit = circuit.assign_parameters(angles)
    terms = [("ZZ", [k, k + 1], 1 / width) for k in range(width - 1)]
    terms += [("X", [k], 1 / width) for k in range(width - 1)]
    return DeepWorkload(circuit, SparsePauliOp.from_sparse_list(terms, width))


def qaoa(width=100, layers=1, seed=1, bound=True):
    """MaxCut on a random cubic graph, not yet transpiled. Unbound, it takes `qaoa_angles`."""
    edges, angles = _cubic_graph(width, seed), ParameterVector("angle", 2 * layers)
    circuit = QuantumCircuit(width)
    circuit.h(circuit.qubits)
    for layer in range(layers):
        for edge in edges:
            circuit.rzz(angles[2 * layer], *edge)
        circuit.rx(angles[2 * layer + 1], circuit.qubits)
    if bound:
        circuit = circuit.assign_parameters(qaoa_angles(layers))
    terms = [("ZZ", edge, 1 / len(edges)) for edge in edges]
    return DeepWorkload(circuit, SparsePauliOp.from_sparse_list(terms, width))


def qaoa_angles(layers=1):
    """Return the cost and mixer angles of a linear ramp, layer by layer."""
    ramp = (np.arange(layers) + 0.5) / layers
    return np.column_stack([0.9 * ramp, -1.1 * (1 - ramp)]).ravel()


def molecule(path, rate=2e-4):
    """A UCCSD circuit as CX ladders, and the Hamiltonian.

    The JSON file has the numbers of `qubits` and `electrons`, and the `rotations` and `terms` as
    lists of (letters, qubits, coefficient).
    """
    stored = json.loads(Path(path).read_text(encoding="utf-8"))
    width = stored["qubits"]
    ansatz = QuantumCircuit(width)
    ansatz.x(range(stored["electrons"]))
    for letters, qubits, duration in stored["rotations"]:
        axis = SparsePauliOp.from_sparse_list([(letters, qubits, 1)], width)
        ansatz.append(PauliEvolutionGate(axis, duration), ansatz.qubits)
    circuit = transpile(ansatz, basis_gates=["cx", "rz", "sx", "x"], optimization_level=1)
    hamiltonian = SparsePauliOp.from_sparse_list(stored["terms"], width)
    return DeepWorkload(circuit, hamiltonian, pair_noise("cx", rate))


def _repeated(circuit, step, times):
    for _ in range(times):
        circuit.compose(step, inplace=True)
    return circuit


def _cubic_graph(width, seed):
    """Pair three stubs of each vertex at random, until there is no loop and no double edge."""
    rng, stubs = np.random.default_rng(seed), np.repeat(np.arange(width), 3)
    while True:
        pairs = np.sort(rng.permutation(stubs).reshape(-1, 2), axis=1)
        edges = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
        if len(edges) == len(pairs):
            return edges.tolist()
