"""The negativity report against norms worked out by hand."""

import numpy as np
import pytest

from qiskit_weyl.qudit import QuditCircuit, estimate, negativity
from tests.qudit.dense import damping, weyl


def test_clifford_gates_are_free_and_t_gates_are_not():
    circuit, observable = QuditCircuit(3).fourier(0).sum(0, 1), [(weyl(3, 0, 1), [1])]
    assert negativity(circuit, observable).log10_gatewise == pytest.approx(0, abs=1e-12)
    report = negativity(circuit.t(1).t(2), observable)
    t = np.diag(np.exp(2j * np.pi * np.array([0, 1, 8]) / 9))
    moved = t.conj() @ weyl(3, 0, 1) @ t
    norm = sum(abs(np.vdot(weyl(3, a, 1), moved)) / 3 for a in range(3))
    assert report.log10_gatewise == pytest.approx(4 * np.log10(norm))
    assert report.log10_bound <= 2 * np.log10(norm)
    assert [gate.name for gate in report.costliest] == ["t", "t"]
    assert "weyl" in str(report)


def test_damping_costs_only_in_the_schrodinger_picture():
    circuit, observable = QuditCircuit(1, 2).kraus(damping(2, 0.3), 0), [(weyl(2, 1, 0), [0])]
    assert negativity(circuit, observable).log10_gatewise == pytest.approx(0, abs=1e-12)
    # The state has two Pauli coefficients, which is a factor of 2.
    forward = negativity(circuit, observable, picture="schrodinger")
    assert forward.log10_gatewise == pytest.approx(2 * np.log10(2 * 1.3))


def test_an_evolution_costs_its_logarithmic_norm():
    x, z = weyl(2, 0, 1), weyl(2, 1, 0)
    terms = [(np.kron(z, z), [q, q + 1]) for q in range(7)] + [(0.5 * x, [q]) for q in range(8)]
    report = negativity(QuditCircuit(8, 2).lindblad(terms, time=0.1), [(z, [3])])
    assert report.log10_gatewise == pytest.approx(2 * 0.2 * (7 + 4) / np.log(10))


def test_the_cheapest_choice_for_a_classical_circuit_is_the_standard_basis():
    rng, circuit = np.random.default_rng(0), QuditCircuit(12)
    levels = np.zeros(12, dtype=int)
    for layer in range(8):
        for qudit in range(layer % 2, 11, 2):
            permutation = rng.permutation(9)
            circuit.unitary(np.eye(9)[:, permutation], [qudit, qudit + 1])
            index = permutation[levels[qudit] + 3 * levels[qudit + 1]]
            levels[qudit + 1], levels[qudit] = divmod(index, 3)
    observable = [(np.diag([0.2, 0.5, 1]), [6])]
    best = negativity(circuit, observable, basis="auto", picture="auto")
    assert (best.basis, best.picture) == ("standard", "schrodinger")
    assert best.log10_bound < 1e-9 < 10 < negativity(circuit, observable).log10_bound
    result = estimate(circuit, observable, basis="auto", picture="auto")
    assert result.value == pytest.approx([0.2, 0.5, 1][levels[6]])


def test_stabilizer_circuits_are_free_in_phase_space():
    circuit = QuditCircuit(30, 5).fourier(0)
    for qudit in range(29):
        circuit.sum(qudit, qudit + 1).phase(qudit + 1).dephase(0.1, qudit)
    observable = [(np.diag(np.eye(5)[2]), [qudit]) for qudit in (0, 29)]
    report = negativity(circuit, observable, basis="phase_space", picture="schrodinger")
    assert report.log10_gatewise == pytest.approx(0, abs=1e-9)
    result = estimate(circuit, observable, basis="phase_space", picture="schrodinger", seed=1)
    assert abs(result.value - 0.2) < 5 * result.std <= 0.05
