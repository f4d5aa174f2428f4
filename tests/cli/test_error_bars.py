"""The model's error on the command line."""

import json

import numpy as np
import pytest

from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts, Readout, readout_matrix


def test_estimate_includes_the_error_of_a_model_that_has_one(cli, tmp_path):
    circuit, path = tmp_path / "x.qasm", tmp_path / "model.json"
    circuit.write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; x q[0];')

    def estimate(stds, *options):
        readout = Readout(readout_matrix(0.01, 0.04), stds)
        model_from_parts(NoiseParts(readout={0: readout})).save(path)
        return cli("estimate", circuit, "-o", "Z0", "--noise", path, "--readout", *options).out

    stds = np.array([0.001, 0.003])
    (found,) = json.loads(estimate(stds, "--json"))["results"]
    assert [found["value"], found["std"], found["model_std"]] == pytest.approx([-0.92, 6e-3, 6e-3])
    assert "-0.9200 +/- 0.0060" in estimate(stds)
    (found,) = json.loads(estimate(stds, "--json", "--no-model-error"))["results"]
    assert (found["std"], found["model_std"]) == (0, None)
    assert "takes the noise model as exact" in estimate(None)
