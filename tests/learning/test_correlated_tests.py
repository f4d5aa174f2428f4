"""Tests of a fit whose parts share their shots keep their rate of false alarms."""

from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import Operator, SuperOp
from qiskit_aer.noise import depolarizing_error

from qiskit_weyl import WeylRBExperiment, WeylSamplerBackend, validate_model
from tests.learning.oracle import learn


def sampler_of(counts):
    result = SimpleNamespace(join_data=lambda: SimpleNamespace(get_counts=lambda: counts))
    return SimpleNamespace(run=lambda *_, **__: SimpleNamespace(result=lambda: [result]))


def test_validation_counts_the_qubits_of_a_ghz_state_as_one_observable():
    ghz, shots = QuantumCircuit(20), 1000
    ghz.h(0)
    ghz.cx(range(19), range(1, 20))

    def verdict(sigmas):
        """Judge the perfect model on a run in which every ⟨Z⟩ is this many errors from zero."""
        ones = round(shots / 2 + sigmas * np.sqrt(shots) / 2)
        sampler = sampler_of({"1" * 20: ones, "0" * 20: shots - ones})
        return repr(validate_model(None, WeylSamplerBackend(), ghz, shots=shots, sampler=sampler))

    # One run in twenty is two standard errors off. Twenty independent qubits would never all be.
    assert "needs more shots" in verdict(2)
    assert "does not hold" in verdict(4)


def test_the_default_shots_validate_a_ghz_state():
    ghz = QuantumCircuit(5)
    ghz.h(0)
    ghz.cx(range(4), range(1, 5))
    even = {"00000": 5010, "11111": 4990}
    assert validate_model(None, WeylSamplerBackend(), ghz, sampler=sampler_of(even)).holds


def test_a_gates_p_value_is_that_of_its_worst_decay_times_the_number_of_tests():
    experiment = WeylRBExperiment(CZGate(), (0, 1), lengths=[4, 8, 24], num_samples=6)
    ideal = SuperOp(Operator(CZGate()))
    fit = learn(experiment, ideal & depolarizing_error(0.02, 2).to_quantumchannel(), 200, seed=1)
    p_values = np.concatenate([decays.fit.p_value for decays in fit.decays])
    assert 1e-5 < fit.gates[0].p_value <= min(1, (len(p_values) + 1) * p_values.min())
