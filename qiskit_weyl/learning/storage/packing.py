"""The stored form of an experiment's results.

It is a JSON object with a ``"version"``, a list of ``"parts"`` and their ``"checksum"``. A part
holds consecutive circuits, and is a list of three: the memory that they take when unpacked, their
records and sequences (xz), and their measured bits (see ``bits.py``). The last two are in base85.
"""

import hashlib
import io
import json
import lzma
import zlib
from base64 import b85decode, b85encode
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.storage.bits import decode_bits, encode_bits
from qiskit_weyl.learning.storage.entries import SplitEntry, join_entry, split_entry

VERSION = 1
# The most memory that a file may claim for one experiment: 80 million shots of 154 qubits.
MAX_UNPACKED_BYTES = 2**34
# The most for the records of one part. A few kilobytes of xz can stand for gigabytes.
_MAX_RECORD_BYTES = 2**28
# Circuits are packed about this many bytes at a time, which bounds the working memory.
_PART_BYTES = 2**24
# About what Python takes for a string, beyond its letters.
_STRING_BYTES = 56
# Well above the 9 MB that xz needs for what is written here.
_XZ_MEMORY = 2**26


def pack_results(entries: Iterable[dict[str, Any]]) -> dict[str, Any] | None:
    """Return the results as compact JSON data, or None if they are too large to be read again."""
    packed = [_pack_part(batch) for batch in _batches(entries)]
    parts = [part for part in packed if part is not None]
    if len(parts) < len(packed) or sum(part[0] for part in parts) > MAX_UNPACKED_BYTES:
        return None
    return {"version": VERSION, "checksum": _checksum(parts), "parts": parts}


def unpack_results(stored: Any) -> list[dict[str, Any]]:
    """Invert :func:`pack_results`.

    Raises:
        WeylError: If the data are damaged, too large, or in a format that is not known.
    """
    try:
        if stored["version"] != VERSION:
            raise WeylError(
                f"The raw data are in version {stored['version']!r:.20} of the format, and this "
                f"release reads version {VERSION}. Upgrade qiskit-weyl."
            )
        parts = stored["parts"]
        if _checksum(parts) != stored["checksum"]:
            raise ValueError("the checksum does not match")
        sizes = [size for size, _, _ in parts]
        if min(sizes, default=1) < 1 or sum(sizes) > MAX_UNPACKED_BYTES:
            raise ValueError(f"the stated size is not within {MAX_UNPACKED_BYTES:.2g} bytes")
        return [entry for part in parts for entry in _unpack_part(*part)]
    except MemoryError as error:
        raise WeylError("The raw data do not fit in this machine's memory.") from error
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
        lzma.LZMAError,
        zlib.error,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise WeylError(
            f"The stored raw data are damaged: {cause}. Use another copy of the file, or fetch "
            "the results of the jobs again."
        ) from error


def _checksum(parts: Sequence[Sequence[Any]]) -> str:
    digest = hashlib.sha256()
    for size, records, bits in parts:
        digest.update(f"{size} {records} {bits} ".encode())
    return digest.hexdigest()


def _outcome_bytes(shapes: Iterable[tuple[int, ...]]) -> int:
    return sum(shots * (width + _STRING_BYTES) for shots, width in shapes)


def _batches(entries: Iterable[dict[str, Any]]) -> Iterator[list[SplitEntry]]:
    batch, size = [], 0
    for piece in map(split_entry, entries):
        batch.append(piece)
        size += len(piece.binary) + _outcome_bytes([piece.record.get("shape", (0, 0))])
        if size >= _PART_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _pack_part(batch: Sequence[SplitEntry]) -> list[Any] | None:
    records = json.dumps([piece.record for piece in batch], cls=ExperimentEncoder)
    plain = b"".join([records.encode(), b"\n", *(piece.binary for piece in batch)])
    if len(plain) > _MAX_RECORD_BYTES:
        return None
    tables = [piece.bits for piece in batch if piece.bits is not None]
    size = len(plain) + _outcome_bytes(table.shape for table in tables)
    return [size, *(b85encode(b).decode() for b in (lzma.compress(plain), encode_bits(tables)))]


def _unpack_part(size: int, coded_records: str, coded_bits: str) -> list[dict[str, Any]]:
    decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY)
    plain = decoder.decompress(b85decode(coded_records), min(size, _MAX_RECORD_BYTES) + 1)
    if not decoder.eof:
        raise ValueError("the records do not end within the stated size")
    stream = io.BytesIO(plain)
    records = json.loads(stream.readline(), cls=ExperimentDecoder)
    shapes = [tuple(record["shape"]) for record in records if "shape" in record]
    if not all(isinstance(length, int) and length > 0 for shape in shapes for length in shape):
        raise ValueError("a number of shots or of bits is not a positive integer")
    if len(plain) + _outcome_bytes(shapes) != size:
        raise ValueError("the size is not the one stated")
    tables = iter(decode_bits(b85decode(coded_bits), shapes))
    return [
        join_entry(record, next(tables) if "shape" in record else None, stream.read)
        for record in records
    ]
