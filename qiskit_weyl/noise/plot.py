"""A picture of a model's noise on the coupling map."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import rustworkx as rx
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import as_dense
from qiskit_weyl.noise.coverage import crosstalk_terms
from qiskit_weyl.noise.layers import NOT_GATES
from qiskit_weyl.noise.parts import NoiseParts

Edge = tuple[int, ...]
Positions = Mapping[int, Sequence[float]] | Sequence[Sequence[float]]

_NO_DATA = "0.85"
# Crosstalk below this share of the strongest term would bury the picture in lines.
_FAINTEST = 0.05


def plot_noise(
    parts: NoiseParts, coupling_map: Iterable[Sequence[int]] | None, positions: Positions | None
) -> Figure:
    """Draw gate errors on the edges, readout errors on the qubits and crosstalk as arcs."""
    coupled = {tuple(sorted(edge)) for edge in coupling_map or ()}
    errors = _gate_errors(parts, coupled)
    crosstalk = _crosstalk(parts)
    edges = sorted(coupled | {place for place in errors if len(place) == 2})
    named = [*edges, *errors, *crosstalk, [q for q in parts.readout if q is not None]]
    qubits = sorted({qubit for place in named for qubit in place})
    if not qubits:
        raise WeylError("The model names no qubits to draw. Pass a coupling_map.")
    at = qubit_positions(qubits, edges, positions)
    side = float(np.clip(3 + 0.55 * len(qubits) ** 0.5, 4, 14))
    figure, axes = plt.subplots(figsize=(side + 3, side), layout="constrained")
    axes.set(aspect="equal", adjustable="datalim")
    axes.margins(0.1)
    axes.set_axis_off()

    lines = LineCollection([[at[a], at[b]] for a, b in edges], linewidths=5, zorder=1)
    axes.add_collection(lines)
    _colour(lines, [errors.get(edge, 0) for edge in edges], "viridis", "Two-qubit infidelity")
    x, y = np.array([at[qubit] for qubit in qubits]).T
    rings = axes.scatter(x, y, s=400, zorder=2, clip_on=False)
    _colour(rings, [errors.get((q,), 0) for q in qubits], "Blues", "One-qubit infidelity (ring)")
    discs = axes.scatter(x, y, s=200, zorder=3, clip_on=False, edgecolors="white", linewidths=0.5)
    _colour(discs, [_readout_error(parts, q) for q in qubits], "Oranges", "Readout error (disc)")
    for qubit in qubits:
        axes.text(
            at[qubit][0], at[qubit][1], str(qubit), ha="center", va="center", size=6.5, zorder=4
        )
    _draw_crosstalk(axes, at, crosstalk)
    return figure


def _gate_errors(parts: NoiseParts, coupled: set[Edge]) -> dict[Edge, float]:
    """Return the process infidelity of the worst gate on each qubit and pair."""
    errors: dict[Edge, float] = {}
    everywhere: dict[int, set[Edge]] = {
        2: coupled,
        1: {(qubit,) for edge in coupled for qubit in edge},
    }
    for name, qubits in (*parts.gates, *parts.layer_of):
        if name in NOT_GATES:
            continue
        if qubits is None:
            width = parts.gates[name, None].num_qubits
            places = [p for p in everywhere.get(width, ()) if (name, p[::-1]) not in parts.gates]
        else:
            places = [qubits] if len(qubits) <= 2 else []
        for place in places:
            key = tuple(sorted(place))
            if (channel := parts.channel(name, place)) is not None:
                errors[key] = max(errors.get(key, 0), as_dense(channel).infidelity)
    return errors


def _readout_error(parts: NoiseParts, qubit: int) -> float:
    error = parts.readout_of(qubit)
    return 0.0 if error is None else float(1 - np.trace(error.matrix) / 2)


def _crosstalk(parts: NoiseParts) -> dict[Edge, float]:
    """Return the summed weight of the terms that join two qubits, in the worst layer."""
    worst: dict[Edge, float] = {}
    for layer in parts.layers:
        totals: dict[Edge, float] = {}
        for term in crosstalk_terms(layer):
            qubits = sorted(layer.qubits[site] for site, _ in layer.channel.generators[term])
            for pair in combinations(qubits, 2):
                totals[pair] = totals.get(pair, 0) + layer.channel.weights[term]
        worst.update({pair: max(total, worst.get(pair, 0)) for pair, total in totals.items()})
    floor = _FAINTEST * max(worst.values(), default=0)
    return {pair: total for pair, total in worst.items() if total > floor}


def qubit_positions(
    qubits: list[int], edges: list[Edge], positions: Positions | None
) -> dict[int, Any]:
    """Return the given position of each qubit, or else lay the graph out flat."""
    if positions is not None:
        try:
            return {qubit: np.reshape(positions[qubit], 2).astype(float) for qubit in qubits}
        except (LookupError, ValueError) as error:
            raise WeylError("positions must give an (x, y) for every qubit.") from error
    graph = rx.PyGraph()
    node = dict(zip(qubits, graph.add_nodes_from(qubits), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in edges])
    # Unconnected parts are set side by side.
    firsts = sorted((min(part), max(part)) for part in rx.connected_components(graph))
    graph.add_edges_from_no_data([(a[1], b[0]) for a, b in pairwise(firsts)])
    return dict(zip(qubits, _stress_layout(rx.distance_matrix(graph)), strict=True))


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
    if count > 16 and values[-2] < 1e-6 * values[-1]:
        row, column = np.divmod(np.argsort(np.argsort(points[:, 0])), int(1.3 * count**0.5))
        return np.column_stack([np.where(row % 2, column.max() - column, column), -row]) * 1.0
    for _ in range(200):
        offsets = points[:, None] - points
        stretch = distances / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        targets = points + stretch[:, :, None] * offsets
        points = np.einsum("ij,ijk->ik", weights, targets) / weights.sum(axis=1)[:, None]
    return points


def _colour(artist: Any, values: list[float], palette: str, label: str) -> None:
    shown = np.ma.masked_less_equal(values, 1e-12)
    if not shown.count():
        artist.set_color(_NO_DATA)
        return
    # The darkest shades would hide the qubits' numbers.
    top = shown.max() * (1.2 if palette == "viridis" else (shown.max() / shown.min()) ** 0.3 * 1.2)
    artist.set(array=shown, norm=LogNorm(shown.min() / 1.2, min(top, max(1, shown.max()))))
    artist.set_cmap(plt.get_cmap(palette).with_extremes(bad=_NO_DATA))
    artist.figure.colorbar(artist, label=label, shrink=0.7, aspect=35, fraction=0.03, pad=0.02)


def _draw_crosstalk(axes: Any, at: dict[int, Any], crosstalk: dict[Edge, float]) -> None:
    if not crosstalk:
        return
    strongest = max(crosstalk.values())
    for (a, b), total in crosstalk.items():
        style = {"arrowstyle": "-", "connectionstyle": "arc3,rad=0.5", "color": "crimson"}
        axes.annotate("", at[a], at[b], arrowprops={**style, "lw": 3 * total / strongest}, zorder=0)
    handle = Line2D([], [], color="crimson", lw=3, label=f"Crosstalk of weight {strongest:.1e}")
    axes.legend(handles=[handle], loc="lower left", frameon=False)
