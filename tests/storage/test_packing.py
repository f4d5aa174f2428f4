"""Results come back equal, in about their entropy, and damaged ones are refused."""

import json
import lzma
import tracemalloc
import zlib
from base64 import b64encode, b85encode
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives import BitArray
from scipy.stats import entropy

from qiskit_weyl import WeylError
from qiskit_weyl.learning.storage import packing
from qiskit_weyl.learning.storage.packing import pack_results, unpack_results

quick = settings(derandomize=True, deadline=None, max_examples=60)


def through_json(entries):
    return unpack_results(json.loads(json.dumps(pack_results(entries))))


def sampled(seed, shots, width, memory):
    """Return an entry whose bits have every bias, and of which about half follow another."""
    rng = np.random.default_rng(seed)
    bits = rng.random((shots, width)) < rng.choice([0, 0.02, 0.3, 0.5, 0.9, 1], width)
    for bit in np.flatnonzero(rng.random(width) < 0.5):
        bits[:, bit] ^= bits[:, rng.integers(width)]
    array = BitArray.from_bool_array(bits)
    entry = {"counts": array.get_counts(), "shots": shots}
    return {**entry, "memory": array.get_bitstrings()} if memory else entry


outcomes = st.text("01", max_size=3) | st.sampled_from(["0x1f", "0 1", "02", "é1"])
texts = st.text(max_size=8) | st.text("AQ=\n", max_size=8)
texts |= st.binary(max_size=20).map(lambda raw: b64encode(raw).decode())
odd_entries = st.fixed_dictionaries(
    {},
    optional={
        "counts": st.none() | st.dictionaries(outcomes, st.integers(0, 2**70) | st.floats(0, 1)),
        "memory": st.none() | st.lists(outcomes | st.lists(st.floats(-1, 1), max_size=2)),
        "metadata": st.none() | st.dictionaries(texts, texts | st.integers() | st.none()),
        "shape": texts,
    },
)
bit_entries = st.builds(
    sampled, st.integers(0, 999), st.integers(1, 200), st.integers(1, 70), st.booleans()
)


@quick
@given(st.lists(bit_entries | odd_entries, max_size=5), st.sampled_from([1, 5000, 2**24]))
def test_entries_come_back_equal_and_in_order(entries, part_bytes):
    before = json.dumps(entries)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "_PART_BYTES", part_bytes)
        assert json.dumps(through_json(entries)) == before
    assert json.dumps(entries) == before


@pytest.mark.parametrize(
    "entry",
    [
        sampled(0, 10_000, 5, memory=True),
        sampled(1, 60, 2048, memory=False),
        sampled(2, 3, 2049, memory=True),
        {"counts": {"01": 2, "10": 1}, "memory": ["01", "10", "10"]},
        {"counts": {"01": 1, "10": 0}, "memory": ["01"]},
        {"counts": {"01": 1, "10": 1}, "memory": ["0x2", "0x1"]},
        {"counts": {"0": 1, "011": 1}},
    ],
)
def test_entries_at_the_limits_of_the_packing(entry):
    assert through_json([entry]) == [entry]


def test_level_1_data_stay_arrays():
    memory = np.random.default_rng(0).normal(size=(5, 2, 2))
    (entry,) = through_json([{"memory": memory, "meas_level": np.int64(1)}])
    np.testing.assert_array_equal(entry.pop("memory"), memory, strict=True)
    assert entry == {"meas_level": 1}


@pytest.mark.parametrize("memory", [False, True])
def test_the_size_is_near_the_entropy(memory):
    rng, entries, nats = np.random.default_rng(0), [], 0
    for _ in range(20):
        shares = rng.uniform(0, 1, 100) ** 2
        bits = rng.random((2000, 100)) < shares
        bits[:, 50:] ^= bits[:, :50]
        nats += 2000 * entropy([shares, 1 - shares]).sum()
        shots = BitArray.from_bool_array(bits).get_bitstrings()
        entries.append({"counts": Counter(shots), **({"memory": shots} if memory else {})})
    # Base85 takes five letters for four bytes.
    assert len(json.dumps(pack_results(entries))) < 1.1 * 1.25 * nats / np.log(2) / 8


def test_version_1_still_opens():
    pinned = json.loads((Path(__file__).parent / "version_1.json").read_text())
    assert unpack_results(pinned["stored"]) == pinned["entries"]


@quick
@given(st.integers(0, 10**6), st.sampled_from(["", "0", "zz", "é"]))
def test_no_changed_letter_goes_unnoticed(position, letters):
    entries = [sampled(0, 50, 9, memory=True), sampled(1, 50, 9, memory=False)]
    text = json.dumps(pack_results(entries), separators=(",", ":"))
    position %= len(text)
    try:
        changed = json.loads(text[:position] + letters + text[position + 1 :])
    except json.JSONDecodeError:
        return
    if changed != json.loads(text):
        with pytest.raises(WeylError, match=r"damaged|version"):
            unpack_results(changed)


@pytest.mark.parametrize("change", [lambda p: p[:1], lambda p: p[::-1], lambda p: None])
def test_lost_or_moved_parts_are_noticed(change, monkeypatch):
    monkeypatch.setattr(packing, "_PART_BYTES", 1)
    stored = pack_results([sampled(seed, 5, 3, memory=False) for seed in (0, 1)])
    with pytest.raises(WeylError, match="damaged"):
        unpack_results({**stored, "parts": change(stored["parts"])})


def forged(record, bits=b"", size=None, padding=0):
    """Return one record, with a checksum that is right."""
    plain = json.dumps([{"rest": {}, **record}]).encode() + b"\n" + bytes(padding)
    shots, width = record.get("shape", (0, 0))
    size = len(plain) + shots * (width + 56) if size is None else size
    coded = lzma.compress(plain, preset=0), zlib.compress(bits, 1)
    parts = [[size, *(b85encode(each).decode() for each in coded)]]
    return {"version": 1, "checksum": packing._checksum(parts), "parts": parts}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"shape": [10**12, 100]},), "not within"),
        (({}, b"", -2), "not within"),
        (({"shape": [10**12, 100]}, b"", 1000), "size is not the one stated"),
        (({"shape": [10**8, 100]}, bytes(9)), "number of bits"),
        (({"shape": [1, 1]}, bytes(10**7)), "number of bits"),
        (({}, b"", 100, 10**7), "do not end"),
        (({"shape": [0, 1]},), "positive integer"),
        (({"shape": [1, 1]}, b"\1\0\0\0"), "does not exist"),
        (({"shape": [1, 1], "tallies": [1, 1]}, bytes(4)), "longer"),
        (({"binary": {"paulis": 5}},), "cut short"),
    ],
)
def test_inconsistent_content_is_refused_in_little_memory(arguments, cause):
    stored = forged(*arguments)
    tracemalloc.start()
    try:
        with pytest.raises(WeylError, match=cause):
            unpack_results(stored)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
