"""Few product bases that between them measure all the strings that are needed."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
import rustworkx
from numpy.typing import NDArray


def covering_bases(hyperedges: Sequence[Sequence[int]], num_sites: int) -> NDArray:
    """Return rows of letters from 1 to 3, such that each hyperedge sees every combination.

    Sites that share no hyperedge can have the same letters, so the number of rows depends on the
    colours that the hypergraph needs and not on its width: 9 for pairs in up to four colours.
    """
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(num_sites))
    graph.add_edges_from_no_data([pair for edge in hyperedges for pair in combinations(edge, 2)])
    colouring = rustworkx.two_color(graph) or rustworkx.graph_greedy_color(
        graph, strategy=rustworkx.ColoringStrategy.Saturation
    )
    colours = np.array([colouring[site] for site in range(num_sites)])
    strength, count = max(map(len, hyperedges)), colours.max() + 1
    if count <= strength + 1 + (strength == 2):
        rows = _orthogonal_array(strength)
    else:
        rows = _greedy_array({tuple(sorted(colours[list(edge)])) for edge in hyperedges}, count)
    return rows[:, colours] + 1


def merge_compatible(strings: NDArray, *, most_overlap: bool = False) -> NDArray:
    """Return few rows of letters, such that each string agrees with one wherever it is not 0.

    The longest strings are placed first, each in the first row that it fits, or with
    ``most_overlap`` in the one that has most of its letters already.
    """
    rows = strings[:0]
    for string in strings[np.argsort(-np.count_nonzero(strings, axis=1), kind="stable")]:
        fits = ((rows == string) | (rows == 0) | (string == 0)).all(axis=1)
        if fits.any():
            overlap = ((rows == string) & (string > 0)).sum(axis=1)
            best = np.argmax(fits * (1 + most_overlap * overlap))
            rows[best] = np.maximum(rows[best], string)
        else:
            rows = np.vstack([rows, string])
    return rows


def _orthogonal_array(strength: int) -> NDArray:
    """Return 3^t rows, in which any t of the first t + 1 columns hold every combination.

    For t = 2 that is true of the last column too.
    """
    digits = np.array(list(product(range(3), repeat=strength)))
    return np.column_stack([digits, digits.sum(axis=1), digits[:, 0] - digits[:, -1]]) % 3


def _greedy_array(edges: set[tuple[int, ...]], count: int) -> NDArray:
    """Add the best of many random rows until nothing is missing."""
    rng = np.random.default_rng(0)
    ordered = sorted(edges)
    places = np.zeros((count, len(ordered)), dtype=int)
    missing = np.zeros((len(ordered), 3 ** max(map(len, ordered))), dtype=bool)
    for column, edge in enumerate(ordered):
        places[list(edge), column] = 3 ** np.arange(len(edge))
        missing[column, : 3 ** len(edge)] = True
    rows, columns = [], np.arange(len(ordered))
    while missing.any():
        candidates = rng.integers(3, size=(500, count))
        row = candidates[missing[columns, candidates @ places].sum(axis=1).argmax()]
        if missing[columns, row @ places].any():
            missing[columns, row @ places] = False
            rows.append(row)
    return np.array(rows)
