"""The error budget against density matrices in which one source at a time is left out."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import DensityMatrix, PauliLindbladMap, SparsePauliOp
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)

from qiskit_weyl import (
    Layer,
    SparsePauliChannel,
    WeylError,
    WeylEstimator,
    WeylSamplerBackend,
    WeylWarning,
    error_budget,
)
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts


def device_errors(width, rng):
    errors = {}
    for qubit in range(width):
        turn = coherent_unitary_error(RXGate(rng.normal(0, 0.02)).to_matrix())
        errors["sx", (qubit,)] = turn.compose(amplitude_damping_error(rng.uniform(0, 1e-3)))
    for qubit in range(width - 1):
        turn = coherent_unitary_error(RZZGate(rng.normal(0, 0.03)).to_matrix())
        errors["cz", (qubit, qubit + 1)] = turn.compose(depolarizing_error(0.004, 2))
    return errors


def aer_model(errors, readout=()):
    model = NoiseModel()
    for (name, qubits), error in errors.items():
        model.add_quantum_error(error, name, qubits)
    for qubit, matrix in enumerate(readout):
        model.add_readout_error(ReadoutError(matrix), [qubit])
    return model


def final_state(circuit, errors):
    state = DensityMatrix.from_int(0, 2**circuit.num_qubits)
    channels = {key: error.to_quantumchannel() for key, error in errors.items()}
    for each in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in each.qubits)
        state = state.evolve(each.operation, qubits)
        if (each.name, qubits) in channels:
            state = state.evolve(channels[each.name, qubits], qubits)
    return state


def brickwork(width, depth, rng):
    circuit = QuantumCircuit(width)
    for layer in range(depth):
        for qubit in range(width):
            circuit.rz(rng.uniform(-3, 3), qubit)
            circuit.sx(qubit)
        for qubit in range(layer % 2, width - 1, 2):
            circuit.cz(qubit, qubit + 1)
    return circuit


def effects_of(budget):
    return {(row.source, row.qubits): row.effect for row in budget.table.itertuples()}


@pytest.mark.parametrize("seed", range(3))
def test_every_effect_is_within_a_tenth(seed):
    rng = np.random.default_rng(seed)
    errors, circuit = device_errors(4, rng), brickwork(4, 8, rng)
    observable = SparsePauliOp(["ZZII", "IXIY", "IIIZ", "IIII"], [1, 0.5, -1, 3])
    budget = error_budget(circuit, observable, aer_model(errors))
    noisy = final_state(circuit, errors).expectation_value(observable).real
    expected = {}
    for source in errors:
        rest = {key: error for key, error in errors.items() if key != source}
        expected[source] = noisy - final_state(circuit, rest).expectation_value(observable).real
    assert effects_of(budget) == pytest.approx(expected, rel=0.1)
    assert budget.table.effect.abs().is_monotonic_decreasing


def test_a_coherent_error_that_adds_up_has_no_first_order():
    circuit, angle = QuantumCircuit(2), 0.01
    for _ in range(40):
        circuit.sx([0, 1])
    error = coherent_unitary_error(RXGate(angle).to_matrix())
    budget = error_budget(circuit, "IZ", aer_model({("sx", (q,)): error for q in (0, 1)}))
    expected = {("sx", (0,)): np.cos(40 * angle) - 1, ("sx", (1,)): 0}
    assert effects_of(budget) == pytest.approx(expected)


def test_readout_and_parameters():
    rng = np.random.default_rng(3)
    errors, circuit = device_errors(2, rng), brickwork(2, 3, rng)
    circuit.rz(Parameter("t"), 0)
    circuit.sx(0)
    matrices = [np.array([[0.99, 0.01], [0.04, 0.96]]), np.array([[0.97, 0.03], [0.02, 0.98]])]
    chances = final_state(circuit.assign_parameters([0.7]), errors).probabilities()

    def value(first, second):
        return chances @ np.kron(second, first) @ [1, -1, -1, 1]

    model = aer_model(errors, matrices)
    found = effects_of(error_budget(circuit, "ZZ", model, [0.7], readout=True))
    assert found["readout", (0,)] == pytest.approx(value(*matrices) - value(np.eye(2), matrices[1]))
    assert found["readout", (1,)] == pytest.approx(value(*matrices) - value(matrices[0], np.eye(2)))
    assert "readout" not in set(error_budget(circuit, "ZZ", model, [0.7]).table.source)


@pytest.mark.parametrize("widest", ["XIZ", "XYZ"])
def test_layers_and_preparation(widest):
    rates = PauliLindbladMap.from_list([("IIX", 0.01), ("ZZI", 0.02), (widest, 0.015)])
    channel = SparsePauliChannel.from_pauli_lindblad_map(rates)
    layers = tuple(Layer((("cz", pair),), (0, 1, 2), channel) for pair in [(0, 1), (1, 2)])
    circuit = brickwork(3, 5, np.random.default_rng(4))

    def value(**parts):
        backend = WeylSamplerBackend(model_from_parts(NoiseParts(**parts)))
        return WeylEstimator(backend).run([(circuit, "ZXZ")]).result()[0].data.evs

    model = model_from_parts(NoiseParts(layers=layers, preparation={1: 0.02}))
    noisy = value(layers=layers, preparation={1: 0.02})
    expected = {(): noisy - value(layers=layers)}
    with pytest.warns(WeylWarning, match="cz"):
        for layer, other in (layers, layers[::-1]):
            expected[layer.gates] = noisy - value(layers=(other,), preparation={1: 0.02})
    table = error_budget(circuit, "ZXZ", model).table
    assert dict(zip(table.gates, table.effect, strict=True)) == pytest.approx(expected, rel=0.1)


def test_the_plot_puts_each_effect_in_its_place():
    rng = np.random.default_rng(5)
    budget = error_budget(brickwork(3, 4, rng), "ZZZ", aer_model(device_errors(4, rng)))
    figure, found = budget.plot(), effects_of(budget)
    edges, rings, _ = figure.axes[0].collections
    assert list(edges.get_array()) == [found["cz", (0, 1)], found["cz", (1, 2)], 0]
    assert list(rings.get_array()) == [*(found["sx", (q,)] for q in range(3)), 0]
    plt.close(figure)


def test_bad_input_and_no_noise():
    circuit = QuantumCircuit(1)
    with pytest.raises(WeylError, match="one observable"):
        error_budget(circuit, ["Z", "X"], NoiseModel())
    with pytest.raises(WeylError, match="circuit"):
        error_budget("h", "Z", NoiseModel())
    budget = error_budget(circuit, "Z", NoiseModel())
    assert budget.table.empty
    with pytest.raises(WeylError, match="nothing to draw"):
        budget.plot()
