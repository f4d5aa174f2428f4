"""Pubs with many parameter sets."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import efficient_su2, zz_feature_map
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer.noise import pauli_error

from qiskit_weyl import WeylError, WeylEstimator, WeylEstimatorGradient, WeylSamplerBackend
from qiskit_weyl.circuits import angles, compiler
from qiskit_weyl.circuits.formulas import evaluate_rows, postfix
from qiskit_weyl.provider import pub_run
from qiskit_weyl.provider.job import JobCancelledError
from tests.oracles import (
    GATES,
    aer_state,
    depolarizing,
    estimate,
    pauli_on,
    random_circuit,
    random_noise,
    random_observable,
)

NOISE = depolarizing(h=1e-3, ry=1e-3, cx=1e-2)
X = ParameterVector("x", 3)


@pytest.fixture
def together():
    """Fail if a parameter set is solved on its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(pub_run, "_solve_row")
        yield


def open_circuit(rng, width):
    circuit = QuantumCircuit(width)
    for angle in (X[0], X[1] * X[2], 2 * (np.pi - X[0]) * (np.pi - X[1]), X[2].sin() - 1, X[1]):
        circuit.compose(random_circuit(rng, width, 2 * width), inplace=True)
        gate = GATES[rng.choice(["rx", "ry", "rz", *["rzz", "rxx", "cp"] * (width > 1)])]
        circuit.append(gate.base_class(angle), rng.permutation(width)[: gate.num_qubits].tolist())
    return circuit


def aer_values(circuit, observables, noise, row):
    state = aer_state(circuit.assign_parameters(row), noise)
    return [state.expectation_value(observable).real for observable in observables]


@pytest.mark.usefixtures("together")
@pytest.mark.parametrize("width", range(1, 9))
@pytest.mark.parametrize("noisy", [True, False])
def test_values_of_a_batch(width, noisy):
    rng = np.random.default_rng(width)
    circuit, noise = open_circuit(rng, width), random_noise(rng) if noisy else None
    observables = [random_observable(rng, width, terms) for terms in (1, 4)]
    observables.append(SparsePauliOp(["I" * width, "Z" * width], [2, -1]))
    rows = rng.uniform(-3, 3, (19, 3))
    rows[[0, 16]] = 0, 0, np.pi / 2
    found = estimate(circuit, observables, noise, rows[:, None]).data.evs
    for k in (0, 5, 15, 18):
        assert found[k] == pytest.approx(
            aer_values(circuit, observables, noise, rows[k]), abs=1e-11
        )


@pytest.mark.usefixtures("together")
def test_steps_that_are_no_tables():
    rng = np.random.default_rng(0)
    circuit = open_circuit(rng, 4)
    errors = pauli_error([("IIII", 0.8), ("XYZX", 0.1), ("ZZIY", 0.1)])
    circuit.append(errors, range(4))
    circuit.compose(open_circuit(rng, 4), inplace=True)
    observable, rows = random_observable(rng, 4), rng.uniform(-3, 3, (4, 3))
    noise = random_noise(rng)
    expected = [aer_values(circuit, [observable], noise, row)[0] for row in rows]
    assert estimate(circuit, observable, noise, rows).data.evs == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("observables", "sets"),
    [
        ((), (5,)),
        ((3, 1), (5,)),
        ((5,), (5,)),
        ((2, 1, 3), (4, 1)),
        ((2, 3), (4, 2, 1)),
        ((0, 1), (4,)),
    ],
)
def test_a_batch_is_broadcast_and_described_as_single_sets_are(observables, sets, monkeypatch):
    rng, circuit = np.random.default_rng(1), efficient_su2(12, reps=1)
    wanted = np.empty(observables, dtype=object)
    for k in range(wanted.size):
        terms = [("01010", range(5), 3), ("X", [k], 1), ("", [], k)][k % 3 :]
        wanted.flat[k] = SparseObservable.from_sparse_list(terms, 12)
    rows = rng.uniform(0, 6, (*sets, circuit.num_parameters))
    found = estimate(circuit, wanted.tolist() if wanted.size else wanted, NOISE, rows)
    monkeypatch.setattr(pub_run, "_SETS_TO_BATCH", np.inf)
    expected = estimate(circuit, wanted.tolist() if wanted.size else wanted, NOISE, rows)
    assert found.data.evs.shape == np.broadcast_shapes(observables, sets)
    assert found.data.evs == pytest.approx(expected.data.evs, abs=1e-12)
    assert np.array_equal(found.data.stds, expected.data.stds)
    assert found.metadata == expected.metadata


class PicklingExecutor(ThreadPoolExecutor):
    """Copies each task as a process pool would."""

    tasks = 0

    def submit(self, *task):
        self.tasks += 1
        return super().submit(*pickle.loads(pickle.dumps(task)))


@pytest.mark.usefixtures("together")
def test_neither_threads_nor_an_executor_change_a_digit():
    circuit = zz_feature_map(4).compose(efficient_su2(4))
    rows = np.random.default_rng(2).uniform(0, 6, (700, circuit.num_parameters))
    with PicklingExecutor(2) as executor:
        ways = {"threads": 1}, {"threads": 3}, {"executor": executor}
        found = [estimate(circuit, "ZXZY", NOISE, rows, **way).data.evs for way in ways]
    assert executor.tasks > 1
    assert all(np.array_equal(found[0], other) for other in found[1:])


def test_a_batch_is_cancelled_and_keeps_its_limits():
    circuit = efficient_su2(8, entanglement="full")
    rows = np.ones((20_000, circuit.num_parameters))
    estimator = WeylEstimator(WeylSamplerBackend(NOISE), threads=1)
    job = estimator.run([(circuit, ["Z" * 8], rows)])
    assert job.cancel()
    with pytest.raises(JobCancelledError):
        job.result(timeout=10)
    with pytest.raises(WeylError, match="max_memory_mb"):
        estimate(circuit, "Z" * 8, NOISE, rows[:4], method="exact", max_memory_mb=0.01)


def expressions():
    functions = "sin cos tan arcsin arccos arctan exp log abs sign conjugate __neg__".split()  # noqa: SIM905
    operators = [
        f"__{r}{name}__" for r in ("", "r") for name in ("add", "sub", "mul", "truediv", "pow")
    ]

    def longer(inner):
        operand = inner | st.sampled_from([2, -1, 0.7, 3.5])
        unary = st.tuples(inner, st.sampled_from(functions))
        return unary | st.tuples(inner, st.sampled_from(operators), operand)

    return st.recursive(st.sampled_from(list(X)), longer, max_leaves=6)


def built(tree):
    if not isinstance(tree, tuple):
        return tree
    return getattr(built(tree[0]), tree[1])(*map(built, tree[2:]))


@settings(max_examples=300, derandomize=True, deadline=None)
@given(expressions())
def test_expressions_on_arrays_are_qiskits(tree):
    rows = np.random.default_rng(0).uniform(0.1, 0.9, (3, 3))
    try:
        expression = built(tree)
    except ZeroDivisionError:
        return
    found = evaluate_rows(postfix(expression, {p: k for k, p in enumerate(X)}), rows)
    if found is not None:
        expected = [expression.bind_all(dict(zip(X, row, strict=True))) for row in rows.tolist()]
        assert found == pytest.approx(expected, rel=1e-9)


def test_a_feature_map_is_evaluated_on_arrays():
    circuit = zz_feature_map(3)
    slots = [item.params[0] for item in circuit.data if item.params]
    formulas = angles.AngleMap(slots, circuit.parameters).formulas(np.eye(3))
    assert len(formulas) == 12
    assert all(formulas)


@pytest.mark.usefixtures("together")
def test_expressions_that_arrays_cannot_take(monkeypatch):
    angle, circuit = Parameter("a"), QuantumCircuit(1)
    circuit.ry((angle * 1j).exp().abs() + (angle**0.5).abs(), 0)
    circuit.ry(1 / angle, 0)
    rows = np.array([1.0, -4.0, 2.0, 3.0, 4.0])
    expected = np.cos(1 + np.abs(rows) ** 0.5 + 1 / rows)
    assert estimate(circuit, "Z", None, rows[:, None]).data.evs == pytest.approx(expected)
    # Another release of Qiskit might write its steps in another way.
    monkeypatch.setattr(angles, "postfix", lambda *_: (0,))
    assert estimate(circuit, "Z", None, rows[:, None]).data.evs == pytest.approx(expected)
    monkeypatch.undo()
    with pytest.raises(WeylError, match="angle"):
        estimate(circuit, "Z", None, rows[:, None] - 2)


@pytest.mark.usefixtures("together")
def test_a_sweep_that_misses_zero_by_rounding_has_qiskits_angles():
    angle, rows = Parameter("a"), np.array([[-1], [3 * np.pi], [1e-15], [0], [1]])
    circuit = QuantumCircuit(1)
    circuit.ry(angle.sin().sign(), 0)
    expected = [aer_values(circuit, [SparsePauliOp("X")], None, row)[0] for row in rows]
    assert estimate(circuit, "X", None, rows).data.evs == pytest.approx(expected, abs=1e-12)
    circuit.ry(1 / angle, 0)
    with pytest.raises(WeylError, match="angle"):
        estimate(circuit, "X", None, rows[[0, 1, 2, 4]])


def test_gradients_of_one_circuit_read_it_once_for_each_observable(monkeypatch):
    pytest.importorskip("qiskit_algorithms")
    circuit, reads, read = efficient_su2(3), [], compiler.read_circuit
    monkeypatch.setattr(compiler, "read_circuit", lambda *given: reads.append(1) or read(*given))
    observables = [pauli_on("Z", [0], 3), 2 * pauli_on("Z", [0], 3), pauli_on("X", [1], 3)] * 2
    rows = np.random.default_rng(3).uniform(0, 6, (6, circuit.num_parameters))
    gradient = WeylEstimatorGradient(WeylEstimator(WeylSamplerBackend(NOISE)))
    found = gradient.run([circuit] * 6, observables, rows).result().gradients
    assert len(reads) == 2
    expected = gradient.run([circuit.copy() for _ in rows], observables, rows).result().gradients
    assert np.array_equal(found, expected)
