"""The statevector against Qiskit's, and the attempts that come before an exact value."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import (
    Operator,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    random_unitary,
)
from qiskit_aer.noise import NoiseModel

from qiskit_weyl import WeylEstimator, WeylEstimatorGradient, WeylNoiseModel, WeylSamplerBackend
from qiskit_weyl.circuits.compiler import Compiler
from qiskit_weyl.circuits.observables import collect_terms
from qiskit_weyl.simulation.dense.pure import PureContraction
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver import exact
from qiskit_weyl.simulation.solver.groups import TermGroup, term_groups
from qiskit_weyl.simulation.sparse import propagator
from tests.oracles import (
    depolarizing,
    estimate,
    pauli_on,
    random_circuit,
    random_label,
    random_observable,
)

# For each of Qiskit's one-qubit terms: its two eigenstates, and the score of each.
TERMS = {
    label: (states, scores)
    for labels, states in (("Z01", "01"), ("X+-", "+-"), ("Yrl", "rl"))
    for label, scores in zip(labels, ([1, -1], [1, 0], [0, 1]), strict=True)
}


def mixed_circuit(rng, width, rounds=3):
    """Return gates of every kind that the statevector tells apart."""
    circuit = QuantumCircuit(width)
    for _ in range(rounds):
        circuit.compose(random_circuit(rng, width, 5 * width), inplace=True)
        qubits = rng.permutation(width).tolist()
        circuit.append(UnitaryGate(random_unitary(8, seed=rng)), qubits[:3])
        circuit.cswap(*qubits[-3:])
        for letters in ("XY", "IZZ", "IXYZZ"):
            axis = SparsePauliOp(letters[-1] + "".join(rng.choice([*letters], width - 1)))
            circuit.append(PauliEvolutionGate(axis, rng.uniform(-1, 1)), qubits)
    return circuit


def state_of(circuit):
    return Statevector(circuit.decompose("PauliEvolution"))


def groups_of(circuit, observable, model=None):
    terms = collect_terms([SparseObservable(observable)])
    compiled = Compiler(model or WeylNoiseModel(), readout=False).compile(circuit, terms)
    plans = compiled.bound(np.zeros(0))[0]
    return term_groups([(plans[key], weights) for key, weights in terms.coefficients(0)], "auto")


def lopsided_readout(rng, width):
    noise, confusions = NoiseModel(), []
    for qubit, (up, down) in enumerate(rng.uniform(0, 0.1, (width, 2))):
        confusions.append(np.array([[1 - up, up], [down, 1 - down]]))
        noise.add_readout_error(confusions[-1], [qubit])
    return noise, confusions


def measured_value(state, label, confusions):
    """Return the mean score of a product of Qiskit's terms, when each bit may be misread."""
    image = state
    for qubit, term in enumerate(reversed(label)):
        if term != "I":
            states, scores = TERMS[term]
            projectors = np.array([Operator.from_label(each).data for each in states])
            image = image.evolve(np.tensordot(confusions[qubit] @ scores, projectors, 1), [qubit])
    return state.inner(image).real


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(7, 16))
def test_values_of_many_strings(seed, width):
    rng = np.random.default_rng(seed)
    circuit = mixed_circuit(rng, width)
    labels = [random_label(rng, width, identity) for identity in (0, 0.4, 0.8) * 3]
    # These share their X part, and are more than one batch holds.
    labels += ["Y" + "".join(rng.choice([*"IZ"], width - 1)) for _ in range(300)]
    observable = SparsePauliOp(labels, rng.normal(size=len(labels)))
    groups, control = groups_of(circuit, observable), Control.from_options()
    assert any(isinstance(group.strings.joint, PureContraction) for group in groups)
    expected = state_of(circuit).expectation_value(observable).real
    assert sum(group.contract(control) for group in groups) == pytest.approx(expected, abs=1e-11)


def test_threads_change_neither_value_nor_gradient():
    rng, angles = np.random.default_rng(1), ParameterVector("a", 19)
    circuit = QuantumCircuit(19)
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    circuit.compose(random_circuit(rng, 19, 500), inplace=True)
    pub = circuit, random_observable(rng, 19, 12), rng.uniform(0, 1, 19)
    found = []
    for threads in (1, 3):
        estimator = WeylEstimator(threads=threads, method="exact")
        gradient = WeylEstimatorGradient(estimator).run(*([part] for part in pub)).result()
        found.append([estimator.run([pub]).result()[0].data.evs, *gradient.gradients[0]])
    assert found[0] == found[1]
    assert np.count_nonzero(found[0]) == 20


@pytest.mark.parametrize("readout", [False, True])
def test_wide_projectors_and_readout_errors(readout):
    rng, width = np.random.default_rng(2), 15
    circuit = mixed_circuit(rng, width)
    circuit.ccx(0, 1, 2)
    circuit.compose(random_circuit(rng, 6, 20), range(5, 11), inplace=True)
    noise, confusions = lopsided_readout(rng, width)
    labels = ["0" * width, "I+l1r-0IXYZI01I", "XYZ" * 5, "IIZIIIIIIIYIIII", "I" * 13 + "1X"]
    observables = [SparseObservable(label) for label in labels]
    # A density matrix would need 8,192 MB.
    result = estimate(circuit, observables, noise, precision=0, readout=readout, max_memory_mb=64)
    state, confusions = state_of(circuit), confusions if readout else [np.eye(2)] * width
    expected = [measured_value(state, label, confusions) for label in labels]
    assert result.data.evs == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_readout_that_tells_nothing_is_not_divided_by():
    rng, noise = np.random.default_rng(3), NoiseModel()
    noise.add_readout_error([[0.3, 0.7], [0.3, 0.7]], [0])
    circuit = random_circuit(rng, 8, 200)
    value = estimate(circuit, "IIIIIIZZ", noise, precision=0, readout=True).data.evs
    other = state_of(circuit).expectation_value(pauli_on("Z", [1], 8)).real
    assert value == pytest.approx(-0.4 * other)


@pytest.mark.parametrize(("width", "readout"), [(8, True), (15, False), (15, True)])
def test_gradient_along_a_random_direction(width, readout):
    rng, angles = np.random.default_rng(width), ParameterVector("a", 6)
    circuit = mixed_circuit(rng, width, 1)
    circuit.ry(angles[0], range(width))
    for angle, letters in zip(angles[1:4], ("XY", "Z", "XZZY"), strict=True):
        axis = SparsePauliOp("".join(rng.choice([*letters], width)))
        circuit.append(PauliEvolutionGate(axis, angle), range(width))
    circuit.compose(mixed_circuit(rng, width, 1), inplace=True)
    for qubit in range(width - 1):
        circuit.cu(angles[4], angles[5], 0.3, 0, qubit, qubit + 1)
    noise, confusions = lopsided_readout(rng, width)
    terms = [(random_label(rng, width, identity), rng.normal()) for identity in (0, 0.5, 0.8, 0.8)]
    terms.append(("0+1r-X".ljust(width, "I"), 3.0))
    point, direction = rng.normal(size=(2, 6))
    estimator = WeylEstimator(WeylSamplerBackend(noise), readout=readout, method="exact")
    job = WeylEstimatorGradient(estimator).run(
        [circuit], [SparseObservable.from_list(terms)], [point]
    )

    def value(step):
        state = state_of(circuit.assign_parameters(point + step * direction))
        misread = confusions if readout else [np.eye(2)] * width
        return sum(weight * measured_value(state, label, misread) for label, weight in terms)

    expected = (value(1e-6) - value(-1e-6)) / 2e-6
    assert abs(expected) > 1e-3
    assert job.result().gradients[0] @ direction == pytest.approx(expected, abs=1e-8)


def test_a_qubit_that_leaves_the_cone_and_returns_keeps_its_bit():
    circuit = random_circuit(np.random.default_rng(4), 12, 400)
    for _ in range(7):
        for qubit in range(1, 12):
            circuit.cx(qubit, 0)
    observable = pauli_on("Z", [0], 12)
    (group,) = groups_of(circuit, observable)
    assert group.strings.joint.steps.num_sites > 32
    assert group.dense_memory == 16 * 2**12
    expected = state_of(circuit).expectation_value(observable).real
    assert group.contract(Control.from_options()) == pytest.approx(expected, abs=1e-12)


def test_a_qubit_that_is_reset_gets_a_new_bit():
    rng = np.random.default_rng(5)
    before, after = random_circuit(rng, 10, 300), random_circuit(rng, 10, 300)
    circuit, wider = before.copy(), QuantumCircuit(11).compose(before, range(10))
    circuit.cx(0, 1)
    circuit.cx(0, 2)
    circuit.reset(0)
    circuit.compose(after, inplace=True)
    wider.cx(0, 1)
    wider.cx(0, 2)
    wider.swap(0, 10)
    wider.compose(after, range(10), inplace=True)
    expected = state_of(wider).expectation_value(pauli_on("XZ", [3, 4], 11)).real
    found = estimate(circuit, pauli_on("XZ", [3, 4], 10), precision=0).data.evs
    assert found == pytest.approx(expected, abs=1e-12)


def test_the_limit_on_work_holds_for_all_shards_together(monkeypatch):
    rng, spent, advance = np.random.default_rng(6), [], propagator.advance

    def counted(*arguments):
        before = arguments[5][propagator.WORK]
        found = advance(*arguments)
        spent.append(arguments[5][propagator.WORK] - before)
        return found

    monkeypatch.setattr(propagator, "advance", counted)
    (group,) = groups_of(random_circuit(rng, 12, 600), pauli_on("Z", [0], 12))
    assert group.sparse_sum(Control.from_options(threads=1), np.inf, 3e7) is None
    assert 1e7 < sum(spent) < 3e7 + max(spent)


def test_sums_get_a_brief_attempt_once_the_total_cannot_be_exact(monkeypatch):
    rng, circuit = np.random.default_rng(7), QuantumCircuit(73)
    for start in range(0, 72, 18):
        circuit.compose(random_circuit(rng, 18, 600), range(start, start + 18), inplace=True)
    circuit.ry(0.3, 72)
    observable = sum(pauli_on("Z", [qubit], 73) for qubit in range(0, 73, 18))
    groups = groups_of(circuit, observable, WeylNoiseModel.from_aer(depolarizing(cx=0.01)))
    limits, sparse_sum = [], TermGroup.sparse_sum

    def noted(group, control, terms, work):
        limits.append(work)
        return sparse_sum(group, control, terms, work)

    monkeypatch.setattr(TermGroup, "sparse_sum", noted)
    found = exact.cheap_results(groups, Control.from_options(), dense=False, sparse=True)
    assert list(found.values()) == pytest.approx([np.cos(0.3)])
    assert np.isinf(limits).tolist() == [True, False, False, False, False]
