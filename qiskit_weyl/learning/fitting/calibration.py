"""The noise of everything but the layer: of the twirl gates, and of the readout."""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import SIGNS, TRANSFERS, Z, letters_of, orbit
from qiskit_weyl.learning.design.design import Setting
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.statistics.decays import fit_decays, mean_signal
from qiskit_weyl.learning.statistics.estimates import Estimates
from qiskit_weyl.noise.parts import Readout

# _POWERS[coset, k] is the k-th power of an insertion. The sixth is a Pauli.
_POWERS = np.array([[np.linalg.matrix_power(t, k) for k in range(7)] for t in TRANSFERS[::4]])
_PATHS = np.abs(_POWERS).argmax(axis=2)


class TwirlNoise:
    """The decay rate −log μ_W of each qubit's twirl layer, from the reference sequences.

    The twirls on both sides of a gate are merged into one layer, so that m repetitions decay by
    μ_W^m. Without reference sequences every rate is zero.

    Attributes:
        rates: The first is zero, and stands for all that were not measured.
        failed: The qubits whose reference did not give a good fit.
    """

    def __init__(self, seen: Observations) -> None:
        signals: dict[tuple[int, int, int], NDArray] = {}
        for position, setting in seen.design.of_kind("reference"):
            rows = np.flatnonzero(seen.settings == position)
            signs = _signs(seen, rows, setting)
            for site, (coset, letter) in enumerate(
                zip(setting.insertion, setting.basis, strict=True)
            ):
                if (site, coset, letter) not in signals:
                    signals[site, coset, letter] = seen.idle_signal([site], [letter])
                signals[site, coset, letter][rows] = seen.parity((site,))[rows] * signs[:, site]
        self._columns: dict[tuple[int, int, int], int] = {}
        self.rates = Estimates(np.zeros(1), np.zeros((len(seen), 1)))
        self.failed: set[int] = set()
        if signals:
            fit = fit_decays(seen.lengths, np.column_stack(list(signals.values())), seen.shots)
            decay = np.where(fit.resolved, np.abs(fit.rate), 1)
            self._spread_over_letters(
                list(signals), Estimates(-np.log(decay), -fit.influence / decay)
            )
            self.failed = {key[0] for key, good in zip(signals, fit.good, strict=True) if not good}

    def column(self, site: int, coset: int, letter: int) -> int:
        """Return which rate a letter suffers when it enters a qubit's twirl layer."""
        return self._columns.get((site, coset, letter), 0)

    def on(self, sites: tuple[int, ...], setting: Setting) -> Estimates:
        """Return the rate of every Pauli on ``sites``."""
        columns = [
            [
                self.column(site, setting.insertion[site], letter)
                for site, letter in zip(sites, letters_of(pauli, len(sites)), strict=True)
            ]
            for pauli in range(4 ** len(sites))
        ]
        return Estimates(
            self.rates.values[columns].sum(axis=-1), self.rates.influence[:, columns].sum(axis=-1)
        )

    def _spread_over_letters(self, keys: list[tuple[int, int, int]], orbits: Estimates) -> None:
        """Give each letter the rate of its orbit under the insertion.

        Two letters that an insertion swaps show only their mean. They may differ from it by about
        as much as the third letter does, which goes into their error bars.
        """
        place = {key: column for column, key in enumerate(keys)}
        values, columns = [0.0], [self.rates.influence[:, 0]]
        rng = np.random.default_rng(0)
        for site, coset in dict.fromkeys(key[:2] for key in keys):
            own = [place[site, coset, orbit(coset, letter)] for letter in (1, 2, 3)]
            doubt = np.zeros(len(columns[0]))
            if len(set(own)) == 2:
                gap = orbits[sorted(set(own))].mapped(np.array([[1, -1]]))
                size = np.sqrt(max(gap.values[0] ** 2 - 4 * gap.std[0] ** 2, 0) / len(doubt))
                # Random signs make this source of error all but independent of the others.
                doubt = size * rng.choice([-1, 1], len(doubt))
            for letter, column in enumerate(own, start=1):
                side = (own.count(column) == 2) * (-1) ** (own.index(column) == letter - 1)
                self._columns[site, coset, letter] = len(values)
                values.append(orbits.values[column])
                columns.append(orbits.influence[:, column] + side * doubt)
        self.rates = Estimates(np.array(values), np.column_stack(columns))


def _signs(seen: Observations, rows: NDArray, setting: Setting) -> NDArray:
    """Return each qubit's ideal result in reference sequences."""
    cosets, letters = np.array(setting.insertion), np.array(setting.basis)
    path = _PATHS[cosets, :6, letters].T
    signs = np.ones((len(rows), len(letters)))
    for sign, row in zip(signs, rows, strict=True):
        paulis = seen.twirls[row].paulis
        sign *= SIGNS[paulis, path[np.arange(len(paulis)) % 6]].prod(axis=0)
        sign *= _POWERS[cosets, 6, letters, letters] ** (len(paulis) // 6)
    return signs


def fit_readout(seen: Observations, twirl_noise: TwirlNoise) -> dict[int, Readout]:
    """Return each qubit's readout error, from length 0 and with preparation taken as perfect."""
    width = seen.design.num_qubits
    signals = np.column_stack([seen.idle_signal([site], [Z]) for site in range(width)])
    contrasts, influence = mean_signal(signals, seen.shots)
    plain = Setting("reference", (), (0,) * width, ())
    readout = {}
    for site in np.flatnonzero(~np.isnan(signals).all(axis=0)).tolist():
        # The random Pauli that chose the state is a noisy twirl layer too.
        contrast = contrasts[site] * np.exp(twirl_noise.on((site,), plain).values[Z])
        flips = np.clip((1 - contrast + np.array([-1, 1]) * seen.bias[site]) / 2, 0, 1)
        of_bias = max(1 - contrast**2, 0) / seen.shots[seen.lengths == 0].sum()
        std = np.sqrt(influence[:, site] @ influence[:, site] + of_bias) / 2
        matrix = np.array([[1 - flips[0], flips[0]], [flips[1], 1 - flips[1]]])
        readout[site] = Readout(matrix, np.full(2, std))
    return readout
