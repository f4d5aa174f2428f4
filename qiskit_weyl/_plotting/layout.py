"""Where to draw the qubits of a device."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import rustworkx as rx

from qiskit_weyl.exceptions import WeylError

Edge = tuple[int, ...]
Positions = Mapping[int, Sequence[float]] | Sequence[Sequence[float]]

_LONGEST_ROW = 16


def qubit_positions(
    qubits: list[int], edges: list[Edge], positions: Positions | None
) -> dict[int, Any]:
    """Return the given position of each qubit, or else lay the graph out flat."""
    if positions is not None:
        try:
            return {qubit: np.reshape(positions[qubit], 2).astype(float) for qubit in qubits}
        except (LookupError, TypeError, ValueError) as error:
            raise WeylError("positions must give an (x, y) for every qubit.") from error
    if grid := _grid_layout(qubits, edges):
        return grid
    graph = rx.PyGraph()
    node = dict(zip(qubits, graph.add_nodes_from(qubits), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in edges])
    # Unconnected parts are set side by side.
    firsts = sorted((min(part), max(part)) for part in rx.connected_components(graph))
    graph.add_edges_from_no_data([(a[1], b[0]) for a, b in pairwise(firsts)])
    return dict(zip(qubits, _stress_layout(rx.distance_matrix(graph)), strict=True))


def _grid_layout(qubits: list[int], edges: list[Edge]) -> dict[int, Any] | None:
    """Lay out a lattice that is numbered row by row, as IBM draws its devices, or return None.

    An edge between consecutive numbers goes to the right, and any other goes down.
    """
    steps = defaultdict(list)
    for a, b in edges:
        steps[a].append((b, step := np.array([1.0, 0.0] if b == a + 1 else [0.0, -1.0])))
        steps[b].append((a, -step))
    at, reached = {qubits[0]: np.zeros(2)}, [qubits[0]]
    for qubit in reached:
        for other, step in steps[qubit]:
            if other not in at:
                at[other] = at[qubit] + step
                reached.append(other)
            elif (at[other] != at[qubit] + step).any():
                return None
    points = np.unique(list(at.values()), axis=0)
    sides = np.ptp(points, axis=0) + 1
    too_thin = sides.max() > max(_LONGEST_ROW, 4 * sides.min())
    return None if len(points) < len(qubits) or too_thin else at


def _stress_layout(distances: Any) -> Any:
    """Place points so that their distances follow the graph's. This unfolds a lattice flat.

    Classical multidimensional scaling gives the start, and stress majorization then lowers
    Σ (‖x_i − x_j‖ − d_ij)² / d_ij².
    """
    count = len(distances)
    if count < 3:
        return np.array([[k, 0.0] for k in range(count)])
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]))
    weights = np.divide(1, distances**2, where=distances > 0, out=np.zeros_like(distances))
    # A long chain would stay a straight line, too dense to read.
    if count > _LONGEST_ROW and values[-2] < 1e-6 * values[-1]:
        row, column = np.divmod(np.argsort(np.argsort(points[:, 0])), int(1.3 * count**0.5))
        return np.column_stack([np.where(row % 2, column.max() - column, column), -row]) * 1.0
    for _ in range(200):
        offsets = points[:, None] - points
        stretch = distances / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        targets = points + stretch[:, :, None] * offsets
        points = np.einsum("ij,ijk->ik", weights, targets) / weights.sum(axis=1)[:, None]
    return points
