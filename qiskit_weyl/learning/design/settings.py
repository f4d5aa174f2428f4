"""Choosing an experiment's bases and Clifford insertions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import (
    Z,
    image,
    letters_of,
    local_transfer,
    orbit,
    paulis_in,
)
from qiskit_weyl.learning.design.covering import covering_bases, merge_compatible
from qiskit_weyl.learning.design.design import Design, Setting
from qiskit_weyl.learning.design.equations import crosstalk_gram

# The search for further bases ends after this many random ones in a row have shown nothing new.
# What one basis in nine would show is then missed with probability (8/9)^25 = 5%, and the analysis
# reports it as unidentifiable.
_PATIENCE = 25


def make_design(
    blocks: Sequence[GateBlock],
    hyperedges: Sequence[tuple[int, ...]],
    elements: Sequence[tuple[int, int]],
    *,
    undo: bool,
    reference: bool,
) -> Design:
    """Return the settings that determine the noise on each block and hyperedge."""
    design = Design(tuple(blocks), (), tuple(hyperedges), tuple(elements), undo)
    bases = covering_bases(design.edges, design.num_qubits)
    settings = [_decay_setting(design, basis) for basis in bases.tolist()]
    settings += _further_settings(design, settings) if hyperedges else []
    settings += _element_settings(design)
    if reference:
        settings += _reference_settings(design, settings)
    return replace(design, settings=tuple(settings))


def _decay_setting(design: Design, basis: list[int]) -> Setting:
    """Return the setting that prepares a basis, with the insertion that suits each block."""
    insertion, first_basis = [0] * len(basis), list(basis)
    for block in [] if design.undo else design.blocks:
        own = tuple(basis[site] for site in block.sites)
        choose = _for_clifford if block.is_clifford else _for_other
        cosets, letters = choose(block.transfer.tobytes(), own)
        for site, coset, letter in zip(block.sites, cosets, letters, strict=True):
            insertion[site], first_basis[site] = coset, letter
    return Setting("decay", tuple(basis), tuple(insertion), tuple(first_basis))


def _further_settings(design: Design, settings: list[Setting]) -> list[Setting]:
    """Add random bases for as long as they tell more crosstalk errors apart.

    A gate's insertion depends on both its letters, so all pairs of letters are not always enough.
    """
    rng, further, misses = np.random.default_rng(0), [], 0
    gram = crosstalk_gram(design, settings)
    rank = np.linalg.matrix_rank(gram, hermitian=True)
    while rank < len(gram) and misses < _PATIENCE:
        setting = _decay_setting(design, rng.integers(1, 4, design.num_qubits).tolist())
        larger = gram + crosstalk_gram(design, [setting])
        misses += 1
        if (new_rank := np.linalg.matrix_rank(larger, hermitian=True)) > rank:
            gram, rank, misses = larger, new_rank, 0
            further.append(setting)
    return further


def _steps(transfer: bytes, width: int) -> dict[tuple[int, ...], NDArray]:
    """Return the gate followed by each insertion, from the cheapest insertion on."""
    gate = np.frombuffer(transfer).reshape(4**width, -1)
    insertions = sorted(product(range(6), repeat=width), key=sum)
    return {cosets: local_transfer(cosets) @ gate for cosets in insertions}


@cache
def _for_clifford(transfer: bytes, basis: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Return the insertion for a Clifford gate, and the basis to measure in after one step.

    The insertion brings the basis's Paulis back in two steps, and as many as possible in one. A
    Pauli that returns in one step shows its own fidelity; the others show a product of two.
    """
    paulis, steps = paulis_in(basis), _steps(transfer, len(basis))
    options = []
    for cosets, step in steps.items():
        images = [image(step, pauli)[0] for pauli in paulis]
        if [image(step, pauli)[0] for pauli in images] == paulis:
            first = max(product((1, 2, 3), repeat=len(basis)), key=lambda b: _score(b, images))
            fixed = sum(map(int.__eq__, images, paulis))
            options.append(((fixed, _score(first, images)), (cosets, first)))
    return max(options, key=lambda option: option[0])[1]


def _score(basis: tuple[int, ...], paulis: list[int]) -> int:
    """Count the Paulis that a basis measures.

    The last one outweighs the others, since it has full weight and no other setting prepares it.
    """
    measured = [pauli in paulis_in(basis) for pauli in paulis]
    return sum(measured) + 4 * measured[-1]


@cache
def _for_other(transfer: bytes, basis: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Return the insertion for a non-Clifford gate, and the unchanged basis to measure in.

    It is the cheapest insertion under which the basis's Paulis keep nearly as much of themselves
    as under the best: 0.3 less in all, which is a tenth for each of a pair's three Paulis. The
    choice affects only the precision.
    """
    paulis, steps = paulis_in(basis), _steps(transfer, len(basis))
    sizes = {cosets: np.abs(step.diagonal()[paulis]).sum() for cosets, step in steps.items()}
    enough = max(sizes.values()) - 0.3
    return next(cosets for cosets, size in sizes.items() if size >= enough), basis


def _element_settings(design: Design) -> list[Setting]:
    """Return few pairs of a basis to prepare and one to measure that cover all the elements.

    Each measured basis is also prepared, since its signal at length 0 calibrates the readout.
    """
    width = design.num_qubits
    wanted = [letters_of(input, width) + letters_of(out, width) for out, input in design.elements]
    rows = merge_compatible(np.array(wanted).reshape(-1, 2 * width))
    filled = [tuple(letter or Z for letter in row) for row in rows.tolist()]
    pairs = dict.fromkeys((row[:width], row[width:]) for row in filled)
    pairs.update(dict.fromkeys((row[width:], row[width:]) for row in filled))
    return [Setting("element", before, (0,) * width, after) for before, after in pairs]


def _reference_settings(design: Design, settings: list[Setting]) -> list[Setting]:
    """Run every letter through every insertion that its qubit gets, without the layer."""
    needs = [
        sorted(
            {(s.insertion[site], orbit(s.insertion[site], k)) for s in settings for k in (1, 2, 3)}
        )
        for site in range(design.num_qubits)
    ]
    references = []
    for turn in range(max(map(len, needs))):
        cosets, letters = zip(*(need[turn % len(need)] for need in needs), strict=True)
        references.append(Setting("reference", letters, cosets, letters))
    return references
