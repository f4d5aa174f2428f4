"""Single gates, learned on Aer."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import (
    CXGate,
    CZGate,
    ECRGate,
    HGate,
    RYGate,
    RZGate,
    RZZGate,
    SXGate,
    TGate,
    iSwapGate,
)
from qiskit.quantum_info import Operator, SuperOp
from qiskit_aer.noise import amplitude_damping_error, coherent_unitary_error, depolarizing_error

from qiskit_weyl import WeylError, WeylNoiseModel, WeylRBExperiment
from tests.learning.devices import (
    aer_device,
    by_pauli,
    partner,
    random_pauli_error,
    table,
    true_element,
    true_fidelity,
    z_score,
)

SHORT = {"lengths": [4, 24], "num_samples": 6, "seed": 1}


def run(gate, errors, qubits=None, shots=2000, **options):
    qubits = range(gate.num_qubits) if qubits is None else qubits
    experiment = WeylRBExperiment(gate, qubits, **{**SHORT, **options})
    experiment.analysis.set_options(plot=False)
    return experiment.run(aer_device(errors), shots=shots).block_for_results()


@pytest.mark.parametrize("gate", [CXGate(), CZGate(), ECRGate(), iSwapGate()], ids=lambda g: g.name)
def test_two_qubit_cliffords(gate):
    error = random_pauli_error(2, 0.03, seed=2)
    data = run(gate, {(gate.name, (3, 1)): error}, qubits=(3, 1))
    rows, values = table(data, "fidelity"), by_pauli(data)
    assert len(rows) == 15 and set(rows.quality) == {"good"}
    for label, value, learnable in zip(rows.pauli, rows.value, rows.learnable, strict=True):
        other = partner(gate, label)
        assert learnable == ([p == "I" for p in label] == [p == "I" for p in other])
        assert z_score(value, true_fidelity(error, label)) < 5
        assert value.std_dev < (0.002 if learnable else 0.006)
    model = WeylNoiseModel.from_experiments(data)
    assert model.channel(gate.name, (3, 1)).fidelity("XZ").n == values["XZ"].n
    assert model.readout_error(3) == pytest.approx(
        np.array([[0.98, 0.02], [0.05, 0.95]]), abs=0.005
    )
    probabilities = by_pauli(data, "error_probability")
    truth = dict(zip(sorted(probabilities), error.probabilities, strict=True))
    assert all(z_score(probabilities[label], p) < 5 for label, p in truth.items())


def test_the_twirls_of_a_noisy_rz_do_without_it():
    backend = aer_device({"rz": random_pauli_error(1, 0.02, seed=3)})
    experiment = WeylRBExperiment(RZGate(0.3), [0], backend, **SHORT)
    counts = {circuit.count_ops().get("rz", 0) for circuit in experiment._transpiled_circuits()}
    assert counts == {0, 1, 4, 24}


def test_a_backend_of_the_wrong_type_is_refused():
    with pytest.raises(WeylError, match="BackendV2, not str"):
        WeylRBExperiment(HGate(), [0]).run("aer")
    with pytest.raises(WeylError, match="BackendV2, not str"):
        WeylRBExperiment(HGate(), [0], "aer")


@pytest.mark.parametrize(
    "gate",
    [HGate(), SXGate(), TGate(), RYGate(0.7), RZGate(np.pi / 2), RZZGate(0.6)],
    ids=lambda g: g.name,
)
def test_gates_whose_fidelities_are_all_learnable(gate):
    error = random_pauli_error(gate.num_qubits, 0.02, seed=3)
    data = run(gate, {gate.name: error}, lengths=[2, 8, 24], num_samples=8)
    rows = table(data, "fidelity")
    assert rows.learnable.all() and set(rows.quality) == {"good"}
    for label, value in zip(rows.pauli, rows.value, strict=True):
        assert z_score(value, true_fidelity(error, label)) < 5
        assert value.std_dev < 0.004
    assert table(data, "process_infidelity").value.iloc[0].std_dev < 0.001


def test_character_decays_of_a_non_clifford_gate_are_its_diagonal():
    error = random_pauli_error(1, 0.02, seed=4)
    data = run(RYGate(0.7), {"ry": error}, lengths=[2, 3, 4], num_samples=40)
    noisy = SuperOp(Operator(RYGate(0.7))).compose(error.to_quantumchannel())
    decays = by_pauli(data, "decay")
    assert all(z_score(decays[p], true_element(noisy, p, p)) < 5 for p in "XYZ")
    # Shot noise alone would give a twentieth of this.
    assert 0.01 < decays["X"].std_dev < 0.06


def test_a_circuit_of_several_gates_is_learned_as_one():
    circuit = QuantumCircuit(2, name="bell")
    circuit.h(0)
    circuit.cx(0, 1)
    error = random_pauli_error(2, 0.03, seed=5)
    channel = WeylNoiseModel.from_experiments(run(circuit, {"cx": error})).channel("bell", (0, 1))
    assert all(
        z_score(channel.fidelity(p), true_fidelity(error, p)) < 5 for p in ("XI", "ZY", "IZ")
    )


@pytest.mark.parametrize("gate", [CXGate(), TGate()], ids=lambda g: g.name)
def test_the_reference_corrects_for_noisy_twirls(gate):
    error = random_pauli_error(gate.num_qubits, 0.02, seed=6)
    errors = {gate.name: error, "sx": depolarizing_error(0.004, 1)}
    corrected = run(gate, errors, num_samples=12)
    plain = run(gate, errors, num_samples=12, reference=False)
    assert z_score(table(corrected, "process_infidelity").value.iloc[0], 0.02) < 5
    assert z_score(table(plain, "process_infidelity").value.iloc[0], 0.02) > 5
    assert all(z_score(v, true_fidelity(error, p)) < 5 for p, v in by_pauli(corrected).items())


def test_an_entangling_insertion_makes_every_fidelity_learnable():
    error = random_pauli_error(2, 0.03, seed=7)
    rows = table(run(CZGate(), {"cz": error}, insertion="entangling"), "fidelity")
    assert rows.learnable.all()
    for label, value in zip(rows.pauli, rows.value, strict=True):
        assert z_score(value, true_fidelity(error, label)) < 5
        assert value.std_dev < 0.002


def test_elements_give_the_angle_of_an_over_rotation():
    error = coherent_unitary_error(RZZGate(0.1).to_matrix()).compose(depolarizing_error(0.01, 2))
    elements = [("YI", "XI"), ("XZ", "XI"), ("XI", "YI"), ("ZI", "II"), ("II", "II")]
    data = run(CZGate(), {"cz": error}, elements=elements, lengths=[2, 8])
    noisy = SuperOp(Operator(CZGate())).compose(error.to_quantumchannel())
    rows = table(data, "transfer_element")
    assert list(zip(rows.output, rows.input, strict=True)) == elements
    for (output, input), value in zip(elements, rows.value, strict=True):
        assert abs(value.n - true_element(noisy, output, input)) <= 5 * value.s + 1e-12 < 0.05
    angle = by_pauli(data, "over_rotation")["ZZ"]
    assert z_score(angle, 0.1) < 5 and angle.std_dev < 0.005
    channel = WeylNoiseModel.from_experiments(data).channel("cz", (0, 1))
    truth = true_element(error.to_quantumchannel(), "YZ", "XI")
    assert z_score(channel.element("YZ", "XI"), truth) < 5


def test_the_whole_transfer_matrix_of_a_damped_rotation():
    error = coherent_unitary_error(RYGate(0.08).to_matrix()).compose(amplitude_damping_error(0.05))
    data = run(RYGate(0.7), {"ry": error}, elements="all", lengths=[2, 8])
    noisy = SuperOp(Operator(RYGate(0.7))).compose(error.to_quantumchannel())
    rows = table(data, "transfer_element")
    assert len(rows) == 12
    for output, input, value in zip(rows.output, rows.input, rows.value, strict=True):
        assert z_score(value, true_element(noisy, output, input)) < 5
        assert value.std_dev < 0.01
    assert z_score(by_pauli(data, "over_rotation")["Y"], 0.08) < 5


def test_amplitude_damping_enters_the_model():
    error = amplitude_damping_error(0.02).tensor(amplitude_damping_error(0.0))
    data = run(CXGate(), {"cx": error}, num_samples=12)
    rows = table(data, "damping")
    damping = dict(zip(rows.qubits, rows.value, strict=True))
    assert damping[1,].std_dev < 0.003
    assert z_score(damping[1,], 0.02) < 5 and z_score(damping[0,], 0) < 5
    channel = WeylNoiseModel.from_experiments(data).channel("cx", (0, 1))
    assert channel.element("ZI", "II").n == pytest.approx(damping[1,].n)
    assert channel.element("IZ", "II").n == 0
