"""Entropy coding of measured bits.

Most qubits of a circuit favour one result, or follow the other qubit of their gate. Each qubit's
bits are therefore XORed with those of the earlier qubit that predicts them best, and flipped if
most are then 1. The bytes of all circuits are sorted by their qubit's share of ones, so that each
block of a zlib stream holds like bytes and gets a Huffman code that suits them.
"""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

# The search for predictors takes memory that grows as the square of the width.
MAX_WIDTH = 2048
# This many shots tell which qubit predicts another. More would only take longer.
_SEARCHED_SHOTS = 4096
# The distance to a predictor is stored in 16 bits, which it must save to be of use.
_DISTANCE = np.dtype("<u2")
# A qubit's label holds its share of ones, from 0 to 1/2, in 7 bits, and then whether it is flipped.
_LEVELS = 254


def encode_bits(tables: Sequence[NDArray[np.uint8]]) -> bytes:
    """Compress tables of 0 and 1, each with a row for each shot and a column for each qubit."""
    if not tables:
        return b""
    distances, labels, packed = zip(*map(_residuals, tables), strict=True)
    all_labels = np.concatenate(labels)
    order = _byte_order(all_labels, [table.shape for table in tables])
    pieces = np.concatenate(distances), all_labels, np.concatenate(packed)[order]
    # In random bits, a search for repeats other than runs finds only ones that do not pay.
    coder = zlib.compressobj(strategy=zlib.Z_RLE)
    return b"".join(coder.compress(piece.tobytes()) for piece in pieces) + coder.flush()


def decode_bits(coded: bytes, shapes: Sequence[tuple[int, int]]) -> list[NDArray[np.uint8]]:
    """Invert :func:`encode_bits`, given the shapes of the tables.

    Raises:
        ValueError: If the bytes are not those of such tables.
        zlib.error: If they are no zlib stream.
    """
    if not shapes:
        return []
    widths = [width for _, width in shapes]
    sizes = [width * _num_bytes(shots) for shots, width in shapes]
    ends = np.cumsum([_DISTANCE.itemsize * sum(widths), sum(widths), sum(sizes)])
    decoder = zlib.decompressobj()
    raw = np.frombuffer(decoder.decompress(coded, int(ends[-1]) + 1), np.uint8)
    if len(raw) != ends[-1] or not decoder.eof:
        raise ValueError("the number of bits is not the one stated")
    distances, labels, ordered = np.split(raw, ends[:-1])
    packed = np.empty_like(ordered)
    packed[_byte_order(labels, shapes)] = ordered
    columns = np.cumsum(widths)[:-1]
    pieces = zip(
        np.split(distances.view(_DISTANCE), columns),
        np.split(labels, columns),
        np.split(packed, np.cumsum(sizes)[:-1]),
        (shots for shots, _ in shapes),
        strict=True,
    )
    return [_restored(*piece) for piece in pieces]


def _num_bytes(shots: int) -> int:
    return (shots + 7) // 8


def _byte_order(labels: NDArray, shapes: Sequence[tuple[int, ...]]) -> NDArray:
    """Return the order that sorts the bytes of all qubits by their share of ones."""
    lengths = np.repeat([_num_bytes(shots) for shots, _ in shapes], [width for _, width in shapes])
    return np.argsort(np.repeat(labels >> 1, lengths), kind="stable")


def _residuals(table: NDArray[np.uint8]) -> tuple[NDArray, NDArray, NDArray]:
    """Return each qubit's distance to its predictor, its label, and its bits that remain."""
    distances, bits = _predictors(table), table.T.copy()
    predicted = np.flatnonzero(distances)
    bits[predicted] ^= bits[predicted - distances[predicted]]
    shares = np.count_nonzero(bits, axis=1) / len(table)
    flipped = shares > 0.5
    bits[flipped] ^= 1
    levels = (np.minimum(shares, 1 - shares) * _LEVELS).astype(np.uint8)
    return distances, levels << 1 | flipped, np.packbits(bits, axis=1).ravel()


def _restored(distances: NDArray, labels: NDArray, packed: NDArray, shots: int) -> NDArray:
    """Invert :func:`_residuals`."""
    if np.any(distances > np.arange(len(distances))):
        raise ValueError("a bit is predicted from one that does not exist")
    rows = packed.reshape(len(labels), -1)
    rows[labels & 1 == 1] ^= 0xFF
    for qubit in np.flatnonzero(distances):
        rows[qubit] ^= rows[qubit - distances[qubit]]
    return np.unpackbits(rows, axis=1, count=shots).T


def _predictors(table: NDArray[np.uint8]) -> NDArray:
    """Return how far back the qubit is that predicts each one best, or 0 if none is of use."""
    signs = 1 - 2 * table[:: 1 + len(table) // _SEARCHED_SHOTS].astype(np.float32)
    correlations = np.abs(np.tril(signs.T @ signs, -1)) / len(signs)
    saved = _entropy(signs.mean(axis=0)) - _entropy(correlations.max(axis=1))
    distances = np.arange(table.shape[1]) - correlations.argmax(axis=1)
    return np.where(saved * len(table) > 8 * _DISTANCE.itemsize, distances, 0).astype(_DISTANCE)


def _entropy(means: NDArray) -> NDArray:
    """Return the entropy, in bits, of signs with these means."""
    return (entr((1 + means) / 2) + entr((1 - means) / 2)) / np.log(2)
