"""The sampler's error bar, above all where the sample variance would lie."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, HGate
from qiskit.quantum_info import Pauli, SparsePauliOp, pauli_basis
from qiskit_aer.noise import NoiseModel, pauli_error

from benchmarks.workloads import kicked_ising
from qiskit_weyl import SimulationCostError
from qiskit_weyl.simulation.sampler.paths import _exponentiate, xoshiro
from tests.oracles import (
    aer_value,
    depolarizing,
    estimate,
    pauli_on,
    random_circuit,
    random_noise,
    random_observable,
)


def test_z_scores_over_200_random_noisy_circuits():
    rng, scores = np.random.default_rng(2024), []
    for seed in range(200):
        width = int(rng.integers(2, 6))
        circuit, noise = random_circuit(rng, width, int(rng.integers(8, 30))), random_noise(rng)
        observable = random_observable(rng, width, int(rng.integers(1, 4)))
        result = estimate(circuit, observable, noise, precision=0.02, method="sample", seed=seed)
        assert result.data.stds <= 0.02
        assert result.metadata["guarantee"] == "unbiased"
        scores.append((result.data.evs - aer_value(circuit, observable, noise)) / result.data.stds)
    assert np.abs(scores).max() < 5
    # The lower limit shows that the bars are not simply too wide.
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) <= 1.2


@pytest.mark.parametrize("width", [1, 3])
def test_the_error_bar_has_its_closed_form(width):
    circuit, samples = QuantumCircuit(width), 300_000
    circuit.ry(2.0, range(width))
    terms = [(letter, [qubit], 1) for qubit in range(width) for letter in "XZ"]
    observable = SparsePauliOp.from_sparse_list(terms, width)
    data = estimate(circuit, observable, samples=samples, seed=1).data
    # A path takes one of the terms at random, and gives 2 width sin θ or 2 width cos θ.
    std = width * (np.sin(2.0) - np.cos(2.0)) / np.sqrt(samples)
    assert data.stds == pytest.approx(std, rel=1e-3)
    assert abs(data.evs - width * (np.sin(2.0) + np.cos(2.0))) < 5 * std


@pytest.mark.parametrize("samples", [1, 100, 20_000])
def test_error_bar_covers_with_few_samples_of_a_hard_circuit(samples):
    rng = np.random.default_rng(samples)
    for seed in range(15):
        circuit, noise = random_circuit(rng, 5, 80, scale=0.7), random_noise(rng)
        observable = random_observable(rng, 5, 2)
        result = estimate(circuit, observable, noise, samples=samples, seed=seed)
        assert result.metadata["samples"] == samples
        assert abs(result.data.evs - aer_value(circuit, observable, noise)) <= 5 * result.data.stds


def test_ising_20_is_refused_or_given_a_bar_that_covers():
    case = kicked_ising(0.3, 20), pauli_on("Z", [62], 127), depolarizing(rzz=1e-2)
    with pytest.raises(SimulationCostError, match=r"paths and .* s, past max_seconds"):
        estimate(*case, method="sample", seed=1)
    result = estimate(*case, samples=20_000, seed=1)
    assert abs(result.data.evs - 0.503) < result.data.stds < np.inf
    assert not result.metadata["converged"]


def test_a_value_on_one_rare_heavy_path_is_not_reported_as_zero():
    # Dephasing kills every path that leaves Z, so all weights drawn are zero. The other qubits keep
    # the steps from fusing into one matrix.
    circuit = QuantumCircuit(3)
    for step in range(120):
        circuit.rx(0.12, 0)
        circuit.cz(0, 1 + step % 2)
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(pauli_error([("II", 0.5), ("IZ", 0.5)]), "cz")
    result = estimate(circuit, "IIZ", noise, samples=10_000, seed=3)
    assert abs(result.data.evs - np.cos(0.12) ** 120) < 2 * result.data.stds


def test_weights_past_the_range_of_floats_stay_finite():
    circuit = QuantumCircuit(3)
    for step in range(6000):
        circuit.u(1.0, 0.8, 0.9, circuit.qubits)
        circuit.cx(step % 3, (step + 1) % 3)
    result = estimate(circuit, "ZZZ", samples=1000, seed=1)
    assert np.isfinite([result.data.evs, result.data.stds]).all()
    assert result.data.stds > max(1, abs(result.data.evs) / 5)


def test_one_seed_gives_one_result_at_any_thread_count():
    rng = np.random.default_rng(5)
    case = random_circuit(rng, 6, 30), random_observable(rng, 6, 4), random_noise(rng)
    results = [
        estimate(*case, precision=2e-3, method="sample", seed=seed, threads=threads).data
        for seed, threads in ((7, 1), (7, 2), (7, 5), (8, 1))
    ]
    assert len({(float(data.evs), float(data.stds)) for data in results[:3]}) == 1
    assert results[3].evs != results[0].evs


def test_four_times_the_samples_halve_the_error_bar():
    rng = np.random.default_rng(6)
    case = random_circuit(rng, 4, 20), random_observable(rng, 4), random_noise(rng)
    few, many = (estimate(*case, samples=n, seed=1).data.stds for n in (10**5, 4 * 10**5))
    assert few / many == pytest.approx(2, rel=0.05)


def test_generator_is_xoshiro256_plus_plus():
    # The first outputs of the authors' reference code from the state (1, 2, 3, 4).
    state, words = np.arange(1, 5, dtype=np.uint64), []
    with np.errstate(over="ignore"):
        for _ in range(3):
            word, *state = xoshiro.py_func(*state)
            words.append(word)
    assert words == [41943041, 58720359, 3588806011781223]


def test_the_vectorised_exponential_is_exact_to_rounding():
    logs = np.array([0, -np.inf, -1e4, *-np.geomspace(1e-17, 650, 2000)])
    found = logs.copy()
    _exponentiate.py_func(found, len(found), 0.0, 1.0)
    # Rounding the argument alone costs a relative error of |l| ε.
    allowed = 4 * np.finfo(float).eps * (1 + np.minimum(-logs, 700)) * np.exp(logs)
    assert (np.abs(found - np.exp(logs)) <= allowed).all()


@pytest.mark.filterwarnings("ignore:These gates got no noise")
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 700), st.sampled_from([1, 63, 2048, 5000]))
def test_every_clifford_path_has_the_product_of_its_fidelities(seed, gates, samples):
    # Each pair has its own noise or shares it, so that amounts are counted, queued and looked up.
    rng, width = np.random.default_rng(seed), 24
    pairs = [(qubit, qubit + 1) for qubit in range(width - 1)]
    noise, channels, labels = NoiseModel(), {}, pauli_basis(2)
    for pair in pairs:
        own = rng.uniform(0, 1e-4, 16)
        chances = [np.full(16, 1e-4), np.full(16, own[0]), own, own * (rng.random(16) < 0.15)]
        channels[pair] = chances = chances[rng.integers(4)]
        chances[0] = 1 - chances[1:].sum()
        error = pauli_error(list(zip(labels.to_labels(), chances, strict=True)))
        noise.add_quantum_error(error, "cx", pair)
    circuit, pauli, value = QuantumCircuit(width), Pauli("Z" * width), 1.0
    for index in rng.integers(len(pairs), size=gates):
        pair = pairs[index]
        circuit.h(pair[index % 2])
        circuit.cx(*pair)
        pauli = pauli.evolve(HGate(), [pair[index % 2]], "s").evolve(CXGate(), list(pair), "s")
        value *= channels[pair] @ np.where(labels.commutes(pauli[list(pair)]), 1, -1)
    found = estimate(circuit, SparsePauliOp(pauli), noise, samples=samples, seed=1).data.evs
    assert found == pytest.approx(value, rel=1e-11)
