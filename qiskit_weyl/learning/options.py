"""Checking an experiment's arguments, before any circuit is built."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_weyl.algebra.paulis import pauli_index, pauli_label
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.blocks import Block
from qiskit_weyl.learning.statistics.hypergraph import MAX_ERRORS, local_errors

Locality = str | int | Sequence[Sequence[int]]

MAX_LENGTH = 100_000
MAX_HYPEREDGE = 4


def integer(value: Any, name: str, least: int, most: float = np.inf) -> int:
    """Return ``value`` as an int.

    Raises:
        WeylError: If it is not a whole number in the range.
    """
    number = isinstance(value, int | float | np.integer | np.floating)
    if not number or not least <= value <= most or not float(value).is_integer():
        span = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise WeylError(f"{name} must be a whole number, {span}, not {value!r}.")
    return int(value)


def integers(values: Any, name: str, most: float = np.inf) -> list[int]:
    """Return a list of ints that are not negative.

    Raises:
        WeylError: If ``values`` is empty or anything else.
    """
    if isinstance(values, str) or not isinstance(values, Iterable) or not (items := list(values)):
        raise WeylError(f"{name} must be a list of whole numbers, not {values!r}.")
    return [integer(value, f"Each of {name}", 0, most) for value in items]


def positive(value: Any, name: str) -> float:
    """Return ``value`` as a float.

    Raises:
        WeylError: If it is not a finite number above zero.
    """
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 < value < np.inf:
        raise WeylError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def plain_seed(seed: Any) -> int | None:
    """Return a seed as an int, drawing one from a generator."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return None if seed is None else integer(seed, "seed", 0)


def plain_options(
    fields: dict[str, Any], blocks: Sequence[Block], qubits: Sequence[int]
) -> dict[str, Any]:
    """Check an experiment's options, and return them in types that survive JSON."""
    plain = {**fields}
    given = {name: value for name, value in fields.items() if value is not None}
    if "lengths" in given:
        plain["lengths"] = integers(given["lengths"], "lengths", MAX_LENGTH)
    if "num_samples" in given:
        plain["num_samples"] = integer(given["num_samples"], "num_samples", 2)
    if "seed" in given:
        plain["seed"] = plain_seed(given["seed"])
    if "elements" in given:
        pairs = checked_elements(given["elements"], len(qubits))
        plain["elements"] = [[pauli_label(p, len(qubits)) for p in pair] for pair in pairs]
    if "locality" in fields:
        plain["locality"] = locality = plain_locality(fields["locality"])
        # The coupling map is checked once the backend is known.
        crosstalk_edges("gates" if locality == "coupling" else locality, blocks, qubits, None)
    if fields.get("insertion") == "entangling":
        require_clifford(blocks, "The inverse can be inserted", 'insertion="local"')
    elif fields.get("insertion", "local") != "local":
        raise WeylError(f'insertion must be "local" or "entangling", not {fields["insertion"]!r}.')
    return plain


def plain_locality(locality: Any) -> Locality:
    """Return a locality as a name, an int or lists of ints."""
    if isinstance(locality, int | np.integer):
        return integer(locality, "locality", 1, MAX_HYPEREDGE)
    if not isinstance(locality, str) and isinstance(locality, Iterable):
        return [integers(edge, "a hyperedge") for edge in locality]
    if locality not in ("gates", "coupling"):
        raise WeylError(
            f'locality must be "gates", "coupling", a number or hyperedges, not {locality!r}.'
        )
    return locality


def checked_qubits(physical_qubits: Any, width: int) -> list[int]:
    """Return one distinct physical qubit for each of the operation's."""
    qubits = integers(physical_qubits, "physical_qubits")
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
    locality: Locality, blocks: Sequence[Block], qubits: Sequence[int], backend: BackendV2 | None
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
        require_clifford(blocks, "Crosstalk can be learned", 'locality="gates"')
        local_errors([*edges, *(block.sites for block in blocks)], len(qubits))
    return sorted(edges)


def require_clifford(blocks: Sequence[Block], what: str, remedy: str) -> None:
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
