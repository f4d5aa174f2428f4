"""Exports of noisy rates: the fit that removes the negative ones, and the sums that it keeps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from scipy.linalg import block_diag, expm
from scipy.optimize import nnls

from qiskit_weyl import WeylNoiseModel, WeylSamplerBackend, WeylWarning
from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.noise.channels import Channel, SparsePauliChannel, indexed_pauli
from qiskit_weyl.noise.local_noise import LocalNoise
from qiskit_weyl.noise.nonnegative import nonnegative_fit
from qiskit_weyl.noise.parts import Layer
from tests.noise.examples import model_of

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.sampled_from([1, 3, 20]))
def test_the_fit_agrees_with_scipy(seed, blocks):
    rng, size = np.random.default_rng(seed), 8 * blocks
    factors = rng.normal(size=(blocks, 8, 12)) * 10 ** rng.uniform(-5, -4, (blocks, 8, 1))
    covariance = block_diag(*(factor @ factor.T for factor in factors))
    root = np.linalg.cholesky(covariance)
    rates = 5e-3 * (np.arange(size) % 8 == 0) + root @ rng.normal(size=size)
    # A heavy row holds the sum.
    rows = np.vstack([np.linalg.inv(root), np.full(size, 1e9)])
    expected, _ = nnls(rows, rows @ rates)
    found = nonnegative_fit(rates, covariance, [[0]] * size)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def noisy_gate(rng, error_bars):
    """Three errors among fifteen, each with the scatter 2e-4, and their sum."""
    rates = np.array([2e-3, 3e-3, 1e-3, *[0] * 12]) + 2e-4 * rng.normal(size=15)
    generators = tuple(indexed_pauli(error, 2) for error in range(1, 16))
    gate = SparsePauliChannel(2, generators, rates, covariance=4e-8 * np.eye(15)).marginal([0, 1])
    bars = {"covariance": gate.covariance, "stds": np.diag(gate.covariance.diagonal())}
    return replace(gate, covariance=bars.get(error_bars)), rates.sum()


@pytest.mark.parametrize("error_bars", ["covariance", "stds", "none"])
def test_a_gate_keeps_its_total_in_maps_and_in_aer(error_bars):
    gate, total = noisy_gate(np.random.default_rng(1), error_bars)
    model = model_of(gates={("cz", (0, 1)): gate})
    for noise in (gate.to_pauli_lindblad_map(), model.to_pauli_lindblad_map([("cz", (0, 1))])):
        assert noise.rates.min() == 0
        assert noise.rates.sum() == pytest.approx(total)
    error = model.to_aer()._local_quantum_errors["cz"][0, 1]
    assert 1 - max(error.probabilities) == pytest.approx(gate.infidelity)


def test_imported_rates_keep_their_sum_and_physical_ones_stay():
    noisy = PauliLindbladMap.from_list([("XI", 0.01), ("IZ", 0.02), ("ZZ", -0.002)])
    gates = [("cz", (0, 1))]
    with pytest.warns(WeylWarning, match="1 negative rates"):
        model = WeylNoiseModel.from_pauli_lindblad_map(noisy, gates)
    noise = model.to_pauli_lindblad_map(gates)
    assert noise.rates.min() == 0
    assert noise.rates.sum() == pytest.approx(0.028)
    again = WeylNoiseModel.from_pauli_lindblad_map(noise, gates).to_pauli_lindblad_map(gates)
    assert again == noise


def test_the_gates_of_a_wide_layer_keep_their_totals_beside_a_badly_known_one():
    rng, pairs = np.random.default_rng(2), np.arange(156).reshape(-1, 2)
    errors = [indexed_pauli(error, 2) for error in range(1, 16)]
    generators = tuple(tuple((pair[s], p) for s, p in e) for pair in pairs for e in errors)
    stds = np.full((78, 15), 2e-4)
    stds[0] = 1e-2
    rates = 3e-3 * (np.arange(15) < 2) + stds * rng.normal(size=stds.shape)
    rates[0] += 0.05
    covariance = np.diag(stds.ravel() ** 2)
    channel = SparsePauliChannel(156, generators, rates.ravel(), covariance=covariance)
    found = channel.to_pauli_lindblad_map().rates.reshape(78, 15)
    assert found.min() == 0
    assert found.sum() == pytest.approx(rates.sum())
    # No gate's total moves by as much as the standard error of a well known one.
    np.testing.assert_allclose(found.sum(axis=1), rates.sum(axis=1), atol=2e-4 * 15**0.5)


@pytest.mark.parametrize("has_local", [False, True])
def test_counts_keep_the_total_of_a_layer_with_a_negative_edge(has_local):
    terms = [("ZZ", (0, 1), 0.004), ("ZZ", (1, 2), -0.004), ("ZZ", (2, 3), 0.03)]
    terms += [("Z", (qubit,), 0.02) for qubit in range(4)]
    generators = tuple(tuple((qubit, 2) for qubit in qubits) for _, qubits, _ in terms)
    channel = SparsePauliChannel(4, generators, np.array([rate for *_, rate in terms]))
    local = [
        LocalNoise("noise", qubits, Channel(expm(rate * error_generator("pauli", label))))
        for label, qubits, rate in terms
    ]
    gates = (("cz", (0, 1)), ("cz", (2, 3)))
    layer = Layer(gates, (0, 1, 2, 3), channel, local=tuple(local) if has_local else ())
    circuit = QuantumCircuit(4)
    circuit.h(range(4))
    for _, qubits in gates * 2:
        circuit.cz(*qubits)
    circuit.h(range(4))
    circuit.measure_all()
    shots, backend = 10**6, WeylSamplerBackend(model_of(layers=(layer,)))
    with pytest.warns(WeylWarning, match="negative rates"):
        counts = backend.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
    signs = np.array([[1 - 2 * int(bit) for bit in bits] for bits in counts])
    values = list(counts.values()) @ signs / shots
    # Two layers give each qubit's X the factor exp(−4r) for each error on it.
    expected = 4 * sum(len(qubits) * rate for _, qubits, rate in terms)
    std = (np.sqrt((1 - values**2) / shots) / values).sum()
    assert abs(-np.log(values).sum() - expected) < 5 * std < 4 * 2 * 0.004 / 2
