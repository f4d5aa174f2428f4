"""Learning all that a circuit uses, and predicting the device with it."""

import json
import warnings
from unittest.mock import patch

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_weyl import (
    LearningPlan,
    WeylError,
    WeylEstimator,
    WeylNoiseModel,
    WeylRBExperiment,
    WeylSamplerBackend,
    WeylWarning,
    learn_noise,
    validate_model,
)
from tests.learning.devices import aer_device, random_pauli_error, true_fidelity, z_score
from tests.oracles import aer_state

ERRORS = {
    ("cx", (0, 1)): random_pauli_error(2, 0.04, 1),
    ("cx", (1, 2)): random_pauli_error(2, 0.02, 2),
    "ry": random_pauli_error(1, 0.005, 3),
}


def ansatz(width=3):
    angles, circuit = iter(ParameterVector("a", 3 * width)), QuantumCircuit(width)
    for repetition in range(3):
        for qubit in range(width):
            circuit.ry(next(angles), qubit)
        for qubit in range((width - 1) * (repetition < 2)):
            circuit.cx(qubit, qubit + 1)
    return circuit


@pytest.fixture(scope="module")
def learned():
    plan = LearningPlan(aer_device(ERRORS), ansatz(), 1_000_000, seed=1, lengths=[4, 24])
    data = plan.run()
    return plan, data, plan.analyze(data)


def test_the_plan_states_what_is_spent(learned):
    plan, data, _ = learned
    spent = [datum["shots"] for item in data for datum in item.data()]
    assert (len(spent), sum(spent)) == (plan.num_circuits, plan.total_shots)
    assert 990_000 < plan.total_shots <= 1_000_000
    assert str(plan.num_circuits) in repr(plan)


def test_the_model_has_every_gate_and_readout(learned):
    model = learned[2]
    for qubit in range(3):
        assert model.readout_error(qubit)[[0, 1], [1, 0]] == pytest.approx([0.02, 0.05], abs=0.004)
        for label in "XYZ":
            value = model.channel("ry", (qubit,)).fidelity(label)
            assert z_score(value, true_fidelity(ERRORS["ry"], label)) < 5 and value.s < 5e-4
    for qubits in [(0, 1), (1, 2)]:
        value = model.channel("cx", qubits).fidelity("XX")
        assert z_score(value, true_fidelity(ERRORS["cx", qubits], "XX")) < 5


def test_saved_data_give_the_same_model(learned):
    _, data, model = learned
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert LearningPlan.analyze(loaded).channel("cx", (0, 1)) == model.channel("cx", (0, 1))


def test_validation_accepts_the_learned_model_and_rejects_a_stale_one(learned):
    model, options = learned[2], {"shots": 200_000, "tolerance": 0.005, "seed": 2}
    report = validate_model(model, aer_device(ERRORS), ansatz(), **options)
    assert report.holds and report.rms < 0.005 and len(report.measured) == 8 * 5
    drifted = aer_device({**ERRORS, ("cx", (1, 2)): depolarizing_error(0.06, 2)})
    report = validate_model(model, drifted, ansatz(), **options)
    assert not report.holds and "does not hold" in repr(report)


def test_a_validation_report_holds_the_true_values_and_their_shot_noise():
    circuit, shots = QuantumCircuit(2), 50_000
    circuit.ry(0.9, 1)
    circuit.ry(2.0, 0)
    circuit.cx(0, 1)
    backend = aer_device(ERRORS)
    noise = backend.options.noise_model
    report = validate_model(noise, backend, circuit, shots=shots, seed=1)
    read = np.array([[0.98, 0.02], [0.05, 0.95]]) @ [1, -1]
    scores = [np.kron([1, 1], read), np.kron(read, [1, 1]), np.kron(read, read)]
    expected = scores @ aer_state(circuit, noise).probabilities()
    assert report.observables == ((0, (0,)), (0, (1,)), (0, (0, 1)))
    assert report.predicted == pytest.approx(expected, abs=1e-12)
    assert report.stds == pytest.approx(np.sqrt((1 - expected**2) / shots), rel=0.02)
    assert (np.abs(report.measured - expected) < 5 * report.stds).all()


def test_validation_with_too_few_shots_proves_nothing(learned):
    report = validate_model(learned[2], aer_device(ERRORS), ansatz(), shots=50, seed=2)
    assert not report.conclusive and not report.holds


def test_a_fake_backend_with_virtual_gates_and_a_qubit_that_is_only_measured():
    backend, circuit = FakeManilaV2(), QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure_all()
    circuit = transpile(circuit, backend, initial_layout=[3, 4, 0], optimization_level=1)
    model = learn_noise(backend, circuit, 200_000, seed=1, lengths=[32])
    assert set(model.gates) == {("rz", (3,)), ("sx", (3,)), ("cx", (3, 4))}
    assert model.channel("rz", (3,)).infidelity == 0
    error = backend.target["measure"][0,].error
    assert 1 - model.readout_error(0).trace() / 2 == pytest.approx(error, abs=0.005)
    assert validate_model(model, backend, circuit, shots=100_000, seed=1).holds


def test_twirls_without_noise_draw_no_warning_but_the_users_own_gates_do(recwarn):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    backend = WeylSamplerBackend(
        aer_device({"h": random_pauli_error(1, 0.01, seed=0)}).options.noise_model
    )
    learn_noise(backend, circuit, 20_000, seed=1, lengths=[4])
    assert not [entry for entry in warnings.filters if entry[2] is WeylWarning]
    assert not [warning for warning in recwarn if "no noise" in str(warning.message)]
    circuit.x(0)
    circuit.measure_all()
    backend.run(circuit).result()
    assert "no noise: x(0)" in str(recwarn[-1].message)


@pytest.mark.filterwarnings("ignore:These gates got no noise")
def test_crosstalk_is_learned_and_applied_where_its_layer_occurs():
    circuit = QuantumCircuit(4)
    circuit.h(range(4))
    for _ in range(4):
        circuit.cz([0, 2], [1, 3])
    circuit.h(range(4))
    circuit.cz(1, 2)
    noise = PauliLindbladMap.from_sparse_list([("ZZ", [1, 2], 0.02)], 4)
    truth = WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", (0, 1)), ("cz", (2, 3))])
    backend = WeylSamplerBackend(truth)
    for locality, holds in [([(1, 2)], True), ("gates", False)]:
        model = learn_noise(backend, circuit, 300_000, seed=1, locality=locality, lengths=[8])
        report = validate_model(model, backend, circuit, shots=100_000, seed=1)
        assert report.holds == holds
        # The device is our own simulator, so its results are checked too: each layer scales ⟨Z⟩ of
        # the qubits 1 and 2 by exp(−2 · 0.02).
        expected = np.exp([0, -0.16, -0.16, 0])
        assert (np.abs(report.measured[:4] - expected) < 5 * report.stds[:4]).all()


def test_a_layer_whose_jobs_fail_costs_only_its_gates():
    backend = aer_device(ERRORS)

    def run(circuits, **options):
        if any("cx" in circuit.count_ops() for circuit in circuits):
            raise RuntimeError("the coupler is off")
        return AerSimulator.run(backend, circuits, **options)

    with patch.object(backend, "run", run), pytest.warns(WeylWarning, match="coupler is off"):
        model = learn_noise(backend, ansatz(2), 20_000, seed=1, lengths=[4])
    assert set(model.gates) == {("ry", (0,)), ("ry", (1,))}


def test_what_cannot_be_learned_is_refused_or_named_before_anything_runs():
    backend, wide, idle = FakeManilaV2(), QuantumCircuit(5), QuantumCircuit(1)
    wide.ccx(0, 1, 2)
    far = QuantumCircuit(5)
    far.cx(0, 4)
    for circuit, shots, message in [
        (wide, 10**6, "Transpile"),
        (far, 10**6, "coupled"),
        (ansatz(), 100, "at least"),
        (idle, 10**6, "no gates"),
    ]:
        with pytest.raises(WeylError, match=message):
            LearningPlan(backend, circuit, shots)
    idle.x(0)
    idle.delay(160, 0)
    with pytest.warns(WeylWarning, match="delay is not learned"):
        LearningPlan(backend, idle)
    with pytest.raises(WeylError, match="tolerance"):
        validate_model(WeylNoiseModel(), backend, idle, tolerance=np.nan)


def subcircuit(name):
    circuit = QuantumCircuit(2, name=name)
    circuit.ry(0.4, 0)
    circuit.cx(0, 1)
    return circuit


def nested_and_flat():
    """Return one circuit twice: with a composite gate, a box and a loop, and written out."""
    angle = Parameter("a")
    nested, flat = QuantumCircuit(3, 3), QuantumCircuit(3)
    nested.append(subcircuit("block").to_instruction(), [0, 1])
    with nested.box(), nested.for_loop(range(3)):
        nested.ry(angle, 2)
        nested.cx(1, 2)
    with nested.box():
        nested.measure(range(3), range(3))
    flat.compose(subcircuit("block"), [0, 1], inplace=True)
    for _ in range(3):
        flat.ry(angle, 2)
        flat.cx(1, 2)
    return nested, flat


def test_gates_inside_composite_gates_boxes_and_loops_are_learned_and_validated():
    nested, flat = nested_and_flat()
    model = learn_noise(aer_device(ERRORS), nested, 600_000, seed=1, lengths=[4, 24])
    assert set(model.gates) == {("ry", (0,)), ("ry", (2,)), ("cx", (0, 1)), ("cx", (1, 2))}
    options = {"num_samples": 2, "shots": 100_000, "seed": 2}
    report, plain = (
        validate_model(model, aer_device(ERRORS), c, **options) for c in (nested, flat)
    )
    assert report.holds and report.observables == plain.observables
    assert report.predicted == pytest.approx(plain.predicted, abs=1e-12)
    assert not validate_model(WeylNoiseModel(), aer_device(ERRORS), nested, **options).holds


def test_the_estimator_finds_the_noise_that_was_learned_in_a_conditional():
    circuit = QuantumCircuit(3, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.cx(1, 2)
    with otherwise:
        circuit.ry(0.3, 2)
    backend = aer_device({("cx", (1, 2)): depolarizing_error(0.05, 2)}, readout=(0, 0))
    model = learn_noise(backend, circuit, 200_000, seed=1, lengths=[4, 24])
    assert set(model.gates) == {("x", (0,)), ("ry", (2,)), ("cx", (1, 2))}
    result = WeylEstimator(WeylSamplerBackend(model)).run([(circuit, "ZII")], precision=0).result()
    std = model.channel("cx", (1, 2)).fidelity("ZI").std_dev
    assert abs(result[0].data.evs - 0.95) < 5 * std < 0.02
    with pytest.raises(WeylError, match="if_test"):
        validate_model(model, backend, circuit)


@pytest.mark.parametrize("simulator", ["aer", "weyl"])
def test_a_labelled_composite_gate_is_learned_and_validated_as_one(simulator):
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    circuit = QuantumCircuit(2)
    with circuit.box():
        circuit.append(bell.to_gate(label="bell"), [0, 1])
    backend = aer_device({"bell": depolarizing_error(0.05, 2)})
    backend = backend if simulator == "aer" else WeylSamplerBackend(backend.options.noise_model)
    model = learn_noise(backend, circuit, 200_000, seed=1, lengths=[4, 16])
    assert model.gates == (("bell", (0, 1)),)
    value = model.channel("bell", (0, 1)).fidelity("XX")
    assert z_score(value, 0.95) < 5 and value.s < 0.005
    assert validate_model(model, backend, circuit, shots=100_000, seed=1).holds


def test_a_boxed_layer_gives_the_circuits_of_the_bare_one():
    bare, boxed = QuantumCircuit(4), QuantumCircuit(4)
    bare.cz([0, 2], [1, 3])
    with boxed.box():
        boxed.append(bare.to_gate(), range(4))
    options = {"lengths": [2], "num_samples": 2, "seed": 1}
    first, second = (WeylRBExperiment(c, range(4), **options).circuits() for c in (bare, boxed))
    assert first == second
