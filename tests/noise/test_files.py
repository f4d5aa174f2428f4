import json
import os
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_weyl import WeylError, WeylNoiseModel, WeylWarning
from qiskit_weyl._files import MAX_FILE_BYTES
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.format.serialization import parts_from_dict, parts_to_dict
from tests.noise.examples import full_model, model_of

# Every later release must open this file. Never write it again.
VERSION_1 = Path(__file__).parent / "data" / "model-v1.json"
TEXT = VERSION_1.read_text(encoding="utf-8")


def edited(path, value):
    data = json.loads(TEXT)
    reduce(getitem, path[:-1], data)[path[-1]] = value
    return data


def paths(value, prefix=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*prefix, key)
            yield from paths(value[key], (*prefix, key))


def test_a_version_1_file_opens():
    model = WeylNoiseModel.load(VERSION_1)
    assert model == full_model()
    assert model.channel("sx", (3,)).fidelity("Z").s == pytest.approx(0.003)
    assert model.channel("cz", (3, 4)).fidelity("IZ").n == pytest.approx(np.exp(-0.008))


def test_version_1_is_written_byte_for_byte(tmp_path):
    full_model().save(tmp_path / "m")
    assert (tmp_path / "m").read_text(encoding="utf-8") == TEXT


@pytest.mark.parametrize("model", [full_model(), WeylNoiseModel()])
def test_a_round_trip_keeps_everything(model, tmp_path):
    model.save(tmp_path / "modèle.json")
    assert WeylNoiseModel.load(str(tmp_path / "modèle.json")) == model
    assert os.listdir(tmp_path) == ["modèle.json"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_files_as_people_save_them(encoding, tmp_path):
    text = "\n" + TEXT.replace('"XY"', '"x y"')
    (tmp_path / "m").write_bytes(text.replace("\n", "\r\n\r\n").encode(encoding))
    assert WeylNoiseModel.load(tmp_path / "m") == full_model()


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "m").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(WeylWarning, match="Windows-1252"):
        assert WeylNoiseModel.load(tmp_path / "m") == full_model()


SX, MEASURE, CCX = (("gates", k, "channel") for k in range(3))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("version",), 3, "version is 3.*Upgrade"),
        (("format",), "other", "format must be"),
        (("readuot",), [], "readuot is unknown"),
        ((*SX, "fidelities", "X"), float("nan"), r"gates\[0\].channel.fidelities.X.*finite"),
        ((*SX, "fidelities", "X"), 1.5, "fidelities.X must be at most"),
        ((*SX, "fidelities", "X"), "0.9", "fidelities.X must be a number"),
        ((*SX, "fidelities", "I"), 0.9, r"gates\[0\].channel.*preserve the trace"),
        ((*SX, "covariance", 0, 2), -1e-3, "covariance has a negative variance"),
        ((*SX, "covariance"), [["X", "X", 1], ["Z", "Z", 1], ["X", "Z", 1.1]], "correlation past"),
        ((*CCX, "covariance"), [[0, 0, 1e-6], [0, 0, 1e-6]], r"covariance\[1\] repeats"),
        (("layers", 0, "channel", "covariance", 0), [1, 0, 1e-8], "pair in both orders"),
        ((*SX, "num_qubits"), 40, "num_qubits must be at most 5"),
        ((*MEASURE, "fidelities", "Z"), 0.5, r"gates\[1\].channel is not completely positive"),
        ((*CCX, "terms", 0, 2), 1.2, r"terms\[0\]\[2\] must be at most 1"),
        ((*CCX, "terms", 0, 2), -0.01, r"terms\[0\]\[2\] must be at least"),
        ((*CCX, "terms"), [["X", [0], 0.6], ["Z", [0], 0.6]], "terms has probabilities"),
        (("gates", 0, "qubits"), [0, 1], r"gates\[0\].qubits"),
        (("layers", 0, "qubits"), [3, 4, 5, 7, 9], r"layers\[0\].*qubits of its gates"),
        (("readout", 0, "prob_meas1_prep0"), 1.01, r"readout\[0\].prob_meas1_prep0"),
        (("readout", 1, "qubit"), None, r"readout\[1\] repeats"),
        (("relaxation", 0, "t2"), 1, r"relaxation\[0\].*t2"),
        (("dt",), -1, "dt must be"),
        (("provenance",), reduce(lambda a, _: {"a": a}, range(50), {}), "provenance is nested"),
    ],
)
def test_a_bad_field_is_named(path, value, message, tmp_path):
    (tmp_path / "m").write_text(json.dumps(edited(path, value)))
    with pytest.raises(WeylError, match=message):
        WeylNoiseModel.load(tmp_path / "m")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from(list(paths(json.loads(TEXT)))),
    st.sampled_from([None, True, -1, 0, 0.5, 10**400, float("inf"), "", "X", [], [[]], {}]),
)
def test_any_edit_is_refused_or_gives_a_sound_model(path, value):
    try:
        model = parts_from_dict(edited(path, value), physical=True)
    except WeylError:
        return
    assert parts_from_dict(json.loads(json.dumps(parts_to_dict(model), allow_nan=False))) == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[: len(TEXT) // 2], "truncated.*line"),
        ("", "truncated"),
        ("[]", "top level must be an object"),
        ("[" * 100_000, "nested too deeply"),
        (TEXT.replace('"dt"', '"gates": [], "dt"'), "gates is given twice"),
    ],
    ids=range(5),
)
def test_broken_text_is_refused(text, message, tmp_path):
    (tmp_path / "m").write_text(text, encoding="utf-8")
    with pytest.raises(WeylError, match=message):
        WeylNoiseModel.load(tmp_path / "m")


def test_limits_and_missing_files(tmp_path):
    with pytest.raises(WeylError, match=r"Cannot read.*absent"):
        WeylNoiseModel.load(tmp_path / "absent")
    with (tmp_path / "large").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(WeylError, match="limit of 128 MiB"):
        WeylNoiseModel.load(tmp_path / "large")
    wide = {"channel": {"form": "transfer_matrix", "num_qubits": 5}}
    with pytest.raises(WeylError, match="matrix entries"):
        parts_from_dict(edited(("gates",), [wide] * 33))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_text("old")
    with pytest.raises(WeylError, match=r"not saved.*fidelities.X"):
        model_of(gates={("x", None): Channel(np.diag([1, 2, 1, 1]))}).save(tmp_path / "m")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(WeylError, match="No space left"):
        full_model().save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_manuals_example_loads():
    page = (Path(__file__).parents[2] / "docs" / "model-format.md").read_text(encoding="utf-8")
    data = json.loads(page.split("```json")[1].split("```")[0])
    assert parts_from_dict(data, physical=True).channel("sx", (3,)).element("Z", "I").n == 0.005
