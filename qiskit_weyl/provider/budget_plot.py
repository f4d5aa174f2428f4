"""A picture of an error budget on the device's graph."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qiskit_weyl._plotting.device import DeviceGraph
from qiskit_weyl._plotting.layout import Positions
from qiskit_weyl._plotting.style import GUIDE, PLAIN, user_figure
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.covariance import PREPARATION, READOUT
from qiskit_weyl.noise.parts import describe

_PALETTE, _BARS, _TAGS = "coolwarm", 12, 5


def plot_budget(
    table: Any, coupled: Iterable[Sequence[int]], positions: Positions | None
) -> Figure:
    """Draw two-qubit gates on the edges, one-qubit gates as rings, and the rest as discs.

    Sources that share a place are added up. Layers and wider gates appear in the chart alone.
    """
    if table.empty:
        raise WeylError("The circuit meets none of the model's noise, so there is nothing to draw.")
    gates, ends = defaultdict[tuple, float](float), defaultdict[tuple, float](float)
    for row in table.itertuples():
        if _has_place(row):
            sums = ends if row.source in (READOUT, PREPARATION, "measure") else gates
            sums[tuple(sorted(row.qubits))] += row.effect
    pairs = [*coupled, *gates, *(qubits for layer in table.gates for _, qubits in layer)]
    edges = sorted({tuple(sorted(pair)) for pair in pairs if len(pair) == 2})
    qubits = sorted({qubit for place in (*edges, *table.qubits) for qubit in place})
    graph = DeviceGraph(qubits, edges, positions)
    width = max(graph.width, 4.5)
    figure = user_figure(width + 3.8, max(graph.height + 0.8, 3.6))
    left, chart = figure.subplots(1, 2, width_ratios=(width, 2.6))
    _, below = graph.draw(left, 0, 0.3)
    top = max(np.abs([*gates.values(), *ends.values(), *table.effect]).max(), 1e-12)
    colours: dict[str, Any] = {"cmap": _PALETTE, "norm": Normalize(-top, top)}
    graph.lines.set(array=[gates[edge] for edge in edges], **colours)
    graph.rings.set(array=[gates[qubit,] for qubit in qubits], **colours)
    graph.discs.set(array=[ends[qubit,] for qubit in qubits], **colours)
    graph.thicken(np.abs([gates[edge] for edge in edges]) / top)
    graph.number_qubits()
    label = "Effect of gates (edge, ring),\nand of readout and preparation (disc)"
    strip = left.inset_axes((0.1, 0, 0.8, 0.5 * below))
    bar = figure.colorbar(graph.lines, cax=strip, label=label, orientation="horizontal")
    bar.ax.locator_params(nbins=5)
    _draw_chart(chart, table.head(_BARS), graph)
    return figure


def _draw_chart(chart: Axes, largest: Any, graph: DeviceGraph) -> None:
    names = [
        f"{graph.tag(row.qubits)}:  {_name(row)}" if k < _TAGS and _has_place(row) else _name(row)
        for k, row in enumerate(largest.itertuples())
    ]
    fills = graph.lines.to_rgba(largest.effect.to_numpy())
    chart.barh(range(len(names)), largest.effect, color=fills, edgecolor=GUIDE, linewidth=0.5)
    chart.axvline(0, color=GUIDE, linewidth=0.8)
    chart.set_yticks(range(len(names)), names, **PLAIN)
    chart.set(xlabel="Effect on the expectation value", title="Largest sources")
    chart.set_ylim(max(len(names), _TAGS) - 0.4, -0.6)
    chart.locator_params("x", nbins=4)


def _has_place(row: Any) -> bool:
    return len(row.qubits) <= 2 and not row.gates


def _name(row: Any) -> str:
    return f"layer of {describe(*row.gates[0])}" if row.gates else describe(row.source, row.qubits)
