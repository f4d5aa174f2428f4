"""Receipts, jobs and raw data that were stored once give the same model for good."""

import json
import shutil

import numpy as np
import pytest

from qiskit_weyl import LearningPlan, LearningRun
from tests.hardware.plans import small_server
from tests.hardware.server import Record
from tests.hardware.write_stored_run import DATA, read_elements
from tests.release.stored import decode, differences
from tests.release.test_experiment_data import assert_same_fit

pytestmark = pytest.mark.parametrize("folder", [DATA / "version-1"], ids=lambda path: path.name)


def server_of(folder, status="Completed"):
    server = small_server()
    for job_id, result in decode(folder / "results.json.gz").items():
        server.records[job_id] = Record("", {"job_tags": []}, status, result)
    return server


@pytest.mark.parametrize("source", ["receipt", "jobs", "raw data"])
def test_a_stored_run_gives_the_same_model(folder, source):
    if source == "receipt":
        model = LearningRun.load(folder / "run.json", server_of(folder)).result()
    elif source == "jobs":
        model = LearningRun.from_jobs(server_of(folder).jobs()).result()
    else:
        model = LearningPlan.analyze(decode(folder / "raw.json.gz"))
    old = decode(folder / "values.json.gz")
    # The values are stored to six places, so an entry that is exact has no error bar to compare.
    measured = {key: pair for key, pair in old["elements"].items() if pair[1] > 1e-4}
    assert_same_fit(measured, read_elements(model))
    assert differences(old["provenance"], model.provenance) == []
    # The shots of length 0 alone fix these probabilities to about 0.01.
    readout = [model.readout_error(qubit) for qubit in (0, 1)]
    np.testing.assert_allclose(readout, old["readout"], rtol=0, atol=3e-3)


def test_the_jobs_of_a_stored_receipt_can_be_sent_again(folder, tmp_path):
    server, receipt = server_of(folder, "Failed"), shutil.copy(folder / "run.json", tmp_path)
    (new,) = LearningRun.load(receipt, server).resubmit()
    program = server.records[new].program()[0]
    shots = program.shots * sum(item.size() for item in program.items)
    assert shots == decode(folder / "values.json.gz")["provenance"]["shots"]
    assert json.loads((tmp_path / "run.json").read_text())["job_ids"] == [new]
