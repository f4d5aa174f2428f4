"""Random circuits of nested conditionals and switches, whose bodies may be empty or may measure."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import DensityMatrix, SparsePauliOp
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

from qiskit_weyl import WeylSamplerBackend
from tests.circuits import test_kinds as kinds
from tests.circuits.conditions import pick, random_condition, random_word
from tests.oracles import assert_follows, estimate, random_label

pytestmark = kinds.pytestmark


def append_random(circuit, rng, length, depth=0):
    for _ in range(length):
        kind, qubits, clbit = rng.integers(11), rng.permutation(3).tolist(), int(rng.integers(3))
        if kind < 2:
            circuit.ry(kinds.THETA * rng.uniform(-2, 2), qubits[0])
        elif kind == 2:
            circuit.cx(*qubits[:2])
        elif kind < 5:
            circuit.append(pick(rng, [Measure(), MidCircuitMeasure()]), qubits[:1], [clbit])
        elif kind == 5:
            circuit.append(PauliEvolutionGate(SparsePauliOp(random_label(rng, 3)), 0.6), qubits)
        elif kind == 6:
            circuit.reset(qubits[0])
        elif kind == 7 and depth < 3:
            labels = rng.permutation(8).tolist()
            with circuit.switch(random_word(rng, circuit.cregs[0], 1)) as case:
                for own in (labels[:1], labels[1:4], pick(rng, [labels[4:6], [case.DEFAULT]])):
                    with case(*own):
                        append_random(circuit, rng, rng.integers(3), depth + 2)
        elif depth < 3:
            bit, value = circuit.clbits[clbit], int(rng.integers(4))
            conditions = [(bit, value % 2), (circuit.cregs[0], value), expr.logic_not(bit)]
            conditions += [random_condition(rng, circuit.cregs[0], k) for k in (1, 2, 2)]
            with circuit.if_test(pick(rng, conditions)) as otherwise:
                append_random(circuit, rng, rng.integers(3), depth + 1)
            with otherwise:
                append_random(circuit, rng, rng.integers(2), depth + 1)


@pytest.mark.parametrize("seed", range(25))
def test_values_and_counts_agree_with_density_matrices(seed):
    circuit = kinds.built(lambda c: append_random(c, np.random.default_rng(seed), 8))
    found = estimate(circuit, kinds.OBSERVABLE, kinds.noise_model(), [kinds.VALUE], method="exact")
    assert found.data.evs == pytest.approx(kinds.exact(circuit, kinds.VALUE), abs=1e-12)

    # Only one qubit is measured at the end, so some conditionals have no effect on the counts.
    circuit.measure(2, 2)
    states = kinds.final_states(circuit, kinds.VALUE)
    backend = WeylSamplerBackend(kinds.noise_model())
    job = backend.run(circuit.assign_parameters([kinds.VALUE]), shots=1500, seed_simulator=seed)
    probabilities = [states[bits].trace() if bits in states else 0 for bits in range(8)]
    assert_follows(job.result().get_counts().int_outcomes(), probabilities)


@pytest.mark.parametrize("seed", range(6))
def test_the_tableau_agrees_with_density_matrices(seed, monkeypatch):
    monkeypatch.setattr("qiskit_weyl.simulation.counts.sampling.MAX_ACTIVE_QUBITS", 0)
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3, 3)
    circuit.h(range(3))
    for _ in range(4):
        a, b, c = rng.permutation(3).tolist()
        circuit.measure(a, b)
        with circuit.if_test(random_condition(rng, circuit.cregs[0], 2)) as otherwise:
            circuit.sx(a)
            circuit.cx(a, c)
        with otherwise:
            circuit.measure(c, a)
            circuit.reset(b)
    circuit.measure(range(3), range(3))
    states = kinds.run(circuit, {0: DensityMatrix.from_label("000")}, range(3), range(3))
    job = WeylSamplerBackend(kinds.noise_model()).run(circuit, shots=2000, seed_simulator=seed)
    assert job.result().results[0].metadata["methods"] == ["stabilizer"]
    probabilities = [states[bits].trace() for bits in range(8)]
    assert_follows(job.result().get_counts().int_outcomes(), probabilities)


def test_counts_with_a_conditional_on_a_qubit_that_is_never_measured():
    circuit = QuantumCircuit(3, 2)
    circuit.ry(1.0, range(3))
    circuit.measure(0, 0)
    for qubit in (1, 2):
        with circuit.if_test((0, 1)):
            circuit.ry(0.8, qubit)
    circuit.measure(2, 1)
    p, q = np.sin(0.5) ** 2, np.sin(0.9) ** 2
    counts = WeylSamplerBackend().run(circuit, shots=2000, seed_simulator=1).result().get_counts()
    assert_follows(counts.int_outcomes(), [(1 - p) ** 2, p * (1 - q), (1 - p) * p, p * q])
