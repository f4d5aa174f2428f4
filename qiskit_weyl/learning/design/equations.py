"""Which errors each decay of a Clifford layer measures.

A prepared Pauli is back after two steps, and on the way the noise acts on two Paulis P₁ and P₂. So
its decay rate is −log μ = −(log f(P₁) + log f(P₂)) / 2, which is linear in the rates of the errors.
The choice of settings and the fits both use these equations.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import image, letters_of
from qiskit_weyl.learning.design.design import Design, Setting, Sites, subsets
from qiskit_weyl.learning.statistics.estimates import compact
from qiskit_weyl.learning.statistics.hypergraph import design_matrix, local_errors


class PauliOrbits(NamedTuple):
    """What two steps do to the Pauli that is prepared on each qubit, as a row for each qubit.

    For a non-Clifford gate this describes the diagonal entry, which stays on the prepared Pauli.

    Attributes:
        halfway: Its letters after one step.
        signs: Its sign after two steps.
        noisy: The letters of P₁, and those of P₂.
    """

    halfway: NDArray
    signs: NDArray
    noisy: NDArray


def noisy_paulis(design: Design, block: GateBlock, setting: Setting, pauli: int) -> tuple[int, int]:
    """Return P₁ and P₂ for a Pauli that is prepared on one block."""
    after = image(design.step(block, setting), pauli)[0]
    return image(block.transfer, pauli)[0], image(block.transfer, after)[0]


def pauli_orbits(design: Design, setting: Setting) -> PauliOrbits:
    """Follow the Pauli of each qubit through two steps."""
    halfway, signs = np.diag(setting.basis), np.ones(design.num_qubits)
    noisy = np.array([halfway, halfway])
    for block in design.blocks:
        step, sites = design.step(block, setting), list(block.sites)
        for bit, site in enumerate(sites if block.is_clifford else []):
            pauli = setting.basis[site] << 2 * bit
            after, sign = image(step, pauli)
            signs[site] = sign * image(step, after)[1]
            halfway[site, sites] = letters_of(after, len(sites))
            for turn, string in enumerate(noisy_paulis(design, block, setting, pauli)):
                noisy[turn, site, sites] = letters_of(string, len(sites))
    return PauliOrbits(halfway, signs, noisy)


def products(strings: NDArray, sets: Sequence[Sites]) -> NDArray:
    """Multiply the qubits' own P₁, and their P₂, for each set of qubits."""
    return np.stack([np.bitwise_xor.reduce(strings[:, sites], axis=1) for sites in sets], axis=1)


def decay_matrix(noisy: NDArray, errors: NDArray) -> NDArray:
    """Return the derivative of each decay rate (row) by each error's rate, given P₁ and P₂."""
    return (design_matrix(noisy[0], errors) + design_matrix(noisy[1], errors)) / 2


def touched_blocks(design: Design, errors: NDArray) -> NDArray:
    """Return 1 where an error (column) acts on a block (row), else 0."""
    return np.array([errors[:, block.sites].any(axis=1) for block in design.blocks], dtype=float)


def crosstalk_sets(design: Design) -> dict[Sites, list[Sites]]:
    """Return the sets of qubits that show crosstalk, each with its parts in the several blocks."""
    owner = {site: block for block in design.blocks for site in block.sites}
    sets = {}
    for edge in design.hyperedges:
        # A gate spreads a Pauli over both its qubits, so the neighbours show the error too.
        pairs = [tuple({*owner[a].sites, *owner[b].sites}) for a, b in combinations(edge, 2)]
        for sites in (sites for group in (edge, *pairs) for sites in subsets(group)):
            blocks = dict.fromkeys(owner[site] for site in sites)
            if len(blocks) > 1:
                sets[sites] = [tuple(s for s in sites if owner[s] is block) for block in blocks]
    return sets


def whole_less_parts(sets: dict[Sites, list[Sites]], columns: Sequence[Sites]) -> Any:
    """Return the matrix that takes the decay rates of each set's parts from that of the set.

    What is left depends on the crosstalk errors alone.
    """
    column = {sites: position for position, sites in enumerate(columns)}
    difference = np.zeros((len(sets), len(columns)))
    for row, (sites, parts) in zip(difference, sets.items(), strict=True):
        row[[column[part] for part in parts]] = -1
        row[column[sites]] = 1
    return compact(difference)


def crosstalk_gram(design: Design, settings: Sequence[Setting]) -> NDArray:
    """Return AᵀA for the equations A that these settings give on the crosstalk errors."""
    errors = local_errors(design.edges, design.num_qubits)
    errors = errors[touched_blocks(design, errors).sum(axis=0) > 1]
    sets = crosstalk_sets(design)
    columns = list({part: None for sites, parts in sets.items() for part in (sites, *parts)})
    difference = whole_less_parts(sets, columns)
    strings = (products(pauli_orbits(design, setting).noisy, columns) for setting in settings)
    matrices = (difference @ decay_matrix(noisy, errors) for noisy in strings)
    return np.sum([matrix.T @ matrix for matrix in matrices], axis=0)
