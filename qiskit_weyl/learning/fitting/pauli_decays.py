"""The decay of each Pauli that a setting prepares: the paper's character estimator.

A circuit's signal is its measured parity times the character of its random Paulis, which is the
sign that they give the prepared Pauli. Its mean at length m is A μ^m.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import SIGNS
from qiskit_weyl.learning.design.design import Setting, Sites, subsets
from qiskit_weyl.learning.design.equations import pauli_orbits, products
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.statistics.decays import DecayFit, fit_decays
from qiskit_weyl.learning.statistics.estimates import Estimates


@dataclass(frozen=True)
class SettingDecays:
    """The decays of one setting, with a column for each set of qubits.

    Attributes:
        setting: The setting.
        columns: The column of each set.
        lengths: The length of each of its circuits.
        signals: Their character-weighted signals.
        fit: The fit to those.
        rates: −log |μ|, less the share of the twirl gates.
        noisy: The letters of the two Paulis on which the noise acts in each decay.
    """

    setting: Setting
    columns: dict[Sites, int]
    lengths: NDArray
    signals: NDArray
    fit: DecayFit
    rates: Estimates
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
    clifford = [site for block in design.blocks if block.is_clifford for site in block.sites]
    for position, setting in design.of_kind("decay"):
        rows = np.flatnonzero(data.settings == position)
        lengths = data.lengths[rows]
        if len(set(lengths) - {1}) < 2:
            continue
        orbits = pauli_orbits(design, setting)
        even, odd = data.frames[:, rows]
        ideal = SIGNS[even, setting.basis] * orbits.signs ** (lengths[:, None] // 2)
        for site, letters in enumerate(orbits.halfway):
            own = np.flatnonzero(letters)
            ideal[:, site] *= SIGNS[odd[:, own], letters[own]].prod(axis=1)
        # After an odd number of steps a Clifford has left the Pauli elsewhere.
        ideal[np.ix_(lengths % 2 == 1, clifford)] = np.nan
        signals = np.column_stack([data.parity(s)[rows] * ideal[:, s].prod(axis=1) for s in wanted])
        fit = fit_decays(lengths, signals, data.shots[rows])

        rates = -abs(fit.rate.among(rows, len(data))).at_least(1e-6).log()
        noisy = products(orbits.noisy, wanted)
        # The twirl layer acts on the same two Paulis as the noise, unless the gate is undone first.
        twirled = products(np.array([orbits.halfway] * 2), wanted) if design.undo else noisy
        for strings in twirled:
            rates -= twirl_noise.of(strings, range(design.num_qubits), setting.insertion) * 0.5
        fits.append(SettingDecays(setting, columns, lengths, signals, fit, rates, noisy))
    return fits
