"""Checking an experiment's arguments, before any circuit is built."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_weyl import _checks
from qiskit_weyl.algebra.paulis import pauli_index, pauli_label
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.statistics.hypergraph import MAX_ERRORS, local_errors

Locality = str | int | Sequence[Sequence[int]]

MAX_LENGTH = 100_000
MAX_HYPEREDGE = 4


def plain_options(
    fields: dict[str, Any], blocks: Sequence[GateBlock], qubits: Sequence[int]
) -> dict[str, Any]:
    """Check an experiment's options, and return them in types that survive JSON."""
    plain = {**fields}
    given = {name: value for name, value in fields.items() if value is not None}
    if "lengths" in given:
        plain["lengths"] = _checks.whole_list("lengths", given["lengths"], MAX_LENGTH)
    if "num_samples" in given:
        plain["num_samples"] = _checks.whole("num_samples", given["num_samples"], 2)
    if "seed" in given:
        plain["seed"] = _checks.plain_seed(given["seed"])
    if "elements" in given:
        pairs = checked_elements(given["elements"], len(qubits))
        plain["elements"] = [[pauli_label(p, len(qubits)) for p in pair] for pair in pairs]
    if "locality" in fields:
        plain["locality"] = locality = plain_locality(fields["locality"])
        # The coupling map is checked once the backend is known.
        crosstalk_edges("gates" if locality == "coupling" else locality, blocks, qubits, None)
    insertion = fields.get("insertion", "local")
    if _checks.choice("insertion", insertion, ("local", "entangling")) == "entangling":
        _require_clifford(blocks, "The inverse can be inserted", 'insertion="local"')
    return plain


def plain_locality(locality: Any) -> Locality:
    """Return a locality as a name, an int or lists of ints."""
    if isinstance(locality, int | np.integer):
        return _checks.whole("locality", locality, 1, MAX_HYPEREDGE)
    if not isinstance(locality, str) and isinstance(locality, Iterable):
        return [_checks.whole_list("a hyperedge", edge) for edge in locality]
    if locality not in ("gates", "coupling"):
        raise WeylError(
            f'locality must be "gates", "coupling", a number or hyperedges, not {locality!r}.'
        )
    return locality


def checked_qubits(physical_qubits: Any, width: int) -> list[int]:
    """Return one distinct physical qubit for each of the operation's."""
    qubits = _checks.whole_list("physical_qubits", physical_qubits)
    if len(qubits) != width or len(set(qubits)) != width:
        raise WeylError(f"The operation needs {width} distinct physical_qubits, but got {qubits}.")
    return qubits


def checked_elements(elements: Any, width: int) -> list[tuple[int, int]]:
    """Return the (output, input) index of each transfer element."""
    if elements is None:
        return []
    if width > 2:
        raise WeylError(
            f"elements needs an operation on one or two qubits, not {width}. To measure several "
            "gates at once, put an experiment for each into a ParallelExperiment."
        )
    if isinstance(elements, str) and elements == "all":
        return [(output, input) for output in range(1, 4**width) for input in range(4**width)]
    indices = []
    for element in elements if isinstance(elements, Iterable) else [elements]:
        pair = list(element) if isinstance(element, list | tuple) else []
        if len(pair) != 2 or any(not isinstance(p, str) or len(p) != width for p in pair):
            raise WeylError(
                f'elements must be "all" or (output, input) pairs of Pauli labels of {width} '
                f"letters, but has {element!r}."
            )
        indices.append((pauli_index(pair[0]), pauli_index(pair[1])))
    return list(dict.fromkeys(indices))


def crosstalk_edges(
    locality: Locality,
    blocks: Sequence[GateBlock],
    qubits: Sequence[int],
    backend: BackendV2 | None,
) -> list[tuple[int, ...]]:
    """Return the hyperedges that reach across blocks, counted within the layer."""
    site_of = {qubit: site for site, qubit in enumerate(qubits)}
    owner = {site: block for block in blocks for site in block.sites}
    edges = set()
    for members in map(set, _hyperedges(locality, qubits, backend)):
        if not site_of.keys() >= members or len(members) > MAX_HYPEREDGE:
            raise WeylError(
                f"A hyperedge lists at most {MAX_HYPEREDGE} of the physical_qubits, not {members}. "
                "To see an idle neighbour, include it in the operation."
            )
        if len({owner[site_of[qubit]] for qubit in members}) > 1:
            edges.add(tuple(sorted(site_of[qubit] for qubit in members)))
    if edges:
        _require_clifford(blocks, "Crosstalk can be learned", 'locality="gates"')
        local_errors([*edges, *(block.sites for block in blocks)], len(qubits))
    return sorted(edges)


def _require_clifford(blocks: Sequence[GateBlock], what: str, remedy: str) -> None:
    """Refuse an option that only layers of Clifford gates have."""
    for block in blocks:
        if not block.is_clifford:
            raise WeylError(
                f"{what} only for Clifford gates, and {block.name!r} is not one. Use {remedy}."
            )


def _hyperedges(locality: Locality, qubits: Sequence[int], backend: BackendV2 | None) -> Iterable:
    if isinstance(locality, int):
        size = min(locality, len(qubits))
        if comb(len(qubits), size) > MAX_ERRORS:
            raise WeylError(
                f"All subsets of {size} among {len(qubits)} qubits are too many to fit. "
                'Use locality="coupling", or list the hyperedges.'
            )
        return combinations(qubits, size)
    if not isinstance(locality, str):
        return locality
    if locality == "gates":
        return []
    if backend is None or backend.coupling_map is None:
        raise WeylError(
            'locality="coupling" needs a backend with a coupling map. Pass one, or list the edges.'
        )
    inside = set(qubits)
    return [edge for edge in backend.coupling_map.get_edges() if inside.issuperset(edge)]
