"""Preparation error: the model stays physical, and still predicts what the device measures."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import (
    CSGate,
    CXGate,
    CZGate,
    ECRGate,
    RZZGate,
    SwapGate,
    SXGate,
    iSwapGate,
)
from qiskit.quantum_info import PTM, DensityMatrix, Operator, Pauli, SuperOp, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error

from qiskit_weyl import (
    WeylEstimator,
    WeylNoiseModel,
    WeylRBExperiment,
    WeylSamplerBackend,
    WeylWarning,
)
from qiskit_weyl.learning.analysis import joint_parts
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.physical import lowest_probability
from tests.learning.devices import table, z_score
from tests.learning.oracle import learn
from tests.learning.test_fitting import diagonal, noisy, pauli_noise

READOUT = 0.02, 0.05
FLIPS = 0.02, 0.08


def learned(operation, noise, flips, shots=4000, seed=0, *, split="readout", **options):
    options = {"lengths": [8, 32], "num_samples": 6, **options}
    experiment = WeylRBExperiment(operation, range(operation.num_qubits), **options)
    channel = noisy(operation, noise)
    return learn(experiment, channel, shots, seed, split=split, preparation=flips, readout=READOUT)


def prediction_error(parts, operation, noise, flips):
    """Return the largest error of a measured Pauli, after a turn of each qubit and one step."""
    width = operation.num_qubits
    turns = QuantumCircuit(width)
    turns.ry(np.pi / 2, range(0, width, 2))
    turns.ry(0.4, range(1, width, 2))
    state = DensityMatrix(np.ones((1, 1)))
    for flip in flips:
        state = state.expand(DensityMatrix(np.diag([1 - flip, flip])))
    state = state.evolve(turns).evolve(Operator(operation)).evolve(noise)
    labels = [p for p in pauli_basis(width).to_labels() if 0 < width - p.count("I") <= 2]
    truth = []
    for label in labels:
        # A result is read as (1 − up − down) times itself, plus down − up.
        read = Operator(np.ones((1, 1)))
        for letter in label:
            own = (1 - sum(READOUT)) * Pauli(letter).to_matrix() + np.diff(READOUT) * np.eye(2)
            read = read.tensor(Operator(np.eye(2) if letter == "I" else own))
        truth.append(state.expectation_value(read).real)
    estimator = WeylEstimator(WeylSamplerBackend(model_from_parts(parts)), readout=True)
    values = estimator.run([(turns.compose(operation), labels)], precision=0).result()[0].data.evs
    return np.abs(values - truth).max()


@pytest.mark.parametrize(
    "gate", [CZGate(), CXGate(), ECRGate(), iSwapGate(), CSGate()], ids=lambda gate: gate.name
)
def test_unequal_errors_are_found_and_the_model_predicts(gate):
    noise = pauli_noise(2, 0.01)
    found = learned(gate, noise, FLIPS, 20_000)
    for qubit, flip in enumerate(FLIPS):
        error = found.preparation[qubit]
        assert abs(error.probability - flip) < 5 * error.probability_std < 0.015
    fidelities = found.gates[0].fidelities
    assert np.all(abs(fidelities.values - diagonal(noise))[1:] < 5 * fidelities.std[1:])
    assert lowest_probability(found.channels[0]) > -5 * fidelities.std.max() / 4
    assert prediction_error(found.parts(), gate, noise, FLIPS) < 0.015


def test_a_swap_shows_the_difference_between_its_qubits():
    noise = pauli_noise(2, 0.01)
    found = learned(SwapGate(), noise, FLIPS, 20_000)
    assert list(found.preparation) == [1] and found.gates[0].fidelities.values.max() <= 1
    assert prediction_error(found.parts(), SwapGate(), noise, FLIPS) < 0.015


def test_a_layer_with_crosstalk():
    layer, flips = QuantumCircuit(3), (*FLIPS, 0.04)
    layer.cz(0, 1)
    noise = pauli_noise(2, 0.01).expand(SuperOp(np.eye(4)))
    noise = noise.compose(pauli_error([("III", 0.99), ("ZZI", 0.01)]).to_quantumchannel())
    found = learned(layer, noise, flips, 20_000, locality=[(1, 2)])
    weights = found.layer.regression.solution
    assert np.all(weights.values > -5 * weights.std) and weights.values.min() > -0.002
    assert prediction_error(found.parts(), layer, noise, flips) < 0.015


def test_the_even_split_predicts_too():
    noise = pauli_noise(2, 0.01)
    parts = learned(CZGate(), noise, FLIPS, 20_000, split="even").parts()
    assert prediction_error(parts, CZGate(), noise, FLIPS) < 0.015


def test_elements_are_corrected():
    noise = SuperOp(Operator(RZZGate(0.3)))
    pairs = [("IY", "IX"), ("ZX", "IX"), ("IX", "ZX")]
    found = learned(CZGate(), noise, FLIPS, elements=pairs, num_samples=24)
    truth, labels = PTM(noisy(CZGate(), noise)).data.real, pauli_basis(2).to_labels()
    for element, (output, input) in zip(found.elements, pairs, strict=True):
        expected = truth[labels.index(output), labels.index(input)]
        assert abs(element.value - expected) < 5 * element.std < 0.16


@pytest.mark.filterwarnings("ignore:These gates got no noise")
def test_experiments_share_one_preparation_and_readout():
    noise = pauli_noise(2, 0.01)
    fits = [learned(CZGate(), noise, FLIPS, 20_000)]
    fits.append(learned(SXGate(), pauli_noise(1, 0.001), FLIPS[:1], 20_000))
    with pytest.warns(WeylWarning, match="preparation error.*on qubit 1.*rep_delay"):
        parts = joint_parts(fits)
    assert prediction_error(parts, CZGate(), noise, FLIPS) < 0.015


@pytest.mark.parametrize("shots", [20, 5000])
@pytest.mark.parametrize("errors", [["II"], ["IX", "IY"], ["ZX", "ZY", "XZ", "YZ"]])
def test_no_false_alarm_at_the_edge_of_the_physical_range(errors, shots):
    terms = [("II", 0.98), *((label, 0.02 / len(errors)) for label in errors)]
    noise = SuperOp(pauli_error(terms).to_quantumchannel())
    for seed in range(3):
        with warnings.catch_warnings():
            warnings.simplefilter("error", WeylWarning)
            parts = joint_parts([learned(CZGate(), noise, 0.0, shots, seed, lengths=[8])])
        assert not parts.preparation


@pytest.mark.parametrize("gate", [CZGate(), RZZGate(1.45)], ids=["cz", "nearly_cz"])
def test_an_error_too_small_to_show_raises_no_fidelity_far_above_one(gate):
    for seed in range(2):
        found = learned(gate, pauli_noise(2, 0.003), 0.01, 200, seed).gates[0]
        margin = 0.003 + 5 * found.infidelity_std
        assert found.fidelities.values.max() < 1 + margin


class Unprepared(AerSimulator):
    """A simulator whose qubits start in |1⟩ with some probability."""

    def __init__(self, flip):
        super().__init__(max_parallel_threads=1)
        self.flip = pauli_error([("I", 1 - flip), ("X", flip)])

    def run(self, circuits, **options):
        spoiled = [circuit.copy_empty_like() for circuit in circuits]
        for start, circuit in zip(spoiled, circuits, strict=True):
            for qubit in start.qubits:
                start.append(self.flip, [qubit])
            start.compose(circuit, inplace=True)
        return super().run(spoiled, noise_model=NoiseModel(), **options)


@pytest.mark.parametrize("flip", FLIPS)
def test_the_user_is_told_and_the_model_saves(flip, tmp_path):
    experiment = WeylRBExperiment(CZGate(), [0, 1], lengths=[8], num_samples=4, seed=1)
    with pytest.warns(WeylWarning, match="preparation error"):
        data = experiment.run(Unprepared(flip), shots=1000).block_for_results()
    values = table(data, "preparation_error").value
    assert len(values) == 2 and all(z_score(value, flip) < 5 for value in values)
    WeylNoiseModel.from_experiments(data).save(tmp_path / "model.json")
    model, circuit = WeylNoiseModel.load(tmp_path / "model.json"), QuantumCircuit(2)
    circuit.h(0)
    circuit.cz(0, 1)
    value = WeylEstimator(WeylSamplerBackend(model)).run([(circuit, "ZX")]).result()[0].data.evs
    assert value < 1 and abs(value - (1 - 2 * flip)) < 10 * values.iloc[0].std_dev
