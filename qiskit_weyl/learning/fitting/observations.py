"""From counts to the mean parities that the fits take."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.cliffords import SIGNS, letters_of
from qiskit_weyl.learning.design.design import Design, Sites
from qiskit_weyl.learning.design.sequences import TwirledSequence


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
        sequences: Each circuit's sequence.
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
        self.sequences = [TwirledSequence.from_metadata(datum["metadata"], width) for datum in data]
        self.lengths = np.array([sequence.length for sequence in self.sequences])
        self.settings = np.array([sequence.setting for sequence in self.sequences])
        self.shots = np.array([sum(datum["counts"].values()) for datum in data])
        self._bases = np.array([setting.basis for setting in design.settings])[self.settings]
        results = [outcomes(datum["counts"], width) for datum in data]
        self.bias = self._bias(np.array([values @ weights for values, weights in results]))
        self._columns = {sites: k for k, sites in enumerate(dict.fromkeys(wanted))}
        self._parities = self._mean_parities(results)

    def __len__(self) -> int:
        return len(self.sequences)

    def parity(self, sites: Iterable[int]) -> NDArray:
        """Return each circuit's mean of the product of these qubits' results, less their bias.

        Twirling cancels the bias of the readout on average. Taking it out of each circuit as well
        keeps it out of the spread between sequences.
        """
        return self._parities[:, self._columns[tuple(sorted(sites))]]

    @cached_property
    def frames(self) -> NDArray:
        """The product of each circuit's Paulis at even positions, and that at odd positions."""
        return np.array(
            [[np.bitwise_xor.reduce(s.paulis[k::2]) for s in self.sequences] for k in (0, 1)]
        )

    def short_signal(self, sites: Sequence[int], prepared: int, measured: int) -> NDArray:
        """Return the parity of one Pauli on ``sites``, without the sign that the twirls gave it.

        It has a meaning for the circuits of length 0 or 1 that prepare and measure these Paulis.
        """
        before, after = letters_of(prepared, len(sites)), letters_of(measured, len(sites))
        even, odd = self.frames[..., list(sites)]
        signs = (SIGNS[even, before] * SIGNS[odd, after]).prod(axis=1)
        return signs * self.parity(compress(sites, after))

    def spam_signal(self, sites: Sequence[int], pauli: int) -> NDArray:
        """Return the signal of a Pauli at length 0, and NaN for the circuits that lack it."""
        letters = np.array(letters_of(pauli, len(sites)))
        has_it = ((self._bases[:, list(sites)] == letters) | (letters == 0)).all(axis=1)
        signal = self.short_signal(sites, pauli, pauli)
        return np.where(has_it & (self.lengths == 0), signal, np.nan)

    def _bias(self, means: NDArray) -> NDArray:
        """Average each qubit's mean results at length 0, for the ideal results +1 and −1."""
        ideal = SIGNS[self.frames[0], self._bases] * (self.lengths == 0)[:, None]
        sides = np.array([ideal == 1, ideal == -1])
        counts = sides.sum(axis=1)
        centres = (means * sides).sum(axis=1) / np.maximum(counts, 1)
        return np.where(counts.all(axis=0), centres.mean(axis=0), 0)

    def _mean_parities(self, results: list[tuple[NDArray, NDArray]]) -> NDArray:
        """Return :meth:`parity` for every wanted set, a thousand outcomes at a time."""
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
