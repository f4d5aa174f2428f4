"""A Clifford layer's noise as one sparse Pauli channel, crosstalk included."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from qiskit_weyl.learning.design.cliffords import letters_of
from qiskit_weyl.learning.design.design import Design, Setting
from qiskit_weyl.learning.fitting.observations import Sites, subsets
from qiskit_weyl.learning.fitting.paths import SettingDecays, product_strings, trace_qubits
from qiskit_weyl.learning.statistics.estimates import Estimates, GateFit, join
from qiskit_weyl.learning.statistics.hypergraph import design_matrix, linearize, local_errors
from qiskit_weyl.learning.statistics.regression import LinearFit, fit_linear

# Independent errors cannot give a fidelity of zero. This stands for a dead gate's.
_LEAST_FIDELITY = 1e-3


@dataclass(frozen=True)
class LayerFit:
    """The weights of a layer's local errors.

    Attributes:
        errors: A row of letters for each error.
        crossing: Whether each reaches across blocks.
        fit: Their rates or probabilities.
        gauge: The number of combinations of them that an assumption fixed, and not the decays.
    """

    errors: NDArray
    crossing: NDArray
    fit: LinearFit
    gauge: int


def crossing_sets(design: Design) -> dict[Sites, list[Sites]]:
    """Return the sets of qubits that show crosstalk, each with its parts in the several blocks."""
    owner = {site: block for block in design.blocks for site in block.sites}
    sets = {}
    for edge in design.hyperedges:
        # A gate spreads a Pauli over both its qubits, so the neighbours show the error too.
        groups = [edge] + [
            tuple({*owner[a].sites, *owner[b].sites}) for a, b in combinations(edge, 2)
        ]
        for sites in (sites for group in groups for sites in subsets(group)):
            blocks = dict.fromkeys(owner[site] for site in sites)
            if len(blocks) > 1:
                sets[sites] = [tuple(s for s in sites if owner[s] is block) for block in blocks]
    return sets


def crossing_gram(design: Design, settings: Sequence[Setting]) -> NDArray:
    """Return AᵀA for the equations A that these settings give on the crossing errors."""
    errors, crossing = _errors(design)
    sets = crossing_sets(design)
    wanted = list({part: None for sites, parts in sets.items() for part in (sites, *parts)})
    difference = _difference(sets, wanted)
    matrices = (
        difference @ _decay_matrix(_met(design, s, wanted), errors[crossing]) for s in settings
    )
    return np.sum([matrix.T @ matrix for matrix in matrices], axis=0)


def fit_layer(
    design: Design,
    gates: Sequence[GateFit],
    decays: Sequence[SettingDecays],
    circuits: int,
    form: str,
) -> LayerFit:
    """Fit the errors on every block and hyperedge.

    There are two kinds of equation. Each gate's marginal fidelities are met exactly. The decay of
    a Pauli across blocks, less the decays of its parts, depends on the crossing errors alone; the
    difference also cancels most of the shot noise that the decays share.
    """
    width = design.num_qubits
    errors, crossing = _errors(design)
    rows, parts = [], []
    for block, gate in zip(design.blocks, gates, strict=True):
        strings = np.zeros((len(block.transfer) - 1, width), dtype=int)
        strings[:, block.sites] = [letters_of(p + 1, len(block.sites)) for p in range(len(strings))]
        values = gate.fidelities.values[1:]
        values = np.maximum(values, _LEAST_FIDELITY) if form == "lindblad" else values
        rows.append(design_matrix(strings, errors))
        parts.append(Estimates(*linearize(values, gate.fidelities.influence[:, 1:], form)))
    if sets := crossing_sets(design):
        for setting in decays:
            row, part = _crossing_equations(design, gates, setting, sets, errors, form)
            rows.append(row)
            parts.append(part)
    data = join(parts, circuits)
    fit = fit_linear(np.concatenate(rows), data.values, data.influence)
    return LayerFit(errors, crossing, fit, sum(gate.gauge for gate in gates))


def _errors(design: Design) -> tuple[NDArray, NDArray]:
    """Return the local errors, and whether each reaches across blocks."""
    edges = [*(block.sites for block in design.blocks), *design.hyperedges]
    errors = local_errors(edges, design.num_qubits)
    return errors, touched_blocks(design, errors).sum(axis=0) > 1


def touched_blocks(design: Design, errors: NDArray) -> NDArray:
    """Return 1 where an error (column) acts on a block (row), else 0."""
    return np.array([errors[:, block.sites].any(axis=1) for block in design.blocks], dtype=float)


def _difference(sets: dict[Sites, list[Sites]], wanted: list[Sites]) -> csr_array:
    """Return the matrix that takes the parts of each crossing set from the whole."""
    column = {sites: position for position, sites in enumerate(wanted)}
    difference = np.zeros((len(sets), len(wanted)))
    for row, (sites, parts) in zip(difference, sets.items(), strict=True):
        row[[column[part] for part in parts]] = -1
        row[column[sites]] = 1
    return csr_array(difference)


def _met(design: Design, setting: Setting, wanted: list[Sites]) -> list[NDArray]:
    return [product_strings(strings, wanted) for strings in trace_qubits(design, setting)[2]]


def _decay_matrix(met: list[NDArray], errors: NDArray) -> NDArray:
    return (design_matrix(met[0], errors) + design_matrix(met[1], errors)) / 2


def _crossing_equations(
    design: Design,
    gates: Sequence[GateFit],
    decays: SettingDecays,
    sets: dict[Sites, list[Sites]],
    errors: NDArray,
    form: str,
) -> tuple[NDArray, Estimates]:
    wanted = list(decays.columns)
    resolved = {sites for sites, ok in zip(wanted, decays.fit.resolved, strict=True) if ok}
    usable = {sites: parts for sites, parts in sets.items() if resolved >= {sites, *parts}}
    difference, met = _difference(usable, wanted), _met(design, decays.setting, wanted)
    data = decays.rates
    if form == "mixture":
        # A decay is the geometric mean of two fidelities, and this form needs the arithmetic one.
        decay = np.exp(-data.values)
        gap = (_infidelity(design, gates, met[0]) - _infidelity(design, gates, met[1])) / 2
        data = Estimates(1 - np.hypot(decay, gap), data.influence * decay)
    return difference @ _decay_matrix(met, errors), data.mapped(difference)


def _infidelity(design: Design, gates: Sequence[GateFit], strings: NDArray) -> NDArray:
    """Return each string's infidelity in a mixture, crosstalk aside."""
    return sum(
        (
            1 - gate.fidelities.values[strings[:, block.sites] @ 4 ** np.arange(len(block.sites))]
            for block, gate in zip(design.blocks, gates, strict=True)
        ),
        start=np.zeros(len(strings)),
    )
