"""Every input gives a result or a WeylError, within a cap on time and memory."""

import json
import lzma
import zlib
from base64 import b64encode, b85encode

import numpy as np
import pytest

from qiskit_weyl import LearningRun, WeylError, WeylNoiseModel
from qiskit_weyl.cli.readers.observables import parse_terms
from qiskit_weyl.cli.readers.values import parse_values
from qiskit_weyl.learning.hardware.labels import pack, unpack
from qiskit_weyl.learning.storage import packing
from qiskit_weyl.noise.channels import Channel
from tests.fuzz.caps import capped
from tests.fuzz.targets import RUN, run
from tests.hardware.test_stored_run import server_of
from tests.noise.examples import full_model, model_of

COUNTS = {
    "observables": 2000,
    "values": 2000,
    "models": 200,
    "targets_in_models": 80,
    "receipts": 80,
    "raw_counts": 700,
}


@pytest.mark.parametrize("name", COUNTS)
def test_damaged_input_is_used_or_refused(name, tmp_path):
    read, failures = run(name, range(COUNTS[name]), tmp_path)
    assert not failures, "\n".join(failures)
    assert 0 < read < COUNTS[name]


@pytest.mark.parametrize(
    ("start", "piece", "count"),
    [("", "Z\n", 2**23), ("", "Z+", 2**23), ("", "Z", 2**24), ("Z" + ",1" * 10**4, "\nZ,1", 10**4)],
    ids=["lines", "terms", "label", "ragged"],
)
def test_huge_text_is_refused_in_little_memory(start, piece, count):
    with capped(megabytes=512), pytest.raises(WeylError, match="limit"):
        parse_terms(start + piece * count)


@pytest.mark.parametrize("piece", ["1", "1 ", "1,", "1.", "Z0 ", '"', "-|", "#", "pi", " :1", "\t"])
def test_no_pattern_backtracks(piece):
    for text in (f"{piece * 30_000}?\nZ,1?", f"a,b\nZ,{piece * 30_000}?\nZ,1?"):
        for read in (parse_terms, lambda text: parse_values(text, ["a", "b"])):
            with capped(), pytest.raises(WeylError):
                read(text)


def test_json_that_would_fill_the_memory_is_not_parsed(tmp_path):
    (path := tmp_path / "file.json").write_text("[" + "[]," * 10**7 + "[]]")
    for read in (WeylNoiseModel.load, lambda path: LearningRun.load(path, server_of(RUN))):
        with capped(megabytes=512), pytest.raises(WeylError, match="limit"):
            read(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"), [("0.003", "1e300", "at most"), ('"sx"', r'"\ud800"', "Unicode")]
)
def test_a_model_that_could_not_be_used_is_refused(old, new, cause, tmp_path):
    full_model().save(path := tmp_path / "model.json")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(WeylError, match=cause):
        WeylNoiseModel.load(path)


def test_what_aer_refuses_is_a_weyl_error():
    with pytest.raises(WeylError, match="Aer refuses"):
        model_of(gates={("cz", (0,)): Channel(np.diag([1, 0.9, 0.9, 0.9]))}).to_aer()


def edited_receipt(folder, edit):
    data = json.loads((RUN / "run.json").read_text())
    stored = unpack(data["experiments"][0])
    edit(data, stored)
    if stored != unpack(json.loads((RUN / "run.json").read_text())["experiments"][0]):
        data["experiments"][0] = pack(stored)
    (folder / "run.json").write_text(json.dumps(data))
    return folder / "run.json"


@pytest.mark.parametrize(
    ("edit", "status", "cause"),
    [
        (lambda data, _: data["jobs"][0].pop(), "Completed", "each share"),
        (lambda data, _: data["jobs"][0].append([0, 0, 1]), "Failed", "each share"),
        (lambda data, _: data["experiments"].reverse(), "Completed", "does not have"),
        (lambda _, own: own["metadata"]["physical_qubits"].reverse(), "Completed", "not have"),
        (lambda _, own: own["recipe"].pop("twirled"), "Failed", "damaged"),
        (lambda _, own: own["recipe"].update(operation="AAAA"), "Failed", "damaged"),
        (lambda _, own: own["recipe"]["options"].update(num_samples=2**31), "Failed", "samples"),
    ],
)
def test_an_edited_receipt_gives_no_model_and_no_job(edit, status, cause, tmp_path):
    server = server_of(RUN, status)
    with capped(), pytest.raises(WeylError, match=cause):
        loaded = LearningRun.load(edited_receipt(tmp_path, edit), server)
        loaded.resubmit() if status == "Failed" else loaded.result()
    assert "submit" not in server.requests


def test_the_experiments_of_a_receipt_share_one_limit(tmp_path):
    text = b'{"metadata": {"physical_qubits": [0]}}' + b" " * 10**7
    experiments = [b64encode(zlib.compress(text)).decode()] * 500
    path = edited_receipt(tmp_path, lambda data, _: data.update(experiments=experiments))
    with capped(), pytest.raises(WeylError, match="too large"):
        LearningRun.load(path, server_of(RUN))


def test_records_are_not_unpacked_past_their_limit(monkeypatch):
    monkeypatch.setattr(packing, "_MAX_RECORD_BYTES", 1000)
    assert packing.pack_results([{"note": "?" * 1000}]) is None
    plain = b"[]\n" + bytes(2000)
    parts = [[len(plain), b85encode(lzma.compress(plain)).decode(), ""]]
    with pytest.raises(WeylError, match="do not end"):
        packing.unpack_results({"version": 1, "checksum": packing._checksum(parts), "parts": parts})
