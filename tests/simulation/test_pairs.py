"""Circuits of disjoint pairs, against Aer's density matrix of each pair."""

import threading
import warnings
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit.circuit.library import CXGate, XGate
from qiskit.quantum_info import DensityMatrix, random_unitary
from qiskit_aer import noise as aer

from qiskit_weyl import WeylError, WeylNoiseModel, WeylSamplerBackend, WeylWarning
from qiskit_weyl.circuits import flat
from qiskit_weyl.noise.channels import SparsePauliChannel
from qiskit_weyl.noise.parts import Relaxation
from qiskit_weyl.provider import results
from tests.noise.examples import X, Z, aer_state, model_of
from tests.oracles import assert_follows

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")


def run(circuits, noise=None, shots=20_000):
    """Return each circuit's counts, by outcomes that are numbers."""
    result = WeylSamplerBackend(noise).run(circuits, shots=shots, seed_simulator=1).result()
    return [result.get_counts(k).int_outcomes() for k in range(len(result.results))]


def marginal(counts, clbits):
    found = {}
    for outcome, count in counts.items():
        key = sum((outcome >> clbit & 1) << k for k, clbit in enumerate(clbits))
        found[key] = found.get(key, 0) + count
    return found


def dense_error(width, rng):
    unitary = aer.mixed_unitary_error(
        [(np.eye(2**width), 0.95), (random_unitary(2**width, seed=rng).data, 0.05)]
    )
    damping = aer.amplitude_damping_error(rng.uniform(0.01, 0.05))
    return unitary.compose(damping, qargs=[0])


def random_block(width, rng):
    """Return a circuit on one or two qubits, and the errors of its gates by name and qubits."""
    circuit = QuantumCircuit(width)
    for _ in range(rng.integers(2, 25)):
        first, *second = rng.permutation(width).tolist()
        angle = rng.choice([0.4, np.pi / 2, -2.0])
        gates = [("rz", angle), ("rx", angle), ("sx",), ("x",)]
        gates += [("cx",), ("ecr",), ("rzz", angle)] * (width - 1)
        name, *angles = gates[rng.integers(len(gates))]
        getattr(circuit, name)(*angles, first, *(second if name in ("cx", "ecr", "rzz") else []))
    used = {(i.name, tuple(circuit.find_bit(q).index for q in i.qubits)) for i in circuit.data}
    return circuit, {gate: dense_error(len(gate[1]), rng) for gate in sorted(used)}


@pytest.mark.parametrize("seed", range(4))
def test_pairs_and_single_qubits_with_dense_noise(seed):
    rng, width = np.random.default_rng(seed), 14
    blocks = np.split(rng.permutation(width), [2, 4, 5, 7, 9, 10, 12])
    clbits, unmeasured = rng.permutation(width), {blocks[0][seed % 2], *blocks[1]}
    circuit, noise, expected = QuantumCircuit(width, width), aer.NoiseModel(), []
    for qubits in map(np.ndarray.tolist, blocks):
        (block, errors), own = random_block(len(qubits), rng), aer.NoiseModel()
        for (name, sites), error in errors.items():
            own.add_quantum_error(error, name, sites)
            noise.add_quantum_error(error, name, [qubits[site] for site in sites])
        circuit.compose(block, qubits, inplace=True)
        circuit.barrier()
        kept, confusion = [k for k, q in enumerate(qubits) if q not in unmeasured], np.eye(1)
        for site in kept:
            up, down = rng.uniform(0, 0.2, 2)
            matrix = [[1 - up, up], [down, 1 - down]]
            noise.add_readout_error(matrix, [qubits[site]])
            confusion = np.kron(matrix, confusion)
            circuit.measure(qubits[site], clbits[qubits[site]])
        if kept:
            probabilities = DensityMatrix(aer_state(block, own)).probabilities(kept) @ confusion
            expected.append(([int(clbits[qubits[site]]) for site in kept], probabilities))
    model = WeylNoiseModel.from_aer(noise)

    flattened = flat.Flattener(model).flatten(circuit)
    instructions, numbers = flat.FlatLowering(model).numbered(flattened)
    assert instructions.distributions(numbers, lambda: None) is not None
    (counts,) = run(circuit, model, shots=50_000)
    # Two blocks together also show that they are independent.
    for (bits, first), (more, second) in pairwise(expected):
        assert_follows(marginal(counts, bits + more), np.kron(second, first))


def test_the_distribution_of_a_long_pair_is_exact():
    rng, noise = np.random.default_rng(0), aer.NoiseModel()
    circuit = QuantumCircuit(2)
    for _ in range(200):
        circuit.rx(rng.normal(), 0)
        circuit.sx(1)
        circuit.ecr(1, 0)
    error = aer.coherent_unitary_error(random_unitary(4, seed=rng).data)
    noise.add_quantum_error(error.compose(aer.amplitude_damping_error(0.01), [0]), "ecr", [1, 0])
    expected, model = aer_state(circuit, noise).diagonal().real, WeylNoiseModel.from_aer(noise)
    flattened = flat.Flattener(model).flatten(circuit.measure_all(inplace=False))
    instructions, numbers = flat.FlatLowering(model).numbered(flattened)
    found = instructions.distributions(numbers, lambda: None).probabilities
    np.testing.assert_allclose(found, [expected], atol=1e-10)


@pytest.mark.parametrize("limit", [6, 2**14])
def test_the_circuits_of_a_job_may_differ_in_pairs_bits_and_kind(limit, monkeypatch):
    monkeypatch.setattr(flat, "_MAX_DISTINCT", limit)
    register, circuits = QuantumRegister(3), []
    noise = aer.NoiseModel()
    noise.add_quantum_error(aer.amplitude_damping_error(0.3), "ry", [1])
    for qubits, pairs in [
        (register, [(1, 0)]),
        (register, [(1, 2)]),
        (register, [(1, 2), (2, 0)]),
        (register, [(1, 0)]),
        (register[::-1], [(1, 0)]),
        (register, [(1, 2), (2, 0), (0, 1)]),
        (register, []),
    ]:
        circuits.append(circuit := QuantumCircuit(list(qubits)))
        circuit.ry(2.0, 1)
        for pair in pairs:
            circuit.cx(*pair)
    found = run([circuit.measure_all(inplace=False) for circuit in circuits], noise)
    for counts, circuit in zip(found, circuits, strict=True):
        assert_follows(counts, aer_state(circuit, noise).diagonal())


def test_gates_that_only_look_alike_stay_apart():
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.pauli_error([("X", 1)]), "undone")
    labelled, impostor, opened = (QuantumCircuit(2) for _ in range(3))
    labelled.x(0)
    labelled.append(XGate(label="undone"), [0])
    gate = Gate("x", 1, [])
    gate.definition = QuantumCircuit(1)
    impostor.x(0)
    impostor.append(gate, [0])
    opened.cx(1, 0)
    opened.append(CXGate(ctrl_state=0), [1, 0])
    circuits = [circuit.measure_all(inplace=False) for circuit in (labelled, impostor, opened)]
    assert run(circuits, noise, shots=10) == [{1: 10}] * 3


def test_resets_delays_and_sparse_noise():
    flips = SparsePauliChannel(2, (((0, X),), ((1, Z),)), np.array([0.2, 0.3]))
    relaxation = dict.fromkeys((0, 1), Relaxation(1e-6, 1e-6))
    model = model_of(gates={("cz", (3, 2)): flips}, relaxation=relaxation)
    circuit = QuantumCircuit(5)
    circuit.x([0, 1, 4])
    circuit.delay(1, [0, 1], unit="us")
    circuit.delay(1, 1, unit="ns")
    circuit.cz(3, 2)
    circuit.reset(4)
    (counts,) = run(circuit.measure_all(inplace=False), model)
    expected = np.ones(1)
    for one in np.exp(-1), np.exp(-1.001), 0, (1 - np.exp(-0.4)) / 2, 0:
        expected = np.kron([1 - one, one], expected)
    assert_follows(counts, expected)


@pytest.mark.parametrize("joined", [False, True])
def test_preparation_error_comes_first_in_every_circuit(joined):
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    if joined:
        circuit.cz(1, 2)
    circuit.measure_all()
    for counts in run([circuit, circuit], model_of(preparation={0: 0.2, 2: 0.1, 7: 0.5})):
        assert_follows(counts, np.kron([0.9, 0.1], [0.8, 0, 0, 0.2]))


def test_measurements_that_are_not_final_or_are_overwritten():
    again, overwritten, early = (QuantumCircuit(2, 2) for _ in range(3))
    again.h(0)
    again.measure(0, 0)
    again.h(0)
    again.measure(0, 1)
    overwritten.x(0)
    overwritten.measure([1, 0, 1], [1, 0, 0])
    early.measure(1, 1)
    early.x(0)
    early.cx(0, 1)
    early.measure(0, 0)
    found = run([again, overwritten, early])
    for counts, expected in zip(found, ([0.25] * 4, [1, 0, 0, 0], [0, 1, 0, 0]), strict=True):
        assert_follows(counts, expected)


def test_a_circuit_may_change_after_it_is_submitted(monkeypatch):
    changed, run_circuits = threading.Event(), results.run_circuits

    def later(*args, **kwargs):
        changed.wait(10)
        return run_circuits(*args, **kwargs)

    monkeypatch.setattr(results, "run_circuits", later)
    circuit = QuantumCircuit(1, 1, metadata={"turn": 1})
    circuit.x(0)
    circuit.delay(0, 0, unit="s")
    circuit.measure(0, 0)
    job = WeylSamplerBackend(model_of(relaxation={0: Relaxation(1e-6, 1e-6)})).run(circuit)
    circuit.data[1].operation.params[0] = 1.0
    circuit.metadata["turn"] = 2
    circuit.clear()
    changed.set()
    assert job.result().get_counts() == {"1": 1024}
    assert job.result().results[0].header["metadata"] == {"turn": 1}


def test_warnings_and_errors_are_those_of_any_other_circuit():
    noise = aer.NoiseModel()
    noise.add_quantum_error(aer.depolarizing_error(0.1, 2), "cx", [0, 1])
    circuit = QuantumCircuit(2)
    circuit.cx(1, 0)
    circuit.measure_all()
    with warnings.catch_warnings():
        warnings.simplefilter("error", WeylWarning)
        with pytest.raises(WeylWarning, match="These gates got no noise: cx"):
            run(circuit, noise)
    broken = circuit.copy("broken")
    broken.rx(np.nan, 0)
    with pytest.raises(WeylError, match=r"Circuit 1 \(broken\): A gate has the angle nan"):
        run([circuit, broken])
