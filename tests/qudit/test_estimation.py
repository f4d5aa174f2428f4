"""Expectation values of qudit circuits against dense matrices and QuTiP."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_weyl import SimulationCostError, WeylError
from qiskit_weyl.qudit import QuditCircuit, estimate, negativity
from qiskit_weyl.qudit.simulation import programs
from qiskit_weyl.qudit.simulation.chain import Chain
from tests.qudit.dense import (
    damping,
    dense_value,
    hermitian,
    near_identity,
    random_basis,
    random_circuit,
    random_state,
    weyl,
)

PICTURES = ["heisenberg", "schrodinger"]
CASES = [
    (dim, basis)
    for dim in (2, 3, 4, 5)
    for basis in ("weyl", "standard", "phase_space", "custom")
    if dim % 2 or basis != "phase_space"
]


def level(dim, index=0):
    return np.diag(np.eye(dim)[index])


@pytest.mark.parametrize("picture", PICTURES)
@pytest.mark.parametrize(("dim", "basis"), CASES)
def test_every_basis_and_picture_samples_the_dense_value(dim, basis, picture):
    rng = np.random.default_rng(dim)
    circuit = QuditCircuit(3, dim).unitary(near_identity(dim, 0.5, rng), 0).sum(0, 1)
    circuit.unitary(near_identity(dim * dim, 0.1, rng), [2, 1]).kraus(damping(dim, 0.3), [1])
    circuit.sum(2, 0).weyl_channel({(1, 1): 0.1}, 0).sum(1, 2).phase(2).sum(0, 1)
    state, observable = random_state(3, dim, rng), [(level(dim) + 0.2 * hermitian(dim, rng), [1])]
    basis = random_basis(dim, rng) if basis == "custom" else basis
    result = estimate(circuit, observable, state, basis, picture, seed=1, samples=600_000)
    expected = dense_value(circuit, observable, state).real
    assert isinstance(result.value, float)
    assert result.guarantee == "unbiased"
    assert abs(result.value - expected) < 5 * result.std < expected / 2


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.integers(0, 2**32),
    st.sampled_from([case for case in CASES if case[0] <= 3]),
    st.sampled_from(PICTURES),
    st.booleans(),
)
def test_random_circuits_with_complex_observables(seed, case, picture, fuse):
    rng, (dim, basis) = np.random.default_rng(seed), case
    width = 5 if dim == 2 else 3
    circuit, state = random_circuit(width, dim, 7, rng), random_state(width, dim, rng)
    observable = [(near_identity(dim * dim, 0.7, rng), [2, 0]), (weyl(dim, 1, 0), [1])]
    basis = random_basis(dim, rng) if basis == "custom" else basis
    expected = dense_value(circuit, observable, state)
    exact = estimate(circuit, observable, state, basis, picture, precision=0)
    assert (exact.value, exact.std) == (pytest.approx(expected, abs=1e-7), 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "_ENTRIES_TO_FUSE", 1e9 if fuse else 0)
        result = estimate(circuit, observable, state, basis, picture, seed=seed, samples=100_000)
        report = negativity(circuit, observable, state, basis, picture)
    assert abs(result.value - expected) < 5 * result.std
    assert abs(expected) ** 2 <= 10**report.log10_bound <= 10**report.log10_gatewise


@pytest.mark.parametrize("picture", PICTURES)
@pytest.mark.parametrize("basis", ["weyl", "standard", "phase_space"])
def test_lindblad_chain_agrees_with_qutip(basis, picture):
    lower = np.diag(np.sqrt([1, 2]), k=1)
    hops = [(np.kron(a, a.T), [q, q + 1]) for q in range(2) for a in (lower, lower.T)]
    detunings = [(np.diag([0, 3.0, 5.0]), [q]) for q in range(3)]
    circuit = QuditCircuit(3).shift(0).fourier(1)
    circuit.lindblad(hops + detunings, [(0.7 * lower, [q]) for q in range(3)], time=0.08)
    observable = [(lower, [1])]
    result = estimate(circuit, observable, None, basis, picture, seed=2, samples=1_000_000)
    expected = dense_value(circuit, observable)
    assert abs(result.value - expected) < 5 * result.std < abs(expected) / 2


def test_error_bars_cover():
    rng = np.random.default_rng(3)
    circuit, observable = random_circuit(3, 3, 10, rng), [(level(3), [0])]
    circuit.sum(1, 2).sum(2, 0).sum(0, 1).sum(2, 0)
    expected = dense_value(circuit, observable).real
    results = [estimate(circuit, observable, precision=0.02, seed=seed) for seed in range(40)]
    scores = np.array([(result.value - expected) / result.std for result in results])
    assert max(result.std for result in results) <= 0.02
    assert abs(scores.mean()) < 5 / np.sqrt(40)
    assert 0.45 < scores.std() < 1.55


def test_sums_are_real_when_they_are_hermitian():
    circuit = random_circuit(3, 3, 6, np.random.default_rng(4))
    forth, back = ([(weyl(3, a, 0), [0]), (weyl(3, 3 - a, 0), [2])] for a in (1, 2))
    expected = 2 * ((1 + 2j) * dense_value(circuit, forth)).real + 0.5
    result = estimate(circuit, [(1 + 2j, forth), (1 - 2j, back), (0.5, [])], seed=5)
    assert isinstance(result.value, float)
    assert abs(result.value - expected) < 5 * result.std <= 0.05
    assert isinstance(estimate(circuit, [(1 + 2j, forth), (1 + 2j, back)]).value, complex)
    assert estimate(circuit, [(2 * np.eye(3), [1])]).value == 2
    assert estimate(circuit, [(np.zeros((3, 3)), [1])]).value == 0


@pytest.mark.parametrize(("pairs", "guarantee"), [(1, "unbiased"), (5, "exact")])
def test_wide_clifford_t_circuits(pairs, guarantee):
    # A GHZ state has <X…X> = 1. T³ = Z gives it a phase, and T gates on any qutrits act alike.
    circuit = QuditCircuit(100).fourier(0)
    for qudit in range(99):
        circuit.sum(qudit, qudit + 1).depolarize(0.001, [qudit, qudit + 1])
    for qudit in range(2 * pairs):
        circuit.t(9 * qudit)
    for qudit in reversed(range(99)):
        circuit.sum(qudit, qudit + 1).sum(qudit, qudit + 1)
    result = estimate(circuit, [(weyl(3, 0, 1), [0])], seed=6)
    magic = np.exp(2j * np.pi * np.array([0, 1, 8]) * 2 * pairs / 9) / np.sqrt(3)
    expected = 0.999**99 * np.vdot(magic, weyl(3, 0, 1) @ magic)
    assert result.guarantee == guarantee
    assert abs(result.value - expected) < 5 * result.std + 1e-12 < 0.051


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from(CASES[:4]), st.sampled_from(PICTURES))
def test_the_sparse_sum_is_exact(seed, case, picture):
    rng, (dim, basis) = np.random.default_rng(seed), case
    circuit, state = QuditCircuit(4, dim), random_state(4, dim, rng)
    for _ in range(rng.integers(4)):
        first, second = rng.permutation(4)[:2]
        circuit.sum(first, second).kraus(damping(dim, 0.2), first).fourier(second)
    observable = [(near_identity(dim * dim, 0.7, rng), [3, 0]), (weyl(dim, 1, 0), [1])]
    basis = random_basis(dim, rng) if basis == "custom" else basis
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Chain, "dense_memory", np.inf)
        result = estimate(circuit, observable, state, basis, picture, 0)
    assert result.value == pytest.approx(dense_value(circuit, observable, state), abs=1e-10)


def test_a_seed_fixes_the_result_whatever_the_threads():
    circuit = pickle.loads(pickle.dumps(random_circuit(4, 3, 12, np.random.default_rng(7))))
    one, two, other = (
        estimate(circuit, [(level(3), [1])], seed=seed, threads=threads, samples=400_000)
        for seed, threads in [(8, 1), (8, 2), (9, 1)]
    )
    assert one == two != other


def test_what_cannot_be_sampled_is_exact_or_refused():
    def scrambler(width):
        circuit, rng = QuditCircuit(width), np.random.default_rng(10)
        for layer in range(10):
            for qudit in range(layer % 2, width - 1, 2):
                circuit.unitary(near_identity(9, 3, rng), [qudit, qudit + 1])
        return circuit

    small, observable = scrambler(4), [(level(3), [2])]
    result = estimate(small, observable, seed=0)
    assert result.guarantee == "exact"
    assert result.value == pytest.approx(dense_value(small, observable).real)
    for precision in (0, 0.01):
        with pytest.raises(SimulationCostError, match="max_seconds"):
            estimate(scrambler(12), observable, precision=precision, seed=0)
    with pytest.raises(SimulationCostError, match="max_memory_mb"):
        estimate(small, observable, max_memory_mb=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "pauli"}, "no basis"),
        ({"basis": "phase_space"}, "odd dimension"),
        ({"basis": [np.eye(2)] * 4}, "not orthonormal"),
        ({"basis": np.diag([1, 1, 1, 2]).reshape(4, 2, 2)}, "not orthonormal"),
        ({"basis": [np.eye(2)] * 3}, "has 4 matrices"),
        ({"picture": "dirac"}, "no picture"),
        ({"state": [level(2)]}, "one for each"),
        ({"state": [level(3)] * 2}, "wrong dimension"),
        ({"state": [level(2), np.diag([1.5, -0.5])]}, "qudit 1 is not a density matrix"),
        ({"observable": [(level(2), [0]), (level(2), [0])]}, "disjoint"),
        ({"observable": [(level(3), [0])]}, "wrong dimension"),
        ({"observable": level(2)}, "list of factors"),
        ({"observable": (level(2), [0])}, "factor|index"),
        ({"circuit": "circuit"}, "Expected a QuditCircuit"),
        ({"precision": -1}, "not negative"),
        ({"seed": 0.5}, "whole number"),
    ],
)
def test_bad_input(options, message):
    arguments = {"circuit": QuditCircuit(2, 2), "observable": [(level(2), [0])]} | options
    with pytest.raises(WeylError, match=message):
        estimate(**arguments)
