"""A picture of a model's noise on the coupling map."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from qiskit_weyl._plotting.device import DeviceGraph
from qiskit_weyl._plotting.layout import Edge, Positions
from qiskit_weyl._plotting.style import GREEN, PLAIN, axes_or_new, figure_of, percent
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import as_dense
from qiskit_weyl.noise.coverage import crosstalk_terms
from qiskit_weyl.noise.layers import NOT_GATES
from qiskit_weyl.noise.parts import NoiseParts, describe

_NO_DATA = "0.88"
# Crosstalk below this share of the strongest term would bury the picture in lines.
_FAINTEST = 0.05
# A gate that fails more often than not is drawn as dead, and has no say in the colour scale.
_DEAD = 0.5
_NAMED_GATES, _NAMED_READOUTS = 5, 3
# Errors below this are rounding.
_ZERO = 1e-12
# The inches that one colour bar needs to the right of the graph, and the key below it.
_BAR, _KEY = 0.95, 0.95
_FONT = 9
_SCALES = (
    ("inferno_r", "Two-qubit infidelity (edge)"),
    ("Greys", "One-qubit infidelity (ring)"),
    ("Blues", "Readout error (disc)"),
)


def plot_noise(
    parts: NoiseParts,
    coupling_map: Iterable[Sequence[int]] | None,
    positions: Positions | None,
    ax: Axes | None,
) -> Figure:
    """Draw gate errors on the edges, readout errors on the qubits and crosstalk as arcs."""
    coupled = {tuple(sorted(edge)) for edge in coupling_map or ()}
    gates, crosstalk = _gate_errors(parts, coupled), _crosstalk(parts)
    edges = sorted(coupled | {place for place in gates if len(place) == 2})
    named = [*edges, *gates, *crosstalk, [q for q in parts.readout if q is not None]]
    qubits = sorted({qubit for place in named for qubit in place})
    if not qubits:
        raise WeylError("The model names no qubits to draw. Pass a coupling_map.")
    graph = DeviceGraph(qubits, edges, positions)
    ax = axes_or_new(ax, max(graph.width + 3 * _BAR, 7.5), max(graph.height + _KEY, 3.4))
    alive = {place: gate for place, gate in gates.items() if gate[0] <= _DEAD}
    readout = {(q,): (_readout_error(parts, q), f"readout({q})") for q in qubits}
    errors = {place: error for place, (error, _) in alive.items()}
    pairs, singles = [errors.get(e, 0) for e in edges], [errors.get((q,), 0) for q in qubits]
    values = pairs, singles, [error for error, _ in readout.values()]
    bars = sum(max(each, default=0) > _ZERO for each in values)
    right, below = graph.draw(ax, bars * _BAR, _KEY)
    # In small axes, the lettering shrinks with the room that it has.
    room = right * ax.bbox.width / ax.figure.dpi
    size = _FONT * (min(room / (bars * _BAR), 1) if bars else 1)
    starts, shares = iter(np.linspace(1 - right, 1, bars, endpoint=False)), []
    artists = graph.lines, graph.rings, graph.discs
    for artist, own, (palette, label) in zip(artists, values, _SCALES, strict=True):
        shares.append(_colour(artist, own, palette))
        if artist.get_array() is not None:
            box = next(starts), below + 0.05, 0.15 * right / bars, 0.9 - below
            _add_bar(ax.inset_axes(box), artist, label, size)
    graph.thicken(shares[0])
    graph.number_qubits()

    key = [
        Line2D([], [], linestyle="", label=f"{graph.tag(place)}:  {name}  {percent(error)}")
        for place, (error, name) in (
            *_worst(alive, _NAMED_GATES),
            *_worst(readout, _NAMED_READOUTS),
        )
    ]
    if dead := [place for place in gates if place not in alive]:
        key.append(graph.cross_out(dead, f"dead: infidelity over {percent(_DEAD)}"))
    if crosstalk:
        key.append(_draw_crosstalk(ax, graph.at, crosstalk))
    if key:
        _add_key(ax, key, size)
    return figure_of(ax)


def _gate_errors(parts: NoiseParts, coupled: set[Edge]) -> dict[Edge, tuple[float, str]]:
    """Return the process infidelity and the name of the worst gate on each qubit and pair."""
    errors: dict[Edge, tuple[float, str]] = {}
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
                found = as_dense(channel).infidelity, describe(name, place)
                errors[key] = max(errors.get(key, found), found, key=itemgetter(0))
    return errors


def _worst(errors: Mapping[Any, tuple[float, str]], count: int) -> list[Any]:
    """Return the items with the largest errors, without any that tie with one that is left out."""
    ranked = sorted(errors.items(), key=lambda item: (-item[1][0], item[0]))
    floor = ranked[count][1][0] if len(ranked) > count else 0
    return [item for item in ranked[:count] if item[1][0] > floor + _ZERO]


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


def _colour(artist: Any, values: list[float], palette: str) -> Any:
    """Colour by errors on a logarithmic scale, and return where each lies on it, from 0 to 1."""
    shown = np.ma.masked_less_equal(values, _ZERO)
    if not shown.count():
        artist.set_color(_NO_DATA)
        return np.zeros(len(values))
    # A few outliers would leave all others with one colour, so the scale ends near the median.
    median = np.ma.median(shown)
    low, high = max(shown.min(), median / 10), min(shown.max(), median * 10)
    # A range of a factor 3 holds a tick, and does not make much of small differences.
    room = max(3 * low / high, 1) ** 0.5
    shades = ListedColormap(colormaps[palette](np.linspace(0.12, 0.85, 256)))
    norm = LogNorm(low / room, high * room)
    artist.set(array=shown, norm=norm, cmap=shades.with_extremes(bad=_NO_DATA))
    return norm(shown).filled(0).clip(0, 1)


def _add_bar(ax: Axes, artist: Any, label: str, size: float) -> None:
    values, norm = artist.get_array(), artist.norm
    beyond = int(values.min() < norm.vmin) + 2 * int(values.max() > norm.vmax)
    bar = ax.figure.colorbar(artist, cax=ax, extend=("neither", "min", "max", "both")[beyond])
    bar.set_label(label, size=size, labelpad=2, **PLAIN)
    bar.ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), minor_locator=NullLocator())
    bar.ax.yaxis.set_major_formatter(percent)
    bar.ax.tick_params(labelsize=size, length=0.3 * size, pad=0.3 * size)


def _draw_crosstalk(ax: Axes, at: dict[int, Any], crosstalk: dict[Edge, float]) -> Line2D:
    """Draw arcs whose widths follow the weights, and return their entry for the key."""
    strongest = max(crosstalk.values())
    for (a, b), total in crosstalk.items():
        style = {"arrowstyle": "-", "connectionstyle": "arc3,rad=0.6", "color": GREEN}
        ax.annotate("", at[a], at[b], arrowprops={**style, "lw": 3 * total / strongest}, zorder=0)
    return Line2D([], [], color=GREEN, lw=3, label=f"crosstalk (arc) of {percent(strongest)}")


def _add_key(ax: Axes, entries: list[Line2D], size: float) -> None:
    columns = int(np.clip(ax.bbox.width / ax.figure.dpi // (0.22 * size), 1, 4))
    spacing: dict[str, Any] = {"handlelength": 1, "columnspacing": 1, "borderaxespad": 0.1}
    legend = ax.legend(
        handles=entries,
        title="Largest errors",
        loc="lower center",
        ncols=columns,
        fontsize=size,
        title_fontsize=size,
        **spacing,
    )
    for text in legend.get_texts():
        text.set(**PLAIN)
