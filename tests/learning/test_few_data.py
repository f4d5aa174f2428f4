"""Error bars and bias where sequences or shots are few."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate, RVGate, RZGate, RZZGate, SXGate, XGate
from qiskit.quantum_info import PTM, Operator, Pauli, SuperOp, random_clifford

from qiskit_weyl import WeylRBExperiment, WeylWarning
from qiskit_weyl.learning.fitting.pauli_decays import sign_walks
from qiskit_weyl.learning.statistics import rotations
from qiskit_weyl.learning.statistics.decays import fit_decays, spread_of
from qiskit_weyl.learning.statistics.pooling import expected_excess, shrunk_to_mean
from tests.learning.oracle import fit_counts, synthesize
from tests.learning.test_fitting import diagonal, fit, noisy, pauli_noise

LENGTHS = np.repeat([0, 16], 4)


def scores(angle, gates=100):
    """Return z-scores with and without pooling, for gates with 14 of 27 decays turned."""
    rng, angles, found = np.random.default_rng(0), angle * (np.arange(27) < 14), []
    m, shots = LENGTHS[:, None], np.full(len(LENGTHS), 2000)
    for _ in range(gates):
        walk = 2 * rng.binomial(m, 0.5, (len(m), 27)) - m
        expected = 0.95 * 0.999**m * np.cos(angles * walk)
        signals = 2 * rng.binomial(2000, (1 + expected) / 2) / 2000 - 1
        excess = expected_excess(spread_of(LENGTHS, signals, shots, np.unique(LENGTHS)))
        rates = [fit_decays(LENGTHS, signals, shots, extra).rate for extra in (excess, 0.0)]
        found.append([abs(r.values - 0.999 * np.cos(angles)) / r.std for r in rates])
    return np.concatenate(found, axis=1)


def test_sequences_that_miss_a_coherent_error_keep_an_honest_error_bar():
    pooled, alone = scores(0.1)
    assert np.mean(alone > 5) > 0.01
    assert np.mean(pooled > 5) < 0.002 and np.mean(pooled < 1.96) > 0.92


def test_pooling_leaves_the_error_bars_of_pauli_noise_alone():
    pooled, alone = scores(0.0, gates=30)
    assert np.mean(pooled == alone) > 0.9


def test_a_gate_pools_the_scatter_of_its_decays():
    noise = pauli_noise(2, 2e-3).compose(Operator(RZZGate(0.1)))
    for seed in range(8):
        found = fit(CZGate(), noise, 2000, seed, lengths=[16], num_samples=4, reference=False)
        assert all(decays.fit.sampling.excess[-1].min() > 0 for decays in found.decays)
        fidelities = found.gates[0].fidelities
        assert np.all(abs(fidelities.values - diagonal(noise))[1:] < 5 * fidelities.std[1:])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 3), max_size=30))
def test_the_walks_give_the_turn_of_a_sequence(seed, paulis):
    # The product orders the letters as I, X, Z, Y.
    order, step = [0, 1, 3, 2], Operator(random_clifford(1, seed))
    angles = 1e-6 * np.random.default_rng(seed).normal(size=3)
    ideal = turned = Operator(np.eye(2))
    for letter in paulis:
        twirl = Operator(Pauli("IXZY"[letter]))
        ideal, turned = step @ twirl @ ideal, step @ Operator(RVGate(*angles)) @ twirl @ turned
    matrix = PTM(ideal.adjoint() @ turned).data.real
    transfer = PTM(step).data.real[np.ix_(order, order)]
    walk = sign_walks(transfer, [np.array(paulis, dtype=np.uint8)])[0]
    expected = matrix[3, 2], matrix[2, 1], matrix[1, 3]
    assert walk @ angles[[0, 2, 1]] == pytest.approx(expected, abs=1e-8)


def with_and_without_walks(monkeypatch, experiment, data):
    found = [fit_counts(experiment, data).gates]
    with monkeypatch.context() as patch:
        patch.setattr(rotations, "ENOUGH_SEQUENCES", 0)
        return [*found, fit_counts(experiment, data).gates]


@pytest.mark.parametrize(
    ("gate", "turn", "length"),
    [(SXGate(), RZGate(0.1), 16), (XGate(), RVGate(0.1, 0.1, 0.05), 100)],
    ids=["short", "decayed"],
)
def test_one_qubit_walks_that_hide_a_rotation_widen_the_error_bar(monkeypatch, gate, turn, length):
    noise, found = pauli_noise(1, 2e-3).compose(Operator(turn)), []
    experiment = WeylRBExperiment(gate, [0], lengths=[length], num_samples=2)
    for seed in range(60):
        data = synthesize(experiment, noisy(gate, noise), 2000, seed)
        both = [g[0].fidelities for g in with_and_without_walks(monkeypatch, experiment, data)]
        assert both[0].values == pytest.approx(both[1].values, abs=1e-12)
        found.append([abs(f.values - diagonal(noise))[1:] / f.std[1:] for f in both])
    walks, spread = np.concatenate(found, axis=1)
    assert walks.max() < 5 < spread.max()


def test_walks_leave_the_error_bars_of_a_layer_with_pauli_noise_alone(monkeypatch):
    layer = QuantumCircuit(2)
    layer.sx(1)
    experiment = WeylRBExperiment(layer, [0, 1], num_samples=6)
    channel = SuperOp(layer).compose(pauli_noise(1, 1e-3).tensor(pauli_noise(1, 2e-3, seed=1)))
    ratios = []
    for seed in range(5):
        both = with_and_without_walks(
            monkeypatch, experiment, synthesize(experiment, channel, 200, seed)
        )
        ratios += [a.fidelities.std[1:] / b.fidelities.std[1:] for a, b in zip(*both, strict=True)]
    assert np.mean(ratios) < 1.03


def test_few_shots_do_not_make_a_sound_gate_dead():
    noise = pauli_noise(1, 1e-3)
    gates = [
        fit(SXGate(), noise, 2, seed, lengths=[16], num_samples=4).gates[0] for seed in range(40)
    ]
    assert not all(gate.all_good for gate in gates)
    # A gate that is taken for dead has an infidelity of 0.25 for each of its decays.
    assert np.median([1 - gate.fidelities.values.mean() for gate in gates]) < 0.01
    assert np.mean([1 - gate.fidelities.values.mean() > 0.2 for gate in gates]) < 0.1


def test_shrinking_keeps_the_mean_and_lowers_the_error():
    rng = np.random.default_rng(1)
    truth = rng.gamma(4, 0.25, 2000)
    values = truth + rng.normal(size=len(truth))
    errors = shrunk_to_mean(values, np.ones(len(truth))) - truth
    assert abs(errors.mean()) < 5 / np.sqrt(len(truth)) and errors.std() < 0.5


@pytest.mark.parametrize("name", [None, "bell"])
def test_an_unnamed_circuit_of_several_gates_gets_a_warning(name):
    circuit = QuantumCircuit(2, name=name)
    circuit.cx(0, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WeylWarning)
        WeylRBExperiment(circuit, [0, 1])
        circuit.h(0)
        WeylRBExperiment(circuit, [0, 1])
    assert ["no other circuit will match" in str(w.message) for w in caught] == [True] * (not name)
