"""The container keeps its class and its results through JSON, pickles, copies and analyses."""

import copy
import json
import pickle

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import SXGate
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_weyl import WeylError, WeylRBAnalysis, WeylRBExperiment, WeylWarning
from qiskit_weyl.learning.storage import packing
from qiskit_weyl.learning.storage.data import WeylExperimentData


def dumps(data, **options):
    return json.dumps(data, cls=ExperimentEncoder, **options)


def loads(text):
    return json.loads(text, cls=ExperimentDecoder)


@pytest.fixture(scope="module")
def data():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 1), "sx")
    backend = AerSimulator(noise_model=noise)
    experiment = WeylRBExperiment(SXGate(), [0], backend, lengths=[2, 8], num_samples=4, seed=1)
    data = WeylExperimentData(experiment=experiment)
    data.add_data(experiment.run(analysis=None).block_for_results().data())
    return data


@pytest.mark.parametrize(
    "carry",
    [
        lambda data: loads(dumps(data)),
        lambda data: loads(dumps(data, indent=2, sort_keys=True)),
        lambda data: pickle.loads(pickle.dumps(data)),
        lambda data: copy.deepcopy(loads(dumps(data))),
        lambda data: data.copy(),
        lambda data: data.copy(copy_results=False),
    ],
)
def test_class_and_content_are_kept(data, carry):
    again = carry(data)
    assert type(again) is WeylExperimentData
    assert again.data() == data.data()
    assert again.metadata["weyl_design"] == data.metadata["weyl_design"]
    assert '"counts"' not in dumps(again)


def test_stored_data_give_the_same_analysis(data):
    first = WeylRBAnalysis().run(data.copy()).block_for_results()
    stored = loads(dumps(first))
    second = WeylRBAnalysis().run(stored).block_for_results()
    assert second is not stored
    assert type(second) is WeylExperimentData
    values = [
        each.analysis_results("process_infidelity", dataframe=True).value.iloc[0].nominal_value
        for each in (first, stored, second)
    ]
    assert values[0] == values[1] == values[2] > 0


def test_the_shots_of_a_sampler_keep_their_order():
    circuit = QuantumCircuit(4, metadata={"xval": 3})
    circuit.h(range(4))
    circuit.measure_all()
    data = WeylExperimentData()
    data.metadata["physical_qubits"] = [0, 1, 2, 3]
    data.add_jobs(StatevectorSampler(seed=1).run([circuit], shots=100))
    again = loads(dumps(data.block_for_results()))
    assert len(again.data(0)["memory"]) == 100
    assert again.data() == data.data()
    assert again.metadata["physical_qubits"] == [0, 1, 2, 3]


def test_data_without_results_are_stored():
    assert loads(dumps(WeylExperimentData())).data() == []


def test_results_too_large_to_unpack_are_stored_plainly(data, monkeypatch):
    monkeypatch.setattr(packing, "MAX_UNPACKED_BYTES", 100)
    assert '"counts"' in (text := dumps(data))
    assert loads(text).data() == data.data()


@pytest.mark.parametrize(
    ("change", "cause"), [({"version": 2}, "version 2.*Upgrade"), ({"parts": []}, "damaged")]
)
def test_unreadable_results_raise_when_used_and_are_saved_unchanged(data, change, cause):
    plain = json.loads(dumps(data))
    results = plain["__value__"]["settings"]["_result_data"]
    results.update(change)
    with pytest.warns(WeylWarning, match=cause):
        opened = loads(json.dumps(plain))
    for use in (opened.data, opened.copy, lambda: opened.add_data({"counts": {"0": 1}})):
        with pytest.raises(WeylError, match=cause):
            use()
    assert opened.metadata["physical_qubits"] == [0]
    assert json.loads(dumps(opened))["__value__"]["settings"]["_result_data"] == results
