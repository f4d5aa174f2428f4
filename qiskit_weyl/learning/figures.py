"""The figure of an experiment's decays."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from qiskit_weyl.algebra.paulis import pauli_label
from qiskit_weyl.learning.design.blocks import Block
from qiskit_weyl.learning.fitting.findings import Findings
from qiskit_weyl.learning.fitting.observations import subsets
from qiskit_weyl.learning.fitting.paths import block_paulis
from qiskit_weyl.noise.parts import describe

_MAX_PANELS = 4


def plot_decays(found: Findings) -> Figure:
    """Draw one decay for each prepared Pauli, for the noisiest few gates."""
    blocks = found.seen.design.blocks
    worst = np.argsort([-channel.infidelity for channel in found.channels])[:_MAX_PANELS]
    columns = min(len(worst), 2)
    rows = -(-len(worst) // columns)
    # Analyses run in threads, where pyplot's global state is not safe.
    figure = Figure(figsize=(6.4 * columns, 4.2 * rows))
    FigureCanvasSVG(figure)
    figure.subplots_adjust(hspace=0.35, bottom=0.13 / rows)
    for panel, number in enumerate(sorted(worst), start=1):
        axes, block = figure.add_subplot(rows, columns, panel), blocks[number]
        _draw(axes, found, block)
        name = describe(block.name or "idle", found.physical(block.sites))
        axes.set_title(f"{name}: process infidelity {found.channels[number].infidelity:.2e}")
    if len(blocks) > _MAX_PANELS:
        figure.suptitle(f"The {_MAX_PANELS} noisiest of {len(blocks)} gates and idle qubits")
    return figure


def _draw(axes: Axes, found: Findings, block: Block) -> None:
    curves = {
        pauli: (decays.fit, decays.columns[sites])
        for decays in found.decays
        for pauli, sites in zip(
            block_paulis(block, decays.setting), subsets(block.sites), strict=True
        )
    }
    for count, (pauli, (fit, column)) in enumerate(sorted(curves.items())):
        colour, label = f"C{count % 10}", pauli_label(pauli, len(block.sites))
        shown = fit.errors[:, column] < 10
        means, errors = fit.means[shown, column], fit.errors[shown, column]
        marker = "os"[count // 10]
        axes.errorbar(fit.lengths[shown], means, errors, fmt=marker, ms=4, c=colour, label=label)
        rate = fit.rate[column]
        # A negative rate has values only at whole lengths.
        grid = np.append(np.linspace(0, 1, 5), np.geomspace(1, fit.lengths[-1], 80))
        grid = np.unique(grid.round()) if rate < 0 else grid
        axes.plot(grid, fit.amplitude[column] * rate**grid, c=colour, lw=1)
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    axes.set(xlabel="Sequence length m", ylabel="Character-weighted signal", xlim=(-0.2, None))
    if curves:
        axes.legend(title="Prepared Pauli", ncols=3, fontsize="small", loc="best")
