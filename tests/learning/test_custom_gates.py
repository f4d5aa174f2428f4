"""Gates that are not Qiskit's standard ones, in learning and in validation."""

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, IGate, PauliEvolutionGate, PauliGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import depolarizing_error

from qiskit_weyl import WeylSamplerBackend, learn_noise, validate_model
from tests.learning.devices import aer_device, z_score

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")


@pytest.mark.parametrize("noisy", ["bell", "cx"])
def test_a_composite_gate_without_a_label_is_learned_under_its_name(noisy):
    bell, circuit = QuantumCircuit(2, name="bell"), QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    circuit.append(bell.to_gate(), [0, 1])
    backend = aer_device({noisy: depolarizing_error(0.05, 2)})
    model = learn_noise(backend, circuit, 200_000, seed=1, lengths=[4, 16])
    assert model.gates == (("bell", (0, 1)),)
    value = model.channel("bell", (0, 1)).fidelity("XX")
    assert z_score(value, 0.95) < 5 and value.s < 0.005
    assert validate_model(model, backend, circuit, shots=100_000, seed=1).holds


@pytest.mark.parametrize(
    "gate", [PauliGate("XX"), CXGate(ctrl_state=0), PauliEvolutionGate(SparsePauliOp("XY"), 0.4)]
)
def test_validation_does_not_translate_a_gate_without_noise_into_noisy_ones(gate):
    errors = {"x": depolarizing_error(0.1, 1), "cx": depolarizing_error(0.1, 2)}
    model, circuit = aer_device(errors).options.noise_model, QuantumCircuit(2)
    circuit.append(gate, [0, 1])
    assert validate_model(model, WeylSamplerBackend(model), circuit, shots=100_000, seed=1).holds


def test_a_gate_with_the_label_delay_is_learned_like_any_other():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.append(IGate(label="delay"), [0])
    backend = aer_device({"delay": depolarizing_error(0.05, 1)})
    model = learn_noise(backend, circuit, 100_000, seed=1, lengths=[4, 16])
    value = model.channel("delay", (0,)).fidelity("X")
    assert z_score(value, 0.95) < 5 and value.s < 0.005
