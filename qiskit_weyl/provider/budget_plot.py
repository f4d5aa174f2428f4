"""A picture of an error budget on the device's graph."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.covariance import PREPARATION, READOUT
from qiskit_weyl.noise.parts import describe
from qiskit_weyl.noise.plot import Positions, qubit_positions

_PALETTE, _BARS = "coolwarm", 12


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
        if len(row.qubits) <= 2 and not row.gates:
            sums = ends if row.source in (READOUT, PREPARATION, "measure") else gates
            sums[tuple(sorted(row.qubits))] += row.effect
    pairs = [*coupled, *gates, *(qubits for layer in table.gates for _, qubits in layer)]
    edges = sorted({tuple(sorted(pair)) for pair in pairs if len(pair) == 2})
    qubits = sorted({qubit for place in (*edges, *table.qubits) for qubit in place})
    at = qubit_positions(qubits, edges, positions)
    side = float(np.clip(3 + 0.55 * len(qubits) ** 0.5, 4, 14))
    figure, (graph, chart) = plt.subplots(
        1, 2, figsize=(side + 6, side), width_ratios=(side + 1, 3), layout="constrained"
    )
    top = max(np.abs([*gates.values(), *ends.values(), *table.effect]).max(), 1e-12)
    colours: dict[str, Any] = {"cmap": _PALETTE, "norm": Normalize(-top, top)}
    lines = LineCollection([[at[a], at[b]] for a, b in edges], linewidths=5, zorder=1, **colours)
    lines.set_array([gates[edge] for edge in edges])
    graph.add_collection(lines)
    points = np.array([at[qubit] for qubit in qubits])
    for sums, area in ((gates, 400), (ends, 200)):
        shades = [sums[qubit,] for qubit in qubits]
        graph.scatter(
            *points.T, area, shades, edgecolors="white", clip_on=False, zorder=2, **colours
        )
    for qubit, point in zip(qubits, points, strict=True):
        graph.annotate(str(qubit), point, ha="center", va="center", size=6.5)
    graph.set(aspect="equal", adjustable="datalim", xmargin=0.1, ymargin=0.1)
    graph.set_axis_off()
    label = "Effect of gates (edge, ring), and of readout and preparation (disc)"
    figure.colorbar(lines, ax=graph, label=label, location="bottom", shrink=0.7, aspect=35)
    largest = table.head(_BARS)[::-1]
    fills = lines.to_rgba(largest.effect.to_numpy())
    chart.barh(range(len(largest)), largest.effect, color=fills, edgecolor="0.4", linewidth=0.5)
    chart.set_yticks(range(len(largest)), [_name(row) for row in largest.itertuples()])
    chart.set(xlabel="Effect", title="Largest sources")
    chart.locator_params("x", nbins=4)
    return figure


def _name(row: Any) -> str:
    return f"layer of {describe(*row.gates[0])}" if row.gates else describe(row.source, row.qubits)
