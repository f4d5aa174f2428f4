"""Validation with the model's own error bars, and on circuits with boxes."""

import numpy as np
import pytest
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error

from qiskit_weyl import Layer, SparsePauliChannel, WeylError, validate_model
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts, Readout, readout_matrix

ANGLE, MISREAD = 0.15, readout_matrix(0.01, 0.06)


def device():
    noise = NoiseModel(["cz", "sx", "rz", "x"])
    noise.add_all_qubit_quantum_error(coherent_unitary_error(RZZGate(ANGLE).to_matrix()), "cz")
    noise.add_all_qubit_readout_error(ReadoutError(MISREAD))
    return AerSimulator(noise_model=noise)


def twirled_model():
    """Return the Pauli twirl of the device's noise: ZZ with the probability sin²(angle / 2)."""
    rates = PauliLindbladMap.from_list([("ZZ", -np.log(np.cos(ANGLE)) / 2)])
    layer = Layer((("cz", (0, 1)),), (0, 1), SparsePauliChannel.from_pauli_lindblad_map(rates))
    return model_from_parts(NoiseParts(layers=(layer,), readout={None: MISREAD}))


def echo(annotations=None):
    """Return six CZ gates, in boxes if there are annotations, around which ZZ errors add up."""
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    for _ in range(6):
        if annotations is None:
            circuit.cz(0, 1)
            continue
        with circuit.box(annotations):
            circuit.cz(0, 1)
    circuit.sx([0, 1])
    return circuit


def test_a_models_error_bar_explains_but_does_not_excuse():
    circuit = QuantumCircuit(1)
    circuit.x(0)

    def report(std):
        readout = Readout(readout_matrix(0.01, 0.04), None if std is None else np.full(2, std))
        model = model_from_parts(NoiseParts(readout={0: readout}))
        return validate_model(model, device(), circuit, shots=100_000, seed=1)

    honest, bold = report(0.02), report(0.0005)
    # ⟨Z⟩ is −1 + 2p for the chance p to misread 1.
    assert honest.model_stds == pytest.approx([0.04])
    assert honest.z_scores == pytest.approx([-1], abs=5 * honest.stds[0] / 0.04)
    assert honest.covered
    assert not honest.holds
    assert not bold.covered
    assert "does not cover" in repr(bold)
    assert report(None).model_stds is None


@pytest.mark.parametrize("measured", [False, True])
def test_twirled_boxes_are_run_twirled(measured):
    boxing = pytest.importorskip("samplomatic.transpiler").generate_boxing_pass_manager()
    circuit = echo()
    if measured:
        circuit.measure_all()
    options = {"tolerance": 0.03, "seed": 2, "num_randomizations": 64}
    report = validate_model(twirled_model(), device(), boxing.run(circuit), **options)
    # The state is |11⟩ but for the noise. A twirled measurement is not lopsided.
    expected = -0.93 * np.cos(ANGLE) ** 6 + (0 if measured else 0.05)
    assert np.all(np.abs(report.measured[:2] - expected) < 5 * report.stds[:2])
    assert np.abs(report.z_scores).max() < 5
    assert report.holds


def test_boxes_without_a_twirl_are_run_as_they_are():
    report = validate_model(twirled_model(), device(), echo([]), seed=3)
    assert report.predicted[0] == pytest.approx(-0.93 * np.cos(ANGLE) ** 6 + 0.05)
    assert abs(report.measured[0] + 0.93 * np.cos(6 * ANGLE) - 0.05) < 5 * report.stds[0]
    assert not report.holds


def test_the_last_twirl_is_undone_and_other_annotations_are_refused():
    samplomatic = pytest.importorskip("samplomatic")
    circuit = QuantumCircuit(2)
    with circuit.box([samplomatic.Twirl()]):
        circuit.x(0)
        circuit.cz(0, 1)
    report = validate_model(twirled_model(), device(), circuit, seed=4)
    assert report.predicted[:2] == pytest.approx([-0.88, 0.98])
    assert np.abs(report.z_scores).max() < 5
    with pytest.raises(WeylError, match="Raise shots"):
        validate_model(twirled_model(), device(), circuit, shots=10)
    with pytest.raises(WeylError, match="InjectNoise"):
        validate_model(twirled_model(), device(), echo([samplomatic.InjectNoise("layer")]))
