"""The decay of each Pauli that a setting prepares: the paper's character estimator.

A circuit's signal is its measured parity times the character of its random Paulis, which is the
sign that they give the prepared Pauli. Its mean at length m is A μ^m.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import SIGNS, image
from qiskit_weyl.learning.design.design import Design, Setting, Sites, subsets
from qiskit_weyl.learning.design.equations import PauliOrbits, pauli_orbits, products
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.statistics.decays import DecayFit, fit_decays, spread_of
from qiskit_weyl.learning.statistics.estimates import Estimates, concatenate
from qiskit_weyl.learning.statistics.pooling import Spread, expected_excess
from qiskit_weyl.learning.statistics.rotations import WalkedDecay, least_errors


@dataclass(frozen=True)
class SettingDecays:
    """The decays of one setting, with a column for each set of qubits.

    Attributes:
        setting: The setting.
        columns: The column of each set.
        rows: The positions of its circuits in the data.
        lengths: Their lengths.
        signals: Their character-weighted signals.
        fit: The fit to those.
        rates: −log |μ|, less the share of the twirl gates.
        twirls: That share.
        noisy: The letters of the two Paulis on which the noise acts in each decay.
    """

    setting: Setting
    columns: dict[Sites, int]
    rows: NDArray
    lengths: NDArray
    signals: NDArray
    fit: DecayFit
    rates: Estimates
    twirls: Estimates
    noisy: NDArray

    def columns_of(self, block: GateBlock) -> dict[int, int]:
        """Return the column of each Pauli that is prepared on a block."""
        columns = (self.columns[sites] for sites in subsets(block.sites))
        return dict(zip(self.setting.paulis(block), columns, strict=True))


def fit_settings(
    data: Observations, wanted: Sequence[Sites], twirl_noise: TwirlNoise
) -> list[SettingDecays]:
    """Fit the decay of every wanted set of qubits, in each setting that has data at two lengths."""
    design, fits = data.design, []
    columns = {sites: column for column, sites in enumerate(wanted)}
    measured = []
    for position, setting in design.of_kind("decay"):
        rows = np.flatnonzero(data.settings == position)
        if len(set(data.lengths[rows]) - {1}) >= 2:
            orbits = pauli_orbits(design, setting)
            measured.append((setting, rows, orbits, _signals(data, rows, setting, orbits, wanted)))
    if not measured:
        return []
    among = np.unique(data.lengths)
    spreads = [spread_of(data.lengths[r], s, data.shots[r], among) for _, r, _, s in measured]
    excesses = _excesses(design, columns, spreads)
    for (setting, rows, orbits, signals), excess in zip(measured, excesses, strict=True):
        lengths = data.lengths[rows]
        fit = fit_decays(lengths, signals, data.shots[rows], excess[np.isin(among, lengths)])
        rates = -abs(fit.rate.among(rows, len(data))).at_least(1e-6).log()
        noisy = products(orbits.noisy, wanted)
        # The twirl layer acts on the same two Paulis as the noise, unless the gate is undone first.
        twirled = products(np.array([orbits.halfway] * 2), wanted) if design.undo else noisy
        first, second = (
            twirl_noise.of(strings, range(design.num_qubits), setting.insertion)
            for strings in twirled
        )
        twirls = (first + second) * 0.5
        own = rates - twirls
        fits.append(
            SettingDecays(setting, columns, rows, lengths, signals, fit, own, twirls, noisy)
        )
    return fits


def allow_for_rotation(
    data: Observations, block: GateBlock, decays: Sequence[SettingDecays], rates: Estimates
) -> Estimates:
    """Widen the errors of a one-qubit Clifford's −log f, by Pauli, to the :func:`least_errors`.

    A rotation that the sequences hide lowers the fidelities together, so it is one source.
    """
    column, walked, twirls, noisy = decays[0].columns[block.sites], [], [], []
    for letter in sorted({d.setting.paulis(block)[0] for d in decays}):
        # The insertion of a one-qubit gate keeps the letter, and depends on nothing else.
        own = [d for d in decays if d.setting.paulis(block) == [letter]]
        rows = np.concatenate([d.rows for d in own])
        signals = np.concatenate([d.signals[:, column] for d in own])
        rows, signals = rows[~np.isnan(signals)], signals[~np.isnan(signals)]
        paulis = [data.sequences[row].paulis[:-1, block.sites[0]] for row in rows]
        walks = sign_walks(data.design.step(block, own[0].setting), paulis)
        walked.append(WalkedDecay(letter - 1, data.lengths[rows], signals, data.shots[rows], walks))
        twirls.append(own[0].twirls[[column]])
        noisy.append(image(block.transfer, letter)[0])
    # The sequences decay by the noise of the gate and of the twirls together.
    whole = rates[noisy] + concatenate(twirls)
    missing = np.zeros((1, len(rates.values)))
    missing[0, noisy] = np.maximum(least_errors(walked, whole.values) ** 2 - whole.std**2, 0)
    return rates + Estimates(0 * rates.values, {object(): missing**0.5} if missing.any() else {})


def sign_walks(step: NDArray, sequences: Sequence[NDArray]) -> NDArray:
    """Return the matrix that takes a rotation before each step to their sum at the start.

    After k steps S, an axis a has become Sᵏ a, with the sign that the Paulis so far gave it.
    """
    # The order of a one-qubit Clifford divides 12.
    powers = np.array([np.linalg.matrix_power(step.round()[1:, 1:].T, k) for k in range(12)])
    letters = abs(powers).argmax(axis=2) + 1
    walks = []
    for paulis in sequences:
        k = np.arange(len(paulis)) % 12
        signs = SIGNS[paulis[:, None], letters[k]].cumprod(axis=0)
        walks.append(np.einsum("ka,kab->ab", signs, powers[k]))
    return np.array(walks)


def _signals(
    data: Observations,
    rows: NDArray,
    setting: Setting,
    orbits: PauliOrbits,
    wanted: Sequence[Sites],
) -> NDArray:
    """Return the signal of each set of qubits (column) in the circuits of one setting."""
    lengths, (even, odd) = data.lengths[rows], data.frames[:, rows]
    ideal = SIGNS[even, setting.basis] * orbits.signs ** (lengths[:, None] // 2)
    for site, letters in enumerate(orbits.halfway):
        own = np.flatnonzero(letters)
        ideal[:, site] *= SIGNS[odd[:, own], letters[own]].prod(axis=1)
    # After an odd number of steps a Clifford has left the Pauli elsewhere.
    clifford = [site for block in data.design.blocks if block.is_clifford for site in block.sites]
    ideal[np.ix_(lengths % 2 == 1, clifford)] = np.nan
    return np.column_stack([data.parity(s)[rows] * ideal[:, s].prod(axis=1) for s in wanted])


def _excesses(design: Design, columns: dict[Sites, int], spreads: list[Spread]) -> NDArray:
    """Return the :func:`expected_excess` by setting, length and column.

    The decays that touch the same blocks feel the same coherent errors, and are pooled.
    """
    owner = {site: k for k, block in enumerate(design.blocks) for site in block.sites}
    groups = defaultdict(list)
    for sites, column in columns.items():
        groups[frozenset(owner[site] for site in sites)].append(column)
    # The axes are the field of a spread, the length, the setting and the column.
    stacked = np.array(spreads).transpose(1, 2, 0, 3)
    excess = np.zeros(stacked.shape[1:])
    for group in groups.values():
        own = stacked[..., group]
        pooled = expected_excess(Spread(*own.reshape(*own.shape[:2], -1)))
        excess[..., group] = pooled.reshape(own.shape[1:])
    return excess.transpose(1, 0, 2)
