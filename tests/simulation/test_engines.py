"""Every engine against dense matrices, on every kind of step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit

from tests.oracles import (
    GATES,
    aer_value,
    dense_value,
    estimate,
    exotic_circuit,
    random_circuit,
    random_noise,
    random_observable,
    standard_gate,
)

seeds = given(st.integers(0, 2**32))
quick = settings(max_examples=40, derandomize=True, deadline=None)
UNITARY_GATES = sorted(set(GATES) - {"measure", "reset", "delay"})


def assert_all_engines_give(expected, circuit, observable, noise=None):
    for options in ({"method": "exact"}, {"method": "propagate", "cutoff": 0}):
        result = estimate(circuit, observable, noise, **options)
        assert result.data.evs == pytest.approx(expected, abs=1e-9)
        assert (result.data.stds, result.metadata["guarantee"]) == (0, "exact")
    sampled = estimate(circuit, observable, noise, samples=200_000, seed=1)
    assert abs(sampled.data.evs - expected) <= 5 * sampled.data.stds + 1e-12


@pytest.mark.parametrize("name", UNITARY_GATES)
def test_standard_gate(name):
    rng = np.random.default_rng(list(name.encode()))
    gate = standard_gate(name, rng)
    width = max(gate.num_qubits, 1)
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.append(standard_gate("u", rng), [qubit])
    # The second copy is not fused with the input state, nor with the first on three qubits.
    for _ in range(2):
        circuit.append(gate, rng.permutation(width)[: gate.num_qubits].tolist())
    observable = random_observable(rng, width, 6)
    assert_all_engines_give(dense_value(circuit, observable), circuit, observable)


@quick
@seeds
def test_random_noisy_circuit(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(1, 7))
    circuit, noise = random_circuit(rng, width, 25), random_noise(rng)
    observable = random_observable(rng, width, int(rng.integers(1, 5)))
    assert_all_engines_give(aer_value(circuit, observable, noise), circuit, observable, noise)


@quick
@seeds
def test_wide_rotations_channels_and_resets(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(3, 6))
    circuit, state = exotic_circuit(rng, width, 12)
    observable = random_observable(rng, width, int(rng.integers(1, 5)))
    assert_all_engines_give(state.expectation_value(observable).real, circuit, observable)


@pytest.mark.parametrize("seed", range(3))
def test_sums_large_enough_to_be_sharded(seed):
    rng = np.random.default_rng(seed)
    circuit, noise = random_circuit(rng, 9, 160), random_noise(rng)
    observable = random_observable(rng, 9)
    results = [estimate(circuit, observable, noise, cutoff=0, threads=n).data.evs for n in (1, 3)]
    assert results[0] == results[1]
    assert results[0] == pytest.approx(aer_value(circuit, observable, noise), abs=1e-10)
