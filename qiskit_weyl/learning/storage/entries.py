"""Taking a circuit's result apart into pieces that each compress well, and joining them again."""

from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.storage.bits import MAX_WIDTH


class SplitEntry(NamedTuple):
    """One entry of ``ExperimentData.data()``.

    Attributes:
        record: What is stored as JSON. ``"rest"`` is the entry with None for what was taken out,
            ``"shape"`` the shape of the bits, ``"tallies"`` the count of each row unless the rows
            are the shots of ``"memory"``, and ``"binary"`` the length of each decoded text.
        bits: The outcomes, a row each, if they are bit strings of one length.
        binary: The base64 texts of the metadata, decoded. The sequences are written so.
    """

    record: dict[str, Any]
    bits: NDArray[np.uint8] | None
    binary: bytes


def split_entry(entry: dict[str, Any]) -> SplitEntry:
    """Take out of an entry what has a compact form. The entry itself is not changed."""
    rest = dict(entry)
    record: dict[str, Any] = {"rest": rest}
    counts, memory, bits = entry.get("counts"), entry.get("memory"), None
    if isinstance(counts, dict):
        bits = _bit_table(memory) if isinstance(memory, list) else None
        if bits is not None and dict(Counter(entry["memory"])) == counts:
            rest.update(counts=None, memory=None)
        elif (bits := _bit_table(counts)) is not None:
            rest.update(counts=None)
            record["tallies"] = list(counts.values())
    if bits is not None:
        record["shape"] = bits.shape
    binary = _decoded_texts(entry.get("metadata"))
    if binary:
        rest["metadata"] = {**entry["metadata"], **dict.fromkeys(binary)}
        record["binary"] = {key: len(value) for key, value in binary.items()}
    return SplitEntry(record, bits, b"".join(binary.values()))


def join_entry(
    record: dict[str, Any], bits: NDArray[np.uint8] | None, read: Callable[[int], bytes]
) -> dict[str, Any]:
    """Invert :func:`split_entry`. ``read`` gives the next so many bytes of the decoded texts."""
    if not isinstance(entry := record["rest"], dict):
        raise ValueError("a circuit's result is not an object")
    if bits is not None:
        text, width = (bits + ord("0")).tobytes().decode(), bits.shape[1]
        outcomes = [text[start : start + width] for start in range(0, len(text), width)]
        if "tallies" in record:
            entry["counts"] = dict(zip(outcomes, record["tallies"], strict=True))
            if len(entry["counts"]) < len(outcomes):
                raise ValueError("an outcome is counted twice")
        else:
            entry.update(counts=dict(Counter(outcomes)), memory=outcomes)
    for key, length in record.get("binary", {}).items():
        if len(value := read(length)) != length:
            raise ValueError("a sequence is cut short")
        entry["metadata"][key] = b64encode(value).decode()
    return entry


def _bit_table(outcomes: Collection[Any]) -> NDArray[np.uint8] | None:
    """Return a row of bits for each outcome, or None unless all are bit strings of one length."""
    try:
        text = "".join(outcomes).encode("ascii")
    except (TypeError, UnicodeError):
        return None
    widths = set(map(len, outcomes))
    if len(widths) != 1 or not 0 < widths.pop() <= MAX_WIDTH:
        return None
    bits = np.frombuffer(text, np.uint8) ^ np.uint8(ord("0"))
    return bits.reshape(len(outcomes), -1) if bits.max() <= 1 else None


def _decoded_texts(metadata: Any) -> dict[str, bytes]:
    """Return the values of the metadata that base64 writes again letter for letter, decoded."""
    found = {}
    for key, text in metadata.items() if isinstance(metadata, dict) else ():
        if isinstance(key, str) and isinstance(text, str):
            with suppress(ValueError):
                if b64encode(value := b64decode(text)).decode() == text:
                    found[key] = value
    return found
