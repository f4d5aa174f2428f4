"""The decay of each Pauli that a setting prepares: the paper's character estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import Block, image
from qiskit_weyl.learning.design.cliffords import SIGNS, letters_of, string_in
from qiskit_weyl.learning.design.design import Design, Setting
from qiskit_weyl.learning.fitting.calibration import TwirlNoise
from qiskit_weyl.learning.fitting.observations import Observations, Sites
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
    """

    setting: Setting
    columns: dict[Sites, int]
    lengths: NDArray
    signals: NDArray
    fit: DecayFit
    rates: Estimates


def visits(design: Design, block: Block, setting: Setting, pauli: int) -> tuple[int, int]:
    """Return the two Paulis that a Clifford's noise meets in turn, once ``pauli`` is prepared."""
    after = image(design.step(block, setting), pauli)[0]
    return image(block.transfer, pauli)[0], image(block.transfer, after)[0]


def trace_qubits(design: Design, setting: Setting) -> tuple[NDArray, NDArray, NDArray]:
    """Follow each qubit's own Pauli through two steps, as a row of letters for each qubit.

    Returns:
        The Pauli after one step; its sign after two; and the two Paulis that the noise meets. For
        a non-Clifford gate these describe the diagonal entry, which stays on the prepared Pauli.
    """
    width = design.num_qubits
    halfway, signs = np.diag(setting.basis), np.ones(width)
    met = np.array([halfway, halfway])
    for block in design.blocks:
        step, sites = design.step(block, setting), list(block.sites)
        for bit, site in enumerate(sites if block.is_clifford else []):
            pauli = setting.basis[site] << 2 * bit
            after, sign = image(step, pauli)
            signs[site] = sign * image(step, after)[1]
            halfway[site, sites] = letters_of(after, len(sites))
            for turn, string in enumerate(visits(design, block, setting, pauli)):
                met[turn, site, sites] = letters_of(string, len(sites))
    return halfway, signs, met


def fit_settings(
    seen: Observations, wanted: Sequence[Sites], twirl_noise: TwirlNoise
) -> list[SettingDecays]:
    """Fit the decay of every wanted set of qubits, in each setting that has data at two lengths."""
    design, fits = seen.design, []
    columns = {sites: column for column, sites in enumerate(wanted)}
    clifford = np.zeros(design.num_qubits, dtype=bool)
    for block in design.blocks:
        clifford[list(block.sites)] = block.is_clifford
    for position, setting in design.of_kind("decay"):
        rows = np.flatnonzero(seen.settings == position)
        lengths = seen.lengths[rows]
        if len(set(lengths) - {1}) < 2:
            continue
        halfway, signs, met = trace_qubits(design, setting)
        even, odd = seen.frames[:, rows]
        ideal = SIGNS[even, setting.basis] * signs ** (lengths[:, None] // 2)
        for site, letters in enumerate(halfway):
            own = np.flatnonzero(letters)
            ideal[:, site] *= SIGNS[odd[:, own], letters[own]].prod(axis=1)
        # After an odd number of steps a Clifford has left the Pauli elsewhere.
        ideal[np.ix_(lengths % 2 == 1, clifford)] = np.nan
        signals = np.column_stack([seen.parity(s)[rows] * ideal[:, s].prod(axis=1) for s in wanted])
        fit = fit_decays(lengths, signals, seen.shots[rows])

        entering = np.array([np.diag(setting.basis)] * 2) if design.undo else met
        share = _twirl_share(twirl_noise, setting, entering, wanted)
        modulus = np.maximum(np.abs(fit.rate), 1e-6)
        influence = -share.influence
        influence[rows] -= fit.influence * np.sign(fit.rate) / modulus
        rates = Estimates(-np.log(modulus) - share.values, influence)
        fits.append(SettingDecays(setting, columns, lengths, signals, fit, rates))
    return fits


def product_strings(strings: NDArray, wanted: Sequence[Sites]) -> NDArray:
    """Multiply the qubits' own rows of letters, for each set of qubits."""
    return np.array([np.bitwise_xor.reduce(strings[list(sites)]) for sites in wanted])


def _twirl_share(
    twirl_noise: TwirlNoise, setting: Setting, entering: NDArray, wanted: Sequence[Sites]
) -> Estimates:
    table = np.array(
        [
            [twirl_noise.column(site, coset, letter) for letter in range(4)]
            for site, coset in enumerate(setting.insertion)
        ]
    )
    weights = np.zeros((len(wanted), len(twirl_noise.rates.values)))
    for strings in entering:
        letters = product_strings(strings, wanted)
        rows, sites = np.nonzero(letters)
        np.add.at(weights, (rows, table[sites, letters[rows, sites]]), 0.5)
    return twirl_noise.rates.mapped(weights)


def block_paulis(block: Block, setting: Setting) -> list[int]:
    """Return the block's Paulis in the setting's basis, in the order of its subsets."""
    basis = [setting.basis[site] for site in block.sites]
    return [string_in(basis, subset) for subset in range(1, 2 ** len(basis))]
