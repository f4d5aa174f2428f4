"""Experiments and their data from every release open, and can be analysed again."""

import json

import numpy as np
import pytest

from qiskit_weyl import LearningPlan, WeylNoiseModel, WeylRBAnalysis
from tests.release import readings
from tests.release.stored import (
    decode,
    differences,
    pinned,
    read,
    skip_if_qiskit_cannot_open,
    stored,
)

# A later fit may weigh the same counts differently. A value may then move by this fraction of its
# standard error, and the error by this factor.
SHIFT, FACTOR = 0.5, 1.5
MEASURED = "fidelity", "process_infidelity", "transfer_element", "over_rotation", "crosstalk"


def load(path):
    control = "circuit.json.gz" if path.parent.name == "configs" else "data.json.gz"
    skip_if_qiskit_cannot_open(path, control)
    return decode(path)


def assert_same_fit(old, new):
    assert old
    for key, (value, std) in old.items():
        assert new[key][0] == pytest.approx(value, abs=SHIFT * std + 1e-12), key
        assert std / FACTOR - 1e-12 <= new[key][1] <= std * FACTOR + 1e-12, key


def assert_analysis_repeats(data, old):
    again = WeylRBAnalysis().run(data, replace_results=True, **old["analysis"]).block_for_results()
    assert not again.errors()
    model = WeylNoiseModel.from_experiments(again)
    assert_same_fit(old["fidelities"], readings.read_fidelities(model))
    rows = readings.read_results(again)
    assert set(old["results"]) <= set(rows)
    assert rows["missing_circuits"]["value"] == 0
    keys = [key for key in old["results"] if key.split()[0] in MEASURED]
    assert_same_fit(
        *({key: table[key]["value"] for key in keys} for table in (old["results"], rows))
    )


def assert_circuits_repeat(data, old):
    assert differences(old, readings.read_experiment(data.experiment)) == []


@stored("data/*")
def test_stored_results_are_unchanged(path):
    data, old = load(path), pinned(path)
    assert differences(old["stored results"], readings.read_results(data)) == []
    model = WeylNoiseModel.from_experiments(data)
    assert differences(old["fidelities"], readings.read_fidelities(model)) == []


@stored("data/*")
def test_stored_data_are_analysed_again(path):
    assert_analysis_repeats(load(path), pinned(path))


@stored("counts/*")
def test_bare_counts_and_metadata_are_analysed_again(path):
    assert_analysis_repeats(readings.data_from_counts(json.loads(read(path))), pinned(path))


@stored("configs/*")
def test_a_stored_experiment_gives_the_same_circuits(path):
    experiment, config, analysis, analysis_config = load(path)
    old = pinned(path)
    for again in (experiment, config.experiment()):
        assert differences(old["experiment"], readings.read_experiment(again)) == []
    for again in (analysis, analysis_config.analysis()):
        assert differences(old["analysis"], readings.read_analysis(again)) == []


@stored("plans/*")
def test_the_data_of_a_plan_give_the_same_model(path):
    model, old = LearningPlan.analyze(load(path)), pinned(path)
    assert_same_fit(old["fidelities"], readings.read_fidelities(model))
    assert differences(old["provenance"], model.provenance) == []
    readout = [model.readout_error(qubit) for qubit in range(len(old["readout"]))]
    # The standard errors of these probabilities are about 0.002.
    np.testing.assert_allclose(readout, old["readout"], rtol=0, atol=1e-3)


@stored("data/*")
def test_stored_data_give_the_same_circuits(path):
    assert_circuits_repeat(load(path), pinned(path)["experiment"])


@stored("plans/*")
def test_the_data_of_a_plan_give_the_same_circuits(path):
    for data, old in zip(load(path), pinned(path)["experiments"], strict=True):
        assert_circuits_repeat(data, old)
