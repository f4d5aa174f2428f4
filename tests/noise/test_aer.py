import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.circuit.library import CXGate, RXGate, UnitaryGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PTM, DensityMatrix, Kraus, random_quantum_channel, random_unitary
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_weyl import WeylError, WeylNoiseModel, WeylWarning
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.layers import Use
from qiskit_weyl.noise.model import parts_of
from tests.noise.examples import aer_state, as_ptm, layer_of, model_of, place_noise, placed_state


def varied_noise():
    model = aer.NoiseModel()
    add, add_all = model.add_quantum_error, model.add_all_qubit_quantum_error
    add_all(aer.depolarizing_error(0.1, 2), "cz")
    add(aer.kraus_error(Kraus(random_quantum_channel(4, seed=1)).data), "cz", [0, 1])
    add(aer.amplitude_damping_error(0.2), "h", [1])
    add(aer.coherent_unitary_error(RXGate(0.3).to_matrix()), "h", [1])
    add_all(aer.thermal_relaxation_error(5, 3, 1, 0.2).expand(aer.reset_error(0.1, 0.2)), "cx")
    add_all(aer.PauliLindbladError(["XYZ", "IIX"], [0.05, 0.1]), "ccx")
    add_all(aer.PauliError(["II", "XY"], [0.8, 0.2]), "special")
    add_all(aer.pauli_error([("X", 0.1), ("I", 0.9)]), ["reset", "unitary", "delay"])
    model._custom_noise_passes.append(
        aer.RelaxationNoisePass([1e-6, 2e-6, np.inf], [2e-6, 1e-6, 1e-6], 1e-9, Delay, [0.1, 0, 0])
    )
    return model


def varied_circuit():
    circuit = QuantumCircuit(3)
    circuit.reset(2)
    circuit.h(range(3))
    circuit.cz(0, 1)
    circuit.ry(0.4, range(3))
    circuit.cz(1, 0)
    circuit.cx(2, 0)
    circuit.append(CXGate(label="special"), [1, 2])
    circuit.append(CXGate(label="unknown"), [0, 2])
    circuit.ccx(2, 0, 1)
    circuit.append(UnitaryGate(random_unitary(4, seed=2)), [2, 1])
    circuit.append(aer.pauli_error([("XZ", 0.2), ("II", 0.8)]), [2, 0])
    circuit.append(Kraus(aer.phase_amplitude_damping_error(0.1, 0.2)), [1])
    circuit.delay(300, [0, 2])
    circuit.delay(0.2, 1, unit="us")
    return circuit


@pytest.mark.filterwarnings("error::qiskit_weyl.WeylWarning")
def test_both_conversions_follow_aers_rules():
    circuit, expected = varied_circuit(), aer_state(varied_circuit(), varied_noise())
    model = pickle.loads(pickle.dumps(WeylNoiseModel.from_aer(varied_noise())))
    np.testing.assert_allclose(placed_state(circuit, model), expected, atol=1e-10)
    np.testing.assert_allclose(aer_state(circuit, model.to_aer()), expected, atol=1e-10)


def test_measurement_errors():
    noise = aer.NoiseModel()
    noise.add_all_qubit_readout_error([[0.9, 0.1], [0.2, 0.8]])
    noise.add_readout_error([[0.7, 0.3], [0.4, 0.6]], [1])
    noise.add_quantum_error(aer.pauli_error([("X", 0.1), ("I", 0.9)]), "measure", [1])
    direct = WeylNoiseModel.from_aer(noise)
    for model in (direct, WeylNoiseModel.from_aer(direct.to_aer())):
        assert model.readout_error(0)[0, 1] == 0.1
        assert model.readout_error(1)[1, 0] == 0.4
        assert parts_of(model).measurement_noise(0) is None
        assert parts_of(model).measurement_noise(1).fidelity("Z").n == pytest.approx(0.8)
    order = place_noise([Use("measure", (1,), (0,))], direct).order
    assert order == [(direct.channel("measure", (1,)), (1,)), 0]


def test_conversion_is_a_snapshot():
    error = aer.PauliLindbladError(["X"], [0.1])
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(error, "x")
    model = WeylNoiseModel.from_aer(noise)
    error.rates[0] = 1
    noise.add_all_qubit_quantum_error(error, ["x", "y"])
    assert model.gates == (("x", None),)
    assert model.channel("x", (5,)).fidelity("Z").n == pytest.approx(np.exp(-0.2))


def test_what_cannot_be_read_is_refused_by_name():
    noise = aer.NoiseModel()
    noise.add_readout_error(np.full((4, 4), 0.25), [0, 1])
    with pytest.raises(WeylError, match=r"readout error on the qubits \(0, 1\)"):
        WeylNoiseModel.from_aer(noise)
    noise = aer.NoiseModel()
    noise._custom_noise_passes.append(aer.LocalNoisePass(lambda op, qubits: None))
    with pytest.raises(WeylError, match="LocalNoisePass"):
        WeylNoiseModel.from_aer(noise)
    with pytest.raises(WeylError, match="not str"):
        WeylNoiseModel.from_aer("model.json")


def test_errors_are_converted_only_when_used():
    noise = aer.NoiseModel()
    wide = QuantumCircuit(6)
    wide.h(range(6))
    noise.add_all_qubit_quantum_error(aer.QuantumError(wide), "wide")
    model = WeylNoiseModel.from_aer(noise)
    with pytest.raises(WeylError, match=r"noise on wide.*at most 5 qubits"):
        model.channel("wide")


def test_calibration_matches_aer_on_a_device_with_faults():
    device = GenericBackendV2(4, coupling_map=[[0, 1], [2, 1], [2, 3]], seed=5)
    device.target.qubit_properties = [
        QubitProperties(t1=1e-5, t2=9e-5),
        QubitProperties(t1=None, t2=2e-5),
        QubitProperties(t1=3e-5, t2=None),
        QubitProperties(t1=None, t2=None),
    ]
    update = device.target.update_instruction_properties
    update("cx", (2, 1), InstructionProperties(duration=5e-7, error=1.0))
    update("sx", (0,), InstructionProperties(duration=5e-7, error=1e-6))
    update("x", (2,), InstructionProperties(error=0.01))
    model, reference = WeylNoiseModel.from_backend(device), aer.NoiseModel.from_backend(device)
    converted = WeylNoiseModel.from_aer(reference)
    assert set(model.gates) == set(converted.gates)
    for ours in (model, converted):
        for name, qubits in model.gates:
            error = PTM(reference._local_quantum_errors[name][qubits].to_quantumchannel())
            found = as_ptm(ours.channel(name, qubits))
            np.testing.assert_allclose(found.data, error.data, rtol=0, atol=1e-9)
        for qubit in range(4):
            error = reference._local_readout_errors[qubit,]
            np.testing.assert_allclose(ours.readout_error(qubit), error.probabilities)
    circuit = QuantumCircuit(4)
    circuit.sx(range(4))
    circuit.cx(0, 1)
    circuit.delay(8000, range(4))
    circuit.cx(2, 3)
    circuit.delay(3, range(4), unit="us")
    expected = aer_state(circuit, reference)
    np.testing.assert_allclose(placed_state(circuit, model), expected, atol=1e-9)


def test_a_lopsided_calibrated_readout_keeps_its_direction():
    class Lopsided(InstructionProperties):
        prob_meas1_prep0, prob_meas0_prep1 = 0.01, 0.07

    device = GenericBackendV2(2, seed=5)
    device.target.update_instruction_properties("measure", (1,), Lopsided(error=0.04))
    expected = aer.NoiseModel.from_backend(device)._local_readout_errors[1,].probabilities
    assert expected[0, 1] == 0.01
    np.testing.assert_allclose(WeylNoiseModel.from_backend(device).readout_error(1), expected)


def test_a_simulator_gives_the_model_that_it_holds():
    assert WeylNoiseModel.from_backend(AerSimulator()).gates == ()
    model = WeylNoiseModel.from_backend(AerSimulator(noise_model=varied_noise()))
    assert model == WeylNoiseModel.from_aer(varied_noise())


@pytest.mark.parametrize("rotation", [0, 0.05])
def test_unphysical_channels_are_projected(rotation):
    matrix = np.diag([1, 0.98, 1.004, 0.98])
    matrix[1, 3], matrix[3, 1] = rotation, -rotation
    with pytest.warns(WeylWarning, match=r"clipped.*sx\(0\)"):
        noise = model_of(gates={("sx", (0,)): Channel(matrix)}).to_aer()
    physical = WeylNoiseModel.from_aer(noise).channel("sx", (0,))
    assert PTM(physical.to_ptm()).is_cptp()
    assert np.abs(physical.matrix - matrix).max() < 0.005
    learned = Channel(matrix, covariance=np.diag([0, 1e-4, 1e-4, 1e-4]))
    with np.testing.assert_no_warnings():
        model_of(gates={("sx", (0,)): learned}).to_aer()


def test_layers_reach_aer_and_lost_crosstalk_is_reported():
    gates = ("cz", (0, 1)), ("cx", (3, 2))
    circuit = QuantumCircuit(4)
    circuit.h(range(4))
    circuit.cz(1, 0)
    circuit.cx(3, 2)
    local = model_of(layers=(layer_of(*gates, crosstalk=False),))
    with np.testing.assert_no_warnings():
        noise = local.to_aer()
    errors = aer.PauliLindbladError(["IIIZ", "IIZI", "IZII", "ZIII"], [0.01, 0.02, 0.03, 0.04])
    expected = DensityMatrix(circuit).evolve(errors.to_quantumchannel()).data
    np.testing.assert_allclose(aer_state(circuit, noise), expected, atol=1e-12)
    np.testing.assert_allclose(placed_state(circuit, local), expected, atol=1e-12)
    with pytest.warns(WeylWarning, match=r"crosstalk is left out.*cz\(0, 1\)"):
        model_of(layers=(layer_of(*gates),)).to_aer()


def test_a_perfect_gate_under_an_all_qubit_error_is_reported():
    gates = {("x", None): Channel(np.diag([1, 0.9, 0.9, 0.9])), ("x", (1,)): Channel(np.eye(4))}
    with pytest.warns(WeylWarning, match=r"also acts on x\(1\)"):
        model_of(gates=gates).to_aer()


def test_running_a_fake_backend_does_not_change_its_calibrated_model():
    backend, circuit = FakeManilaV2(), QuantumCircuit(1)
    circuit.measure_all()
    before = WeylNoiseModel.from_backend(backend)
    backend.run(circuit, shots=1).result()
    assert WeylNoiseModel.from_backend(backend) == before


def test_readout_is_as_lopsided_as_the_calibration():
    readout = WeylNoiseModel.from_backend(FakeFez()).readout_error(154)
    assert (readout[1, 0], readout[0, 1]) == pytest.approx((0.089, 0.004), abs=5e-4)
    backend = FakeManilaV2()
    model = WeylNoiseModel.from_backend(backend)
    reference = aer.NoiseModel.from_backend_properties(backend.properties())
    for qubit in range(5):
        expected = reference._local_readout_errors[qubit,].probabilities
        np.testing.assert_allclose(model.readout_error(qubit), expected)


def test_an_edited_target_overrides_the_calibrated_readout():
    backend = FakeManilaV2()
    backend.target.update_instruction_properties("measure", (1,), InstructionProperties(error=0.3))
    readout = WeylNoiseModel.from_backend(backend).readout_error(1)
    np.testing.assert_allclose(readout, [[0.7, 0.3], [0.3, 0.7]])


def test_a_simulator_whose_noise_was_removed_is_noiseless():
    simulator = AerSimulator.from_backend(FakeManilaV2())
    simulator.set_options(noise_model=None)
    assert WeylNoiseModel.from_backend(simulator) == WeylNoiseModel()
