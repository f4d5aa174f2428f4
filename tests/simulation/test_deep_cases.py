"""The references that calibrate the truncation error agree with Aer on small circuits."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from benchmarks import deep_cases_references as references
from tests.oracles import aer_value

CHAIN = [(0, 1), (3, 2), (4, 5), (1, 2), (4, 3)]
TREE = [(0, 1), (2, 1), (1, 3), (3, 4), (5, 4)]
DAMPING = amplitude_damping_error(0.1)
MIXED = [[("Y", [1], 1)], [("XZ", [3, 4], 0.5), ("Z", [0], -2)]]
EVEN = [[("XX", [1, 4], 1)], [("ZZZ", [0, 2, 3], 0.5), ("Z", [5], -2)]]


@pytest.mark.parametrize(
    ("method", "edges", "gates", "errors", "terms"),
    [
        ("by_aer", CHAIN[:3], ["u", "crx"], {"u": DAMPING}, MIXED),
        ("by_fermions", CHAIN, ["rz", "rxx", "ryy"], {}, EVEN),
        ("by_histories", TREE, ["u", "crz"], {"u": DAMPING}, MIXED),
        ("by_matrix_products", CHAIN, ["u", "crx"], {}, MIXED),
        (
            "by_matrix_products",
            CHAIN,
            ["u", "crx"],
            {"crx": DAMPING.expand(depolarizing_error(0.05, 1))},
            MIXED,
        ),
    ],
)
def test_a_reference_agrees_with_aer(method, edges, gates, errors, terms):
    rng, circuit = np.random.default_rng(0), QuantumCircuit(6)
    circuit.x([1, 2])
    for layer in range(4):
        for qubit in range(6):
            getattr(circuit, gates[0])(*rng.normal(size=3 if gates[0] == "u" else 1), qubit)
        for edge in edges * (layer < 3):
            for name in gates[1:]:
                getattr(circuit, name)(rng.normal(), *edge)
    if "crx" in gates or "crz" in gates:
        # Aer's density matrix has no controlled rotations, but it takes their matrices.
        circuit, errors = with_matrices(circuit, errors)
    observables = [SparsePauliOp.from_sparse_list(own, 6) for own in terms]
    found = getattr(references, method)(circuit, errors, observables)
    expected = [aer_value(circuit, own, references.noise_model(errors)) for own in observables]
    assert min(map(abs, expected)) > 1e-3
    np.testing.assert_allclose([value for value, _ in found], expected, atol=1e-6)


def with_matrices(circuit, errors):
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if len(item.qubits) == 2:
            result.unitary(item.matrix, item.qubits)
        else:
            result.append(item)
    return result, {"unitary" if name == "crx" else name: own for name, own in errors.items()}


def test_no_circuit_is_both_fitted_to_and_reported_on(monkeypatch):
    monkeypatch.syspath_prepend(Path(references.__file__).parent)
    from deep_cases import cases

    fit, report = ({(c.recipe, c.seed) for c in cases(split)} for split in ("fit", "report"))
    assert not fit & report
    assert {c.family for c in cases("fit")} == {c.family for c in cases("report")}
    assert len(cases()) >= 240
    assert np.mean([case.width >= 40 for case in cases()]) >= 0.5
