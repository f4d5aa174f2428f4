"""The noise of the twirl gates, from the sequences that leave the layer out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import SIGNS, TRANSFERS, all_strings, orbit
from qiskit_weyl.learning.design.design import Setting
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.statistics.decays import fit_decays, spread_of
from qiskit_weyl.learning.statistics.estimates import Estimates, compact, concatenate
from qiskit_weyl.learning.statistics.pooling import Spread, expected_excess

# _POWERS[coset, k] is the k-th power of an insertion. The sixth is a Pauli.
_POWERS = np.array([[np.linalg.matrix_power(t, k) for k in range(7)] for t in TRANSFERS[::4]])
# _IMAGES[coset, k, letter] is what that power turns a letter into.
_IMAGES = np.abs(_POWERS).argmax(axis=2)


class TwirlNoise:
    """The decay rate −log μ_W of each qubit's twirl layer, from the reference sequences.

    The twirls on both sides of a gate are merged into one layer, so that m repetitions decay by
    μ_W^m. Without reference sequences every rate is zero.

    Attributes:
        failed: The qubits whose reference did not give a good fit.
    """

    def __init__(self, data: Observations) -> None:
        signals: dict[tuple[int, int, int], NDArray] = {}
        for position, setting in data.design.of_kind("reference"):
            rows = np.flatnonzero(data.settings == position)
            ideal = _ideal_results(data, rows, setting)
            for site, letter in enumerate(setting.basis):
                if (key := (site, setting.insertion[site], letter)) not in signals:
                    signals[key] = data.spam_signal([site], letter)
                signals[key][rows] = data.parity([site])[rows] * ideal[:, site]
        # The rate for each site, insertion and letter. Rate 0 is zero, for all that is unmeasured.
        self._columns = np.zeros((data.design.num_qubits, 6, 4), dtype=int)
        self._rates = Estimates(np.zeros(1))
        self.failed: set[int] = set()
        if signals:
            table, sites = np.column_stack(list(signals.values())), np.array(list(signals))[:, 0]
            spread = np.array(spread_of(data.lengths, table, data.shots, np.unique(data.lengths)))
            excess = np.zeros(spread.shape[1:])
            for own in sites == np.unique(sites)[:, None]:
                excess[:, own] = expected_excess(Spread(*spread[..., own]))
            fit = fit_decays(data.lengths, table, data.shots, excess)
            decays = abs(fit.rate).with_values(np.where(fit.resolved, abs(fit.rate.values), 1))
            self._add_rates(list(signals), -decays.log())
            self.failed = {key[0] for key, good in zip(signals, fit.good, strict=True) if not good}

    def of(self, strings: NDArray, sites: Sequence[int], insertion: Sequence[int]) -> Estimates:
        """Return the rate of each row of letters on ``sites``: the sum of its letters' rates."""
        columns = self._columns[list(sites), list(insertion), strings]
        used = np.unique(columns)
        weights = np.zeros((len(strings), len(used)))
        weights[np.arange(len(strings))[:, None], np.searchsorted(used, columns)] = 1
        return self._rates[used].mapped(compact(weights))

    def on(self, sites: Sequence[int], setting: Setting | None = None) -> Estimates:
        """Return the rate of every Pauli on ``sites``, with a setting's insertion or with none."""
        insertion = setting.on(sites).insertion if setting else [0] * len(sites)
        return self.of(all_strings(len(sites)), sites, insertion)

    def _add_rates(self, keys: list[tuple[int, int, int]], orbits: Estimates) -> None:
        """Give each letter the rate of its orbit under the insertion.

        If an insertion swaps two letters, the decays give only the mean of their rates. Their
        unknown difference enters the error bars, with the size of the gap between that mean and the
        third letter's rate. Only the part of the gap beyond two standard errors counts, so that
        shot noise alone widens one error bar in twenty.
        """
        place = {key: column for column, key in enumerate(keys)}
        layers = list(dict.fromkeys(key[:2] for key in keys))
        sites, cosets = np.array(layers).T
        own = np.array([[place[s, c, orbit(c, k)] for k in (1, 2, 3)] for s, c in layers])
        swaps = np.array([len(set(columns)) == 2 for columns in own])
        gap = orbits[own.max(axis=1)] - orbits[own.min(axis=1)]
        size = swaps * np.sqrt(np.maximum(gap.values**2 - (2 * gap.std) ** 2, 0))
        deviations = Estimates.independent(np.zeros(len(own)), size)[np.arange(own.size) // 3]
        directions = np.sign([1, 2, 3] - _IMAGES[cosets, 1, 1:]).ravel()
        self._columns[sites, cosets, 1:] = 1 + np.arange(own.size).reshape(own.shape)
        self._rates = concatenate([self._rates, orbits[own.ravel()] + deviations * directions])


def _ideal_results(data: Observations, rows: NDArray, setting: Setting) -> NDArray:
    """Return each qubit's ideal result, ±1, in some reference sequences."""
    cosets, letters = np.array(setting.insertion), np.array(setting.basis)
    cycle = _IMAGES[cosets, :6, letters].T
    signs = np.ones((len(rows), len(letters)))
    for sign, row in zip(signs, rows, strict=True):
        paulis = data.sequences[row].paulis
        sign *= SIGNS[paulis, cycle[np.arange(len(paulis)) % 6]].prod(axis=0)
        sign *= _POWERS[cosets, 6, letters, letters] ** (len(paulis) // 6)
    return signs
