"""From counts to the mean parities that the fits take."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import SIGNS
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.sequences import Twirl

Sites = tuple[int, ...]


def subsets(sites: Sequence[int]) -> list[Sites]:
    """Return the nonempty subsets of ``sites``, each sorted, in the order of their bit masks."""
    return [
        tuple(sorted(site for bit, site in enumerate(sites) if mask >> bit & 1))
        for mask in range(1, 2 ** len(sites))
    ]


def outcomes(counts: dict[str, int], width: int) -> tuple[NDArray, NDArray]:
    """Return the distinct outcomes as ±1, with a row for each bit, and their frequencies."""
    keys = (f"{int(key, 16):b}" if key.startswith("0x") else key.replace(" ", "") for key in counts)
    text = "".join(key.zfill(width) for key in keys).encode()
    bits = np.frombuffer(text, dtype=np.uint8).reshape(-1, width)[:, ::-1].T & 1
    tally = np.fromiter(counts.values(), dtype=float)
    return 1 - 2 * np.ascontiguousarray(bits, dtype=np.int8), tally / tally.sum()


class Observations:
    """An experiment's data. Every array has a row for each circuit that gave counts.

    Args:
        design: The experiment's design.
        data: The circuits' results, in any order.
        wanted: The sets of qubits whose parities will be asked for.

    Attributes:
        twirls: Each circuit's sequence.
        lengths: Its length.
        settings: The position of its setting.
        shots: Its number of shots.
        bias: For each qubit, the mean result when 0 and 1 are prepared equally often.
    """

    def __init__(self, design: Design, data: list[dict[str, Any]], wanted: Iterable[Sites]) -> None:
        width = design.num_qubits
        # Jobs finish in any order, and the result must not depend on it.
        data = sorted(
            (datum for datum in data if datum.get("counts")),
            key=lambda datum: (*sorted(datum["metadata"].items()), min(datum["counts"].items())),
        )
        if not data:
            raise WeylError("The experiment has no counts to analyse: all its jobs failed.")
        self.design = design
        self.twirls = [Twirl.from_metadata(datum["metadata"], width) for datum in data]
        self.lengths = np.array([twirl.length for twirl in self.twirls])
        self.settings = np.array([twirl.setting for twirl in self.twirls])
        self.shots = np.array([sum(datum["counts"].values()) for datum in data])
        results = [outcomes(datum["counts"], width) for datum in data]
        self.bias = self._bias(np.array([values @ weights for values, weights in results]))
        self._columns = {sites: k for k, sites in enumerate(dict.fromkeys(wanted))}
        self._parities = self._reduce(results)

    def __len__(self) -> int:
        return len(self.twirls)

    def parity(self, sites: Sites) -> NDArray:
        """Return each circuit's mean of the product of these qubits' results, less their bias.

        Twirling cancels the bias of the readout on average. Taking it out of each circuit as well
        keeps it out of the spread between sequences.
        """
        return self._parities[:, self._columns[sites]]

    @cached_property
    def bases(self) -> NDArray:
        """The letter in which each qubit was prepared."""
        return np.array([setting.basis for setting in self.design.settings])[self.settings]

    @cached_property
    def frames(self) -> NDArray:
        """The product of each circuit's Paulis at even positions, and that at odd positions."""
        return np.array(
            [[np.bitwise_xor.reduce(t.paulis[k::2]) for t in self.twirls] for k in (0, 1)]
        )

    @cached_property
    def characters(self) -> NDArray:
        """The sign that all of a circuit's Paulis together give each qubit's prepared letter."""
        return SIGNS[self.frames[0] ^ self.frames[1], self.bases]

    def idle_signal(self, sites: Sequence[int], letters: Sequence[int]) -> NDArray:
        """Return the signal of a Pauli at length 0, and NaN for the circuits that lack it."""
        rows = (self.lengths == 0) & (self.bases[:, list(sites)] == letters).all(axis=1)
        signal = self.parity(tuple(sorted(sites))) * self.characters[:, list(sites)].prod(axis=1)
        return np.where(rows, signal, np.nan)

    def _bias(self, means: NDArray) -> NDArray:
        sides = [(self.lengths == 0)[:, None] & (self.characters == sign) for sign in (1, -1)]
        counts = [side.sum(axis=0) for side in sides]
        centres = [(means * s).sum(axis=0) / np.maximum(s.sum(axis=0), 1) for s in sides]
        return np.where(np.minimum(*counts) > 0, np.mean(centres, axis=0), 0)

    def _reduce(self, results: list[tuple[NDArray, NDArray]]) -> NDArray:
        width = self.design.num_qubits
        # Shorter sets are filled up with a last row of ones.
        factors = np.full((max(map(len, self._columns)), len(self._columns)), width)
        for sites, column in self._columns.items():
            factors[: len(sites), column] = sites
        parities = np.zeros((len(results), len(self._columns)))
        for row, (values, weights) in enumerate(results):
            for start in range(0, len(weights), 1024):
                chunk = slice(start, start + 1024)
                centred = np.vstack([values[:, chunk] - self.bias[:, None], 1 + 0 * weights[chunk]])
                product = centred[factors[0]]
                for factor in factors[1:]:
                    product *= centred[factor]
                parities[row] += product @ weights[chunk]
        return parities
