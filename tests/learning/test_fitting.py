"""Error bars and robustness, on counts from the dense oracle."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import (
    CXGate,
    CZGate,
    RYGate,
    RZGate,
    RZZGate,
    TGate,
    UnitaryGate,
    XGate,
)
from qiskit.quantum_info import Operator, SuperOp, random_clifford
from qiskit_aer.noise import depolarizing_error, pauli_error

from qiskit_weyl import WeylRBExperiment
from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.learning.fitting.mixtures import identify_mixture
from tests.learning.devices import partner, random_pauli_error, true_element, z_score
from tests.learning.oracle import fit_counts, learn, synthesize


def noisy(gate, noise):
    return SuperOp(Operator(gate)).compose(noise)


def pauli_noise(num_qubits, total, seed=0):
    return SuperOp(random_pauli_error(num_qubits, total, seed).to_quantumchannel())


def diagonal(noise):
    return np.array([true_element(noise, p, p) for p in pauli_labels(noise.num_qubits)])


def fit(gate, noise, shots=500, seed=0, spam=None, **options):
    experiment = WeylRBExperiment(gate, range(gate.num_qubits), **options)
    return learn(experiment, noisy(gate, noise), shots, seed, **(spam or {}))


@pytest.mark.parametrize(("gate", "runs"), [(CZGate(), 70), (RYGate(0.7), 130)], ids=["cz", "ry"])
def test_95_percent_intervals_cover(gate, runs):
    noise, covered = pauli_noise(gate.num_qubits, 0.02), []
    truth = diagonal(noise)
    for seed in range(runs):
        found = fit(gate, noise, 200, seed, lengths=[2, 8, 32], num_samples=10).gates[0]
        inside = abs(found.fidelities.values - truth) < 1.96 * found.fidelities.std
        covered.append(inside[1:][found.learnable[1:]])
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("gate", [CZGate(), TGate()], ids=["cz", "t"])
def test_four_times_the_sequences_or_shots_halve_the_error_bar(gate):
    noise = pauli_noise(gate.num_qubits, 0.02)
    base, more_sequences, more_shots = (
        fit(gate, noise, shots, lengths=[8, 32], num_samples=samples).gates[0].infidelity_std
        for samples, shots in [(20, 200), (80, 200), (20, 800)]
    )
    assert more_sequences / base == pytest.approx(0.5, abs=0.1)
    assert more_shots / base == pytest.approx(0.5, abs=0.1)


def test_the_readouts_error_bars_are_its_scatter():
    scores, runs = [], 120
    for seed in range(runs):
        found = fit(XGate(), pauli_noise(1, 0.01), 500, seed, lengths=[2], reference=False)
        readout = found.parts().readout[0]
        scores.append((readout.matrix[[0, 1], [1, 0]] - [0.02, 0.05]) / readout.stds)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=5 / np.sqrt(2 * runs))


@pytest.mark.parametrize("gate", [XGate(), TGate()], ids=["x", "t"])
def test_the_error_bar_includes_that_of_the_twirls_noise(gate):
    # The reference gets so few shots that nearly all of the error comes from it.
    experiment = WeylRBExperiment(gate, [0], lengths=[16], num_samples=8)
    settings, channel = experiment._design().settings, noisy(gate, pauli_noise(1, 0.01))
    scores, runs = [], 20
    for seed in range(runs):
        few, many = (synthesize(experiment, channel, n, seed, twirl=0.02) for n in (200, 50_000))
        data = [
            rough if settings[rough["metadata"]["setting"]].kind == "reference" else fine
            for rough, fine in zip(few, many, strict=True)
        ]
        found = fit_counts(experiment, data).gates[0]
        scores.append((1 - found.fidelities.values.mean() - 0.01) / found.infidelity_std)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=5 / np.sqrt(2 * runs))


@pytest.mark.parametrize("total", [1e-4, 5e-2])
@pytest.mark.parametrize("gate", [CXGate(), TGate()], ids=["cx", "t"])
def test_the_defaults_suit_small_and_large_errors(gate, total):
    found = fit(gate, pauli_noise(gate.num_qubits, total), shots=2000).gates[0]
    assert found.good[1:].all()
    assert abs(1 - found.fidelities.values.mean() - total) < 5 * found.infidelity_std
    assert found.infidelity_std < 0.1 * total


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 2), st.integers(0, 10_000))
def test_any_clifford_is_learned(width, seed):
    gate, noise = (
        UnitaryGate(random_clifford(width, seed).to_matrix()),
        pauli_noise(width, 0.03, seed),
    )
    found = fit(gate, noise, 5000, seed, lengths=[4, 16], num_samples=4).gates[0]
    assert np.all(abs(found.fidelities.values - diagonal(noise))[1:] < 5 * found.fidelities.std[1:])
    assert found.fidelities.std[found.learnable].max() < 0.003
    assert found.fidelities.std.max() < 0.01


@pytest.mark.parametrize("split", ["readout", "even"])
def test_what_is_learnable_is_robust_to_preparation_error(split):
    noise, spam = (
        pauli_noise(2, 0.02),
        {"preparation": 0.05, "readout": (0.1, 0.03), "split": split},
    )
    channel = fit(CZGate(), noise, 5000, spam=spam, lengths=[8, 32]).channels[0]
    assert channel.split == split
    for label, learnable in list(zip(pauli_labels(2), channel.learnable, strict=True))[1:]:
        pair = [label] if learnable else [label, partner(CZGate(), label)]
        value = np.prod([channel.fidelity(p) for p in pair])
        assert z_score(value, np.prod([true_element(noise, p, p) for p in pair])) < 5
        assert value.std_dev < 0.001
    values = {p: channel.fidelity(p).n for p in ("XI", "YI", "XZ", "YZ")}
    is_even = values["XI"] * values["YI"] == pytest.approx(values["XZ"] * values["YZ"])
    assert is_even == (split == "even")


def test_the_readout_split_separates_partners():
    noise = SuperOp(pauli_error([("II", 0.98), ("IX", 0.02)]).to_quantumchannel())
    channel = fit(CZGate(), noise, 5000, lengths=[8, 32]).channels[0]
    assert z_score(channel.fidelity("XI"), 1) < 5 and z_score(channel.fidelity("XZ"), 0.96) < 5
    assert channel.fidelity("XI").std_dev < 0.003


def test_negative_fidelities_keep_their_sign():
    noise = SuperOp(pauli_error([("II", 0.03), ("XI", 0.97)]).to_quantumchannel())
    found = fit(CZGate(), noise, 2000, lengths=[4, 16]).gates[0].fidelities
    assert np.all(abs(found.values - diagonal(noise))[1:] < 5 * found.std[1:])
    assert found.std.max() < 0.01


def channel(error):
    return SuperOp(error.to_quantumchannel())


def dephasing(weight, *labels):
    share = weight / (len(labels) + 1)
    return channel(pauli_error([("II", 1 - share * len(labels)), *((p, share) for p in labels)]))


def weights_of(mixture):
    pairs = zip(mixture.weights.values, mixture.weights.std, strict=True)
    return dict(zip(mixture.components, pairs, strict=True))


def test_a_mixture_is_identified():
    local = channel(depolarizing_error(0.012, 1)).expand(SuperOp(np.eye(4)))
    noise = local.compose(channel(depolarizing_error(0.01, 2))).compose(dephasing(0.008, "ZI"))
    noise = noise.compose(dephasing(0.006, "ZI", "IZ", "ZZ"))
    truth = {
        ("local depolarizing", (0,)): 0.012,
        ("global depolarizing", (0, 1)): 0.01,
        ("local dephasing", (1,)): 0.008,
        ("global dephasing", (0, 1)): 0.006,
    }
    mixture = identify_mixture(fit(CZGate(), noise, 20_000, lengths=[8, 32]).gates[0])
    assert mixture.fits
    for component, (value, std) in weights_of(mixture).items():
        assert abs(value - truth.get(component, 0)) < 5 * std < 0.006


def test_no_mixture_fits_a_correlated_flip():
    found = fit(CZGate(), dephasing(0.02, "XY"), 2000, lengths=[8, 32]).gates[0]
    assert not identify_mixture(found).fits


@pytest.mark.parametrize(
    ("gate", "turn", "elements"),
    [(TGate(), RZGate(0.1), None), (CZGate(), RZZGate(0.1), [("YI", "XI"), ("XI", "YI")])],
    ids=["t", "cz"],
)
def test_an_over_rotation_is_told_from_dephasing(gate, turn, elements):
    noise = SuperOp(Operator(turn)).compose(channel(depolarizing_error(0.01, gate.num_qubits)))
    found = fit(gate, noise, 5000, lengths=[2, 8, 32], num_samples=24, elements=elements)
    mixture = identify_mixture(found.gates[0])
    value, std = weights_of(mixture)["over-rotation", tuple(range(gate.num_qubits))]
    assert mixture.fits
    assert abs(value - np.sin(0.05) ** 2) < 5 * std < value
    value, std = weights_of(mixture)["local dephasing", (0,)]
    assert abs(value) < 5 * std
