"""Error bars and bias where sequences or shots are few."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate, RZZGate, SXGate
from qiskit.quantum_info import Operator

from qiskit_weyl import WeylRBExperiment, WeylWarning
from qiskit_weyl.learning.statistics.decays import fit_decays, spread_of
from qiskit_weyl.learning.statistics.pooling import expected_excess, shrunk_to_mean
from tests.learning.test_fitting import diagonal, fit, pauli_noise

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
