"""A gate is simulated as its matrix says, or a warning says that it is not."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Gate,
    InverseModifier,
    Parameter,
    PowerModifier,
)
from qiskit.circuit.library import (
    HamiltonianGate,
    PauliEvolutionGate,
    QFTGate,
    RXXGate,
    StatePreparation,
    evolved_operator_ansatz,
)
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, random_statevector
from qiskit.synthesis import LieTrotter, MatrixExponential, QDrift, SuzukiTrotter

from qiskit_weyl import (
    LearningPlan,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylRBExperiment,
    WeylSamplerBackend,
    WeylWarning,
    negativity,
)
from tests.oracles import estimate, random_observable

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")

TIME, CLASHING = Parameter("t"), SparsePauliOp(["X", "Z"])


def held(gate):
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return circuit


def in_flow(gate):
    circuit = QuantumCircuit(gate.num_qubits, 1)
    with circuit.box(), circuit.for_loop(range(2)), circuit.if_test((0, 0)):
        circuit.append(gate, circuit.qubits)
    return circuit


WRAPPERS = {
    "plain": lambda gate: gate,
    "controlled": lambda gate: gate.control(1, annotated=False),
    "inverted": lambda gate: gate.inverse(),
    "repeated": lambda gate: gate.repeat(2),
    "nested": lambda gate: held(held(gate).to_gate()).to_instruction(),
    "nested control": lambda gate: held(gate).to_gate().control(1, ctrl_state=0, annotated=False),
    "annotated control": lambda gate: AnnotatedOperation(held(gate).to_gate(), ControlModifier(1)),
    "annotated": lambda gate: AnnotatedOperation(gate, [InverseModifier(), PowerModifier(2)]),
}


def announced():
    return pytest.warns(WeylWarning, match="only approximates its matrix")


def assert_exact(gate, values=()):
    """Check a gate against its matrix on a generic product state. Any warning is an error."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(gate.num_qubits)
    for qubit in circuit.qubits:
        circuit.u(*rng.uniform(0, 3, 3), qubit)
    circuit.append(gate, circuit.qubits)
    state = Operator(circuit.assign_parameters(values)).data[:, 0]
    observable = random_observable(rng, gate.num_qubits, 6)
    with warnings.catch_warnings(action="error", category=WeylWarning):
        found = estimate(circuit, observable, values=values).data.evs
    assert found == pytest.approx(np.vdot(state, observable.to_matrix() @ state).real, abs=1e-7)


@pytest.mark.parametrize("time", [1.0, TIME], ids=["bound", "free"])
@pytest.mark.parametrize("wrap", [*WRAPPERS.values(), in_flow], ids=[*WRAPPERS, "in flow"])
def test_every_caller_announces_a_wrapped_product_formula(wrap, time):
    wrapped = wrap(PauliEvolutionGate(CLASHING, time))
    circuit = wrapped if isinstance(wrapped, QuantumCircuit) else held(wrapped)
    observable, values = "Z" * circuit.num_qubits, [1.0] * circuit.num_parameters
    backend = WeylSamplerBackend()
    estimator = WeylEstimator(backend)
    for call in 2 * [
        lambda: estimator.run([(circuit, observable, values)]).result(),
        lambda: WeylEstimatorGradient(estimator).run([circuit], [observable], [values]).result(),
        lambda: backend.run(circuit.assign_parameters(values), shots=1).result(),
        lambda: negativity(circuit, observable, parameter_values=values),
    ]:
        with announced():
            call()


@pytest.mark.parametrize("wrap", ["plain", "controlled", "nested control"])
def test_learning_announces_it_too(wrap):
    circuit = held(WRAPPERS[wrap](PauliEvolutionGate(CLASHING, 1.0)))
    with announced():
        LearningPlan(WeylSamplerBackend(), circuit)
    with announced():
        WeylRBExperiment(circuit, range(circuit.num_qubits))


def controls_exponentials():
    try:
        gate = PauliEvolutionGate(CLASHING, 1, synthesis=MatrixExponential())
        return gate.control(1).definition is not None
    except AttributeError:
        return False


needs_control = pytest.mark.skipif(
    not controls_exponentials(), reason="This Qiskit cannot control a MatrixExponential."
)


@needs_control
def test_a_controlled_evolution_has_the_warning_of_the_plain_one_or_its_exact_value():
    def value(synthesis):
        circuit = QuantumCircuit(2)
        circuit.h(0)
        circuit.append(PauliEvolutionGate(CLASHING, 1, synthesis=synthesis).control(1), [0, 1])
        return estimate(circuit, "IX").data.evs

    with pytest.warns(WeylWarning, match="do not commute.*one Lie-Trotter step"):
        assert value(None) == pytest.approx(np.cos(1) ** 2)
    with warnings.catch_warnings(action="error", category=WeylWarning):
        assert value(MatrixExponential()) == pytest.approx(np.cos(np.sqrt(2)))


class RoughGate(Gate):
    """An RX whose definition turns a tenth too far."""

    def __init__(self, angle):
        super().__init__("rough", 1, [angle])

    def _define(self):
        self.definition = QuantumCircuit(1)
        self.definition.rx(1.1 * self.params[0], 0)

    def __array__(self, dtype=None, copy=None):
        half = float(self.params[0]) / 2
        return np.cos(half) * np.eye(2) - 1j * np.sin(half) * np.eye(2)[::-1]


@pytest.mark.parametrize(
    "circuit",
    [
        held(PauliEvolutionGate(CLASHING, 1, synthesis=LieTrotter(reps=3))),
        held(PauliEvolutionGate(CLASHING, 1, synthesis=SuzukiTrotter(2))),
        held(PauliEvolutionGate(SparsePauliOp(["ZI", "IZ"]), 1, synthesis=QDrift(seed=1))),
        held(PauliEvolutionGate(SparseObservable.from_list([("0", 1), ("+", 1)]), 1)),
        evolved_operator_ansatz([CLASHING], flatten=False),
        held(RoughGate(TIME)),
        held(RoughGate(0.5).control(1, annotated=False)),
    ],
)
def test_other_approximations_are_announced(circuit):
    with announced():
        estimate(circuit, "Z" * circuit.num_qubits, values=[0.5] * circuit.num_parameters)


@needs_control
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_wrapped_gates_that_are_exact_have_their_matrix_and_no_warning(wrap):
    commuting = SparsePauliOp(["XX", "YY", "XI"], [0.3, 0.5, 0])
    exponential = PauliEvolutionGate(CLASHING, 0.4, synthesis=MatrixExponential())
    for gate in (PauliEvolutionGate(commuting, 0.7), exponential, QFTGate(2), RXXGate(0.3)):
        assert_exact(wrap(gate))
    assert_exact(wrap(PauliEvolutionGate(commuting, TIME)), [0.7])


@pytest.mark.parametrize(
    "modifiers",
    [
        [PowerModifier(0.5)],
        [PowerModifier(2), PowerModifier(0.5)],
        [PowerModifier(-1.5), ControlModifier(1)],
        [ControlModifier(1, 0), PowerModifier(0.3), InverseModifier()],
    ],
)
def test_fractional_powers_have_their_matrix(modifiers):
    for gate in (QFTGate(2), PauliEvolutionGate(CLASHING, 2.0)):
        assert_exact(AnnotatedOperation(gate, modifiers))
        assert_exact(AnnotatedOperation(AnnotatedOperation(gate, modifiers[:1]), modifiers[1:]))
    assert_exact(AnnotatedOperation(PauliEvolutionGate(CLASHING, TIME), modifiers), [2.0])
    inner = held(AnnotatedOperation(QFTGate(2), modifiers)).to_instruction()
    with pytest.warns(WeylWarning, match="another root"):
        circuit = held(AnnotatedOperation(inner, InverseModifier()))
        estimate(circuit, "Z" * circuit.num_qubits)


def test_other_gates_that_are_exact():
    assert_exact(RoughGate(0.5))
    assert_exact(HamiltonianGate(CLASHING.to_matrix(), TIME), [0.7])
    assert_exact(PauliEvolutionGate(CLASHING, TIME, synthesis=MatrixExponential()), [0.7])
    assert_exact(PauliEvolutionGate(SparseObservable.from_list([("0X", 1), ("1Z", 1)]), 1))
    assert_exact(StatePreparation(random_statevector(8, seed=1)))
    assert_exact(QFTGate(5))
