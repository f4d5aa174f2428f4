"""Layers that hold channels on their gates, idle qubits and edges."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

from qiskit_weyl import WeylError, WeylEstimator, WeylNoiseModel, WeylSamplerBackend

ANGLE = 0.3


def description(version=2, **changes):
    """Return a file in which CZ(0, 1) turns the idle qubit 2 about Z."""
    cos, sin = np.cos(ANGLE), np.sin(ANGLE)
    turn = {
        "form": "transfer_matrix",
        "num_qubits": 1,
        "fidelities": {"I": 1, "X": cos, "Y": cos, "Z": 1},
        "elements": [["Y", "X", sin], ["X", "Y", -sin]],
    }
    layer = {
        "gates": [{"name": "cz", "qubits": [0, 1]}],
        "qubits": [0, 1, 2],
        "channel": {"form": "lindblad", "num_qubits": 3, "terms": [["Z", [2], -np.log(cos) / 2]]},
        "local": [{"name": "idle in layer a", "qubits": [2], "channel": turn} | changes],
    }
    return {"format": "qiskit-weyl-noise-model", "version": version, "layers": [layer]}


def load(data, folder):
    (folder / "model.json").write_text(json.dumps(data), encoding="utf-8")
    return WeylNoiseModel.load(folder / "model.json")


@pytest.mark.filterwarnings("ignore:These gates got no noise")
def test_the_local_channels_act_in_place_of_the_pauli_channel(tmp_path):
    backend, circuit = WeylSamplerBackend(load(description(), tmp_path)), QuantumCircuit(3)
    circuit.h(2)
    circuit.cz([0, 0], [1, 1])
    turned = circuit.copy()
    turned.rz(2 * ANGLE, 2)
    labels = ["XII", "YII"]
    expected = [Statevector(turned).expectation_value(Pauli(label)) for label in labels]
    assert WeylEstimator(backend).run([(circuit, labels)]).result()[0].data.evs == pytest.approx(
        expected
    )
    circuit.barrier()
    circuit.h(2)
    circuit.measure_all()
    counts = backend.run(circuit, shots=10_000, seed_simulator=1).result().get_counts()
    assert abs(counts["100"] / 10_000 - np.sin(ANGLE) ** 2) < 5 * 0.5 / 100


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (description(version=1), "needs version 2"),
        (description(qubits=[5]), "its layer's qubits"),
        (description(qubits=[1, 2]), "qubits of the channel"),
        (description(qubits=None), "qubits"),
        (description(channel={"form": "lindblad", "num_qubits": 1, "terms": []}), "transfer"),
    ],
)
def test_a_malformed_local_channel_is_refused(data, message, tmp_path):
    with pytest.raises(WeylError, match=message):
        load(data, tmp_path)
