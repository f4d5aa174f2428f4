import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, PauliLindbladMap, PauliList, QubitSparsePauliList
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliLindbladError as AerError
from qiskit_experiments.framework import (
    ArtifactData,
    BaseAnalysis,
    BaseExperiment,
    ParallelExperiment,
)

from qiskit_weyl import WeylError, WeylNoiseModel, WeylWarning
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.format.serialization import parts_to_dict
from qiskit_weyl.noise.model import parts_of
from tests.noise.examples import full_model, model_of, placed_state


def x_noise(qubit, fidelity):
    return model_of(gates={("x", (qubit,)): Channel(np.diag([1, *[fidelity] * 3]))})


class Planted(BaseExperiment):
    """An experiment whose analysis stores a given model, or fails."""

    def __init__(self, qubit, fidelity):
        class Analysis(BaseAnalysis):
            def _run_analysis(self, experiment_data):
                if fidelity is None:
                    raise ValueError("the decay is flat")
                data = parts_to_dict(parts_of(x_noise(qubit, fidelity)))
                return [ArtifactData(name="weyl_noise_model", data=data)], []

        super().__init__([qubit], analysis=Analysis())

    def circuits(self):
        circuit = QuantumCircuit(1)
        circuit.measure_all()
        return [circuit]

    def _transpiled_circuits(self):
        circuit = QuantumCircuit(2, 1)
        circuit.measure(self.physical_qubits[0], 0)
        return [circuit]


def run(experiment):
    return experiment.run(AerSimulator(), backend_run=True, shots=1)


@pytest.mark.parametrize("flatten", [True, False])
def test_experiments_are_merged_and_the_later_wins(flatten):
    both = ParallelExperiment([Planted(0, 0.9), Planted(1, 0.8)], flatten_results=flatten)
    model = WeylNoiseModel.from_experiments([run(both)], run(Planted(1, 0.7)))
    assert model == x_noise(0, 0.9).merge(x_noise(1, 0.7))


def test_a_failed_analysis_is_reported():
    failed = run(Planted(0, None))
    with pytest.raises(WeylError, match="the decay is flat"):
        WeylNoiseModel.from_experiments(failed)
    with pytest.warns(WeylWarning, match="the decay is flat"):
        assert WeylNoiseModel.from_experiments(failed, run(Planted(1, 0.7))) == x_noise(1, 0.7)
    with pytest.raises(WeylError, match="not Planted"):
        WeylNoiseModel.from_experiments(Planted(0, 0.9))


def test_a_model_is_a_value():
    model = full_model()
    model.provenance["device"] = "elsewhere"
    assert pickle.loads(pickle.dumps(model)) == model == full_model()
    assert model != model.merge(x_noise(0, 0.9))
    assert repr(WeylNoiseModel()) == "<WeylNoiseModel: noiseless>"
    assert ("cx", (6, 5)) in model.gates
    with pytest.raises(WeylError, match=r"no noise for cx\(5, 6\).*cx\(6, 5\)"):
        model.channel("cx", (5, 6))


def test_pauli_lindblad_maps_go_in_and_out():
    noise = PauliLindbladMap.from_list([("XIZ", 0.01), ("IYI", 0.02)])
    model = WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", (1, 2))], qubits=(2, 1, 4))
    expected = [("ZX", [2, 4], 0.01), ("Y", [1], 0.02)]
    assert model.to_pauli_lindblad_map([("cz", (2, 1))]).to_sparse_list() == expected
    with pytest.raises(WeylError, match="reaches qubit 4"):
        model.to_pauli_lindblad_map([("cz", (2, 1))], num_qubits=3)


# Only a gate that is not its own inverse tells U N U† from U† N U.
@pytest.mark.parametrize("gate", ["ecr", "dcx"])
def test_the_first_noise_learner_puts_noise_before_the_layer(gate):
    noise_learner = pytest.importorskip("qiskit_ibm_runtime.results.noise_learner")
    labels, rates, qubits = ["IIX", "ZYI", "XXZ"], [0.05, 0.1, 0.2], [2, 0, 1]
    layer = QuantumCircuit(3)
    getattr(layer, gate)(0, 1)
    error = noise_learner.PauliLindbladError(PauliList(labels), rates)
    result = noise_learner.NoiseLearnerResult([noise_learner.LayerError(layer, qubits, error)])
    circuit = QuantumCircuit(3)
    for qubit in range(3):
        circuit.u(0.4 + qubit, 0.7, 0, qubit)
    expected = DensityMatrix(circuit).evolve(AerError(labels, rates).to_quantumchannel(), qubits)
    found = placed_state(circuit.compose(layer, qubits), WeylNoiseModel.from_noise_learner(result))
    np.testing.assert_allclose(found, expected.evolve(layer, qubits).data, atol=1e-12)


def test_the_third_noise_learner_indexes_a_box_in_physical_order():
    noise_learner_v3 = pytest.importorskip("qiskit_ibm_runtime.results.noise_learner_v3")
    circuit = QuantumCircuit(6)
    with circuit.box():
        circuit.h(5)
        circuit.cx(5, 2)
    generators = [QubitSparsePauliList.from_list(["IX", "ZI"])]
    result = noise_learner_v3.NoiseLearnerV3Result.from_generators(generators, [0.01])
    results = noise_learner_v3.NoiseLearnerV3Results([result])
    model = WeylNoiseModel.from_noise_learner(results, circuit.data)
    found = model.to_pauli_lindblad_map([("cx", (5, 2))]).to_sparse_list()
    assert found == [("X", [2], 0.01), ("Z", [5], 0.01)]
    with pytest.raises(WeylError, match="instructions"):
        WeylNoiseModel.from_noise_learner(results)


def test_the_plot_shows_the_models_errors():
    model = full_model()
    figure = model.plot([(4, 5), (6, 9)])
    edges, _, discs = figure.axes[0].collections
    # An error of rate r happens with probability (1 − exp(−2r)) / 2.
    xy, zz = -np.expm1([-0.008, -0.004]) / 2
    expected = [1 - (1 - xy) * (1 - zz), zz]
    np.testing.assert_allclose(edges.get_array().compressed(), expected)
    np.testing.assert_allclose(discs.get_array().compressed(), [0.02, 0.065, 0.02, 0.02, 0.02])
    plt.close(figure)
    with pytest.raises(WeylError, match="coupling_map"):
        WeylNoiseModel().plot()
