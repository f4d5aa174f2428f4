"""Files with preparation error, joint covariances and gates that keep their noise in a layer."""

import json
from dataclasses import replace
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from qiskit_weyl import WeylError, WeylNoiseModel
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.covariance import JointCovariance, Term
from qiskit_weyl.noise.format.serialization import parts_from_dict, parts_to_dict
from qiskit_weyl.noise.model import model_from_parts, parts_of
from qiskit_weyl.noise.parts import Readout, readout_matrix
from qiskit_weyl.simulation.sensitivity.variances import joint_variances
from tests.noise.examples import COVARIANCE, fitted_model, full_model, layer_of, model_of
from tests.noise.test_files import VERSION_1, paths

# Every later release must open this file. Never write it again.
VERSION_2 = Path(__file__).parent / "data" / "model-v2.json"
TEXT = VERSION_2.read_text(encoding="utf-8")
TERMS, ROWS = ("covariances", 0, "terms"), ("covariances", 0, "information")


def edited(path, value):
    data = json.loads(TEXT)
    reduce(getitem, path[:-1], data)[path[-1]] = value
    return data


def reloaded(model, folder):
    model.save(folder / "m")
    return WeylNoiseModel.load(folder / "m")


def test_a_version_2_file_opens_and_is_written_byte_for_byte(tmp_path):
    layer = layer_of(("cz", (0, 1)), ("cz", (2, 3)))
    model = WeylNoiseModel.load(VERSION_2)
    assert model == model_of(layers=(layer,)).merge(fitted_model())
    assert model.layers[0].own_noise == (("cz", (0, 1)),)
    (fit,) = parts_of(model).covariances
    np.testing.assert_allclose(joint_variances(fit, np.eye(8)), COVARIANCE.diagonal())
    model.save(tmp_path / "m")
    assert (tmp_path / "m").read_text(encoding="utf-8") == TEXT


def test_a_version_1_file_moves_to_version_2_and_loses_nothing(tmp_path):
    old = WeylNoiseModel.load(VERSION_1)
    assert (parts_of(old).preparation, parts_of(old).covariances) == ({}, ())
    before = json.loads(VERSION_1.read_text(encoding="utf-8"))
    assert parts_from_dict(before | {"version": 2}) == parts_of(full_model())
    model = old.merge(model_of(preparation={3: 0.01}))
    assert reloaded(model, tmp_path) == model
    added = {"version": 2, "preparation": [{"qubit": 3, "probability": 0.01}], "covariances": []}
    assert json.loads((tmp_path / "m").read_text(encoding="utf-8")) == before | added


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("version",), 1, "preparation needs version 2"),
        (("preparation", 0, "probability"), -0.01, r"preparation\[0\].probability"),
        (("preparation", 1, "qubit"), 0, r"preparation\[1\] repeats"),
        (("layers", 0, "gates", 0, "own_noise"), "no", "own_noise must be true or false"),
        ((*TERMS, 1), ["cz", [0, 1], "rotation", "z z"], "'ZZ'.* more than once"),
        ((*TERMS, 0, 0), "cx", r"terms\[0\] names cx\(0, 1\), which the model does not hold"),
        ((*TERMS, 3, 1), [1], r"terms\[3\] names readout\(1\)"),
        ((*TERMS, 5, 1), [2], r"terms\[5\] names preparation\(2\)"),
        ((*TERMS, 3, 2), "Flip", r"terms\[3\]\[2\] must be one of rotation"),
        ((*TERMS, 0, 3), "ZQ", r"terms\[0\]\[3\] must be a Pauli label"),
        ((*TERMS, 0, 3), "II", "other than the identity"),
        ((*TERMS, 2, 3), "X", "one Z"),
        ((*TERMS, 3, 3), "2", "label 0 or 1"),
        (TERMS, [None] * 8, "at least one term"),
        (ROWS, [[[0], [1]]], "information must be a list of 8 items"),
        ((*ROWS, 0, 1, 1), 3e6, "information is not valid.*not positive definite"),
        ((*ROWS, 7), [[], []], "not positive definite"),
        ((*ROWS, 1, 0), [0, 1], r"information\[1\]\[0\].*columns from 1 to 7"),
        ((*ROWS, 1, 0), [1, 1], "distinct columns"),
        ((*ROWS, 1, 0), [1, 8], "distinct columns"),
        ((*ROWS, 1, 0), [1, 2.5], "distinct columns"),
        ((*ROWS, 1, 1), [1.0], "a list of 2 items"),
        ((*ROWS, 1, 1, 1), float("nan"), r"information\[1\]\[1\]\[1\] must be a finite"),
        ((*ROWS, 1, 1, 1), "1", "must be a number"),
    ],
)
def test_a_bad_field_is_named(path, value, message, tmp_path):
    (tmp_path / "m").write_text(json.dumps(edited(path, value)))
    with pytest.raises(WeylError, match=message):
        WeylNoiseModel.load(tmp_path / "m")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from([path for path in paths(json.loads(TEXT)) if "channel" not in path]),
    st.sampled_from([None, True, -1, 0, 0.5, 1e308, 10**400, np.inf, "", "X", [], [[]], {}]),
)
def test_any_edit_is_refused_or_gives_a_sound_model(path, value):
    try:
        parts = parts_from_dict(edited(path, value), physical=True)
    except WeylError:
        return
    assert parts_from_dict(json.loads(json.dumps(parts_to_dict(parts), allow_nan=False))) == parts


def test_a_whole_device_survives_a_round_trip(tmp_path):
    gates = {(f"g{k}", (q,)): Channel(np.eye(4)) for q in range(156) for k in range(9)}
    kinds = [(kind, label) for kind in ("rotation", "pauli") for label in "XYZ"]
    terms = tuple(Term(*gate, *kind) for gate in gates for kind in kinds)
    bands = np.random.default_rng(0).normal(size=(50, len(terms)))
    root = sparse.dia_array((bands, range(50)), shape=(len(terms),) * 2).tocsr()
    information = root.T @ root + sparse.identity(len(terms))
    model = model_of(gates=gates, covariances=(JointCovariance(terms, information),))
    assert len(terms) > 8000
    assert sparse.triu(information).nnz > 400_000
    assert reloaded(model, tmp_path) == model


def test_fitted_values_just_outside_their_range_are_saved(tmp_path):
    parts = parts_of(fitted_model())
    gates = {**parts.gates, ("sx", (0,)): Channel(np.diag([1, 0.998, 1.002, 0.999]))}
    readout = {0: Readout(readout_matrix(-0.001, 0.03), np.full(2, 0.001))}
    parts = replace(parts, gates=gates, readout=readout, preparation={0: -0.002})
    model = reloaded(model_from_parts(parts), tmp_path)
    assert model.channel("sx", (0,)).fidelity("Z").n == 1.002
    np.testing.assert_array_equal(model.readout_error(0), [[1, 0], [0.03, 0.97]])
    assert parts_of(model).preparation == {0: 0}
    # Without error bars, the same numbers are mistakes.
    with pytest.raises(WeylError, match=r"not saved.*fidelities.Z"):
        model_of(gates=gates).save(tmp_path / "m")
    with pytest.raises(WeylError, match="probabilities"):
        Readout(readout_matrix(-0.001, 0.03))
    with pytest.raises(WeylError, match="probability"):
        model_of(preparation={0: -0.002})
