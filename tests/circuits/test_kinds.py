"""The estimator, the gradient, counts, negativity and learning take the same circuits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT, Gate, Instruction, Parameter, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate, RYGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SparsePauliOp, SuperOp
from qiskit_aer import noise as aer
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from scipy.linalg import expm

from qiskit_weyl import (
    LearningPlan,
    LindbladEvolution,
    WeylError,
    WeylEstimator,
    WeylEstimatorGradient,
    WeylSamplerBackend,
    negativity,
)
from tests.circuits.conditions import value_of
from tests.oracles import assert_follows, estimate

pytestmark = pytest.mark.filterwarnings(
    "ignore:These gates got no noise", "ignore:The noise of reset", "ignore:The noise of measure_2"
)

THETA, VALUE = Parameter("θ"), 0.7
OBSERVABLE = SparsePauliOp(["ZII", "XZI", "IIZ", "ZZZ"], [1, 0.6, -0.4, 0.3])
READOUT = np.array([[0.9, 0.1], [0.25, 0.75]])
ERRORS = {
    "ry": aer.amplitude_damping_error(0.1),
    "cx": aer.pauli_error([("II", 0.85), ("IX", 0.1), ("YZ", 0.05)]),
    "whole": aer.pauli_error([("II", 0.7), ("XI", 0.3)]),
}


def noise_model():
    model = aer.NoiseModel()
    for name, error in ERRORS.items():
        model.add_all_qubit_quantum_error(error, name)
    model.add_all_qubit_readout_error(READOUT)
    return model


def run(circuit, states, qubits, clbits):
    """Evolve a density matrix for each value of the classical bits, with qiskit.quantum_info."""
    place = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))
    for item in circuit.data:
        operation, name = item.operation, item.label or item.name
        where = [place[q] for q in item.qubits], [place[c] for c in item.clbits]
        if name.startswith("measure"):
            states = measure(states, where[0], where[1][0])
            if name == "measure_reset":
                states = {bits: state.reset(where[0]) for bits, state in states.items()}
        elif name == "switch_case":
            cases, ends = operation.cases(), []
            for bits, state in states.items():
                body = cases.get(value_of(operation.target, bits, place), cases.get(CASE_DEFAULT))
                ends += (
                    [(bits, state)] if body is None else run(body, {bits: state}, *where).items()
                )
            states = added(ends)
        elif name == "if_else":
            met = {k: s for k, s in states.items() if value_of(operation.condition, k, place)}
            groups = [met, {bits: s for bits, s in states.items() if bits not in met}]
            for k, body in enumerate(operation.blocks):
                groups[k] = run(body, groups[k], *where)
            states = added([*groups[0].items(), *groups[1].items()])
        elif name == "for_loop":
            indices, variable, body = operation.params
            for index in indices:
                bound = body.assign_parameters({variable: index}) if body.parameters else body
                states = run(bound, states, *where)
        elif name in ("box", "opened"):
            states = run(operation.body if name == "box" else operation.definition, states, *where)
        else:
            channel = ideal_channel(operation)
            channel = (
                channel.compose(ERRORS[name].to_quantumchannel()) if name in ERRORS else channel
            )
            states = {bits: state.evolve(channel, where[0]) for bits, state in states.items()}
    return states


def ideal_channel(operation):
    if isinstance(operation, LindbladEvolution):
        return SuperOp(Operator(expm(-1j * operation.time * operation.hamiltonian.to_matrix())))
    if isinstance(operation, PauliEvolutionGate):
        return SuperOp(Operator(operation.definition))
    return SuperOp(Reset() if operation.name == "reset_2" else operation)


def measure(states, qubit, clbit):
    return added(
        (bits & ~(1 << clbit) | read << clbit, chance * state.evolve(Kraus(projector), qubit))
        for bits, state in states.items()
        for true, projector in enumerate(map(np.diag, np.eye(2)))
        for read, chance in enumerate(READOUT[true].tolist())
    )


def added(pairs):
    states = {}
    for bits, state in pairs:
        states[bits] = states[bits] + state if bits in states else state
    return states


def final_states(circuit, value):
    start = {0: DensityMatrix.from_label("000")}
    return run(circuit.assign_parameters([value]), start, range(3), range(circuit.num_clbits))


def exact(circuit, value):
    states = final_states(circuit, value).values()
    return sum(np.trace(state.data @ OBSERVABLE.to_matrix()).real for state in states)


def pair(name):
    inner = QuantumCircuit(2, name=name)
    inner.ry(THETA, 0)
    inner.cx(0, 1)
    return inner


def composite_gates(c):
    outer = pair("opened")
    outer.append(pair("whole").to_gate(), [1, 0])
    c.append(outer.to_instruction(), [2, 0])


def labels_and_matrices(c):
    c.cz(1, 2, label="whole")
    c.unitary(Operator(RYGate(0.4)), [1])
    c.append(PauliEvolutionGate(SparsePauliOp("XY"), THETA), [2, 0])


def box(c):
    with c.box():
        c.compose(pair("any"), [2, 1], inplace=True)


def loops(c):
    with c.for_loop(range(2)):
        with c.for_loop([1, 3]) as turn:
            c.ry(THETA * turn, 2)
        c.cx(2, 0)


def measuring_loop(c):
    with c.for_loop(range(2)):
        c.measure(0, 0)
        with c.if_test(expr.logic_not(c.clbits[0])):
            c.ry(THETA, 0)
            c.cx(0, 2)


def register(c):
    c.measure([0, 1], [0, 1])
    with c.if_test((c.cregs[0], 2)) as otherwise:
        c.ry(THETA, 2)
    with otherwise:
        c.cx(2, 1)
        c.reset(0)
    with c.if_test((c.cregs[0], 9)) as otherwise:
        c.x(2)
    with otherwise:
        c.cx(0, 1)


def nested(c):
    c.measure([0, 1], [0, 1])
    with c.if_test((0, 1)) as otherwise:
        with c.if_test((1, 0)) as neither:
            c.ry(THETA, 2)
        with neither:
            c.cx(2, 0)
    with otherwise, c.if_test((c.cregs[0], 2)):
        c.ry(1.1, [1, 2])


def overwritten_condition(c):
    c.measure(0, 0)
    with c.if_test((0, 1)) as otherwise:
        c.measure(1, 0)
        c.ry(THETA, 2)
    with otherwise:
        c.cx(2, 0)
        c.measure(2, 1)
    with c.if_test((c.cregs[0], 1)):
        c.ry(0.9, [1, 2])


def expressions(c):
    c.measure([0, 1], [0, 1])
    with c.if_test(expr.logic_or(expr.equal(*c.clbits[:2]), c.clbits[2])) as otherwise:
        c.cx(2, 0)
    with otherwise, c.if_test(expr.less(expr.add(c.cregs[0], 7), 1)):
        c.ry(THETA, 2)


def switches(c):
    c.measure([0, 1], [0, 1])
    with c.switch(c.cregs[0]) as case:
        with case(0, 3):
            c.ry(THETA, 2)
            c.measure(2, 1)
        with case(2):
            c.cx(2, 0)
        with case(case.DEFAULT):
            c.reset(1)
    with c.switch(c.clbits[1]) as case, case(True):
        c.ry(0.8, 0)


def device_instructions(c):
    # A target and a file hold them as plain instructions, and old runtimes lack their classes.
    c.append(MidCircuitMeasure(), [0], [0])
    c.append(Instruction("measure_reset", 1, 1, []), [1], [1])
    c.cx(2, 1)
    c.append(Instruction("reset_2", 1, 0, []), [2])
    with c.if_test(expr.bit_xor(*c.clbits[:2])):
        c.ry(THETA, 2)


def conditional_channels(c):
    c.measure(0, 0)
    with c.if_test((0, 0)):
        c.append(aer.pauli_error([("III", 0.6), ("XIZ", 0.3), ("IYY", 0.1)]), [2, 0, 1])
        c.append(LindbladEvolution(SparsePauliOp(["XZ", "IY"]), None, 0.4), [1, 2])


KINDS = [composite_gates, labels_and_matrices, box, loops, measuring_loop]
KINDS += [register, nested, overwritten_condition, expressions, switches, device_instructions]


def built(kind):
    circuit = QuantumCircuit(3, 3)
    for qubit in range(3):
        circuit.ry(THETA + 0.4 * qubit, qubit)
    kind(circuit)
    circuit.ry(0.3, range(3))
    return circuit


@pytest.mark.parametrize("kind", [*KINDS, conditional_channels])
def test_every_kind_of_circuit_is_simulated(kind):
    circuit, backend = built(kind), WeylSamplerBackend(noise_model())
    expected = exact(circuit, VALUE)
    slope = (exact(circuit, VALUE + 1e-5) - exact(circuit, VALUE - 1e-5)) / 2e-5
    for options in ({"method": "exact"}, {"method": "propagate", "cutoff": 0}):
        estimator = WeylEstimator(backend, **options)
        data = estimator.run([(circuit, OBSERVABLE, [VALUE])]).result()[0].data
        assert data.evs == pytest.approx(expected, abs=1e-12)
        found = WeylEstimatorGradient(estimator).run([circuit], [OBSERVABLE], [[VALUE]]).result()
        assert found.gradients[0] == pytest.approx([slope], abs=1e-7)

    # No path exceeds √M_B, so that bounds the mean and the variance of the paths.
    bound = 10 ** negativity(circuit, OBSERVABLE, noise_model()).log10_bound
    data = estimate(circuit, OBSERVABLE, noise_model(), [VALUE], samples=10**5, seed=1).data
    assert abs(data.evs - expected) <= 5 * data.stds <= 5 * np.sqrt(bound / 10**5)

    circuit.measure([2, 0], [2, 1])
    states = final_states(circuit, VALUE)
    job = backend.run(circuit.assign_parameters([VALUE]), shots=5000, seed_simulator=1)
    probabilities = [states[bits].trace() if bits in states else 0 for bits in range(8)]
    assert_follows(job.result().get_counts().int_outcomes(), probabilities)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_circuit_can_be_planned_for(kind):
    plan = LearningPlan(WeylSamplerBackend(), built(kind), seed=1)
    circuits = [circuit for experiment in plan.experiments for circuit in experiment.circuits()]
    names = {item.label or item.name for circuit in circuits for item in circuit.data}
    # Every kind has its only two-qubit gates within the structure that is under test.
    assert ("whole" if kind is labels_and_matrices else "cx") in names


def while_loop(c):
    with c.while_loop((0, 1)):
        c.measure(0, 0)


def continue_loop(c):
    with c.for_loop(range(2)), c.if_test((0, 1)):
        c.continue_loop()


def break_loop(c):
    with c.for_loop(range(2)):
        c.x(0)
        c.break_loop()


def store(c):
    c.store(c.clbits[0], True)


def if_else(c):
    with c.if_test(expr.index(c.cregs[0], 5)):
        c.x(0)


def mystery(c):
    c.append(Gate("mystery", 1, []), [1])


def limits(c):
    with c.for_loop(range(10**4)), c.for_loop(range(10**4)):
        c.x(0)


@pytest.mark.parametrize(
    "kind", [while_loop, continue_loop, break_loop, store, if_else, mystery, limits]
)
def test_all_refuse_by_name_and_with_one_message(kind):
    circuit, backend, messages = built(kind), WeylSamplerBackend(), set()
    gradient = WeylEstimatorGradient(WeylEstimator(backend))
    for call in (
        lambda: estimate(circuit, OBSERVABLE, values=[VALUE]),
        lambda: gradient.run([circuit], [OBSERVABLE], [[VALUE]]).result(),
        lambda: backend.run(circuit.assign_parameters([VALUE])).result(),
        lambda: negativity(circuit, OBSERVABLE),
        lambda: LearningPlan(backend, circuit),
    ):
        with pytest.raises(WeylError, match=kind.__name__) as caught:
            call()
        # Counts begin with the circuit's place in the job.
        messages.add(str(caught.value).split("): ", 1)[-1])
    assert len(messages) == 1


def test_a_long_chain_of_else_branches_stays_small():
    circuit = QuantumCircuit(7, 6)
    circuit.h(range(6))
    circuit.measure(range(6), range(6))

    def branch(value):
        with circuit.if_test((circuit.cregs[0], value)) as otherwise:
            circuit.ry(0.1 * value, 6)
        with otherwise:
            if value:
                branch(value - 1)

    branch(20)
    expected = (np.cos(0.1 * np.arange(21)).sum() + 43) / 64
    assert estimate(circuit, "ZIIIIII", method="exact").data.evs == pytest.approx(expected)
    circuit.measure(6, 0)
    job = WeylSamplerBackend().run(circuit, shots=2000, seed_simulator=1)
    ones = sum(n for bits, n in job.result().get_counts().int_outcomes().items() if bits & 1)
    assert_follows({0: 2000 - ones, 1: ones}, [(1 + expected) / 2, (1 - expected) / 2])


def test_a_wide_evolution_under_a_condition():
    terms = [("XY", [q, q + 1], 0.5) for q in range(4)] + [("Z", [q], 0.8) for q in range(5)]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, 5)
    circuit = QuantumCircuit(6, 1)
    circuit.ry(1.0, 5)
    circuit.measure(5, 0)
    with circuit.if_test((0, 1)):
        circuit.append(LindbladEvolution(hamiltonian, None, 0.6), range(5))
    state = expm(-0.6j * hamiltonian.to_matrix())[:, 0]
    evolved = np.vdot(state, SparsePauliOp("IIZII").to_matrix() @ state).real
    expected = np.cos(0.5) ** 2 + np.sin(0.5) ** 2 * evolved
    assert estimate(circuit, "IIIZII").data.evs == pytest.approx(expected, abs=1e-10)
    with circuit.if_test((0, 1)):
        circuit.append(aer.pauli_error([("IIIII", 0.5), ("XXXXX", 0.5)]), range(5))
    with pytest.raises(WeylError, match=r"if_else.*more than 4 qubits"):
        estimate(circuit, "IIIZII")
