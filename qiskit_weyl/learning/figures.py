"""The figure of an experiment's decays."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from qiskit_weyl.algebra.paulis import pauli_label
from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit
from qiskit_weyl.learning.fitting.pauli_decays import SettingDecays
from qiskit_weyl.noise.parts import describe

_MAX_PANELS = 4


def plot_decays(fit: ExperimentFit) -> Figure:
    """Draw one decay for each prepared Pauli, for the noisiest few gates."""
    blocks = fit.design.blocks
    worst = np.argsort([-channel.infidelity for channel in fit.channels])[:_MAX_PANELS]
    columns = min(len(worst), 2)
    rows = -(-len(worst) // columns)
    # Analyses run in threads, where pyplot's global state is not safe.
    figure = Figure(figsize=(6.4 * columns, 4.2 * rows))
    FigureCanvasSVG(figure)
    figure.subplots_adjust(hspace=0.35, bottom=0.13 / rows)
    for panel, number in enumerate(sorted(worst), start=1):
        axes, block = figure.add_subplot(rows, columns, panel), blocks[number]
        _draw(axes, fit.decays, block)
        name = describe(block.name or "idle", fit.physical(block.sites))
        axes.set_title(f"{name}: process infidelity {fit.channels[number].infidelity:.2e}")
    if len(blocks) > _MAX_PANELS:
        figure.suptitle(f"The {_MAX_PANELS} noisiest of {len(blocks)} gates and idle qubits")
    return figure


def _draw(axes: Axes, decays: list[SettingDecays], block: GateBlock) -> None:
    curves = {
        pauli: (setting.fit, column)
        for setting in decays
        for pauli, column in setting.columns_of(block).items()
    }
    for count, (pauli, (fit, column)) in enumerate(sorted(curves.items())):
        colour, label = f"C{count % 10}", pauli_label(pauli, len(block.sites))
        # A length without data has a huge error.
        shown = fit.errors[:, column] < 10
        means, errors = fit.means[shown, column], fit.errors[shown, column]
        marker = "os"[count // 10]
        axes.errorbar(fit.lengths[shown], means, errors, fmt=marker, ms=4, c=colour, label=label)
        rate = fit.rate.values[column]
        # A negative rate has values only at whole lengths.
        grid = np.append(np.linspace(0, 1, 5), np.geomspace(1, fit.lengths[-1], 80))
        grid = np.unique(grid.round()) if rate < 0 else grid
        axes.plot(grid, fit.amplitude[column] * rate**grid, c=colour, lw=1)
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    axes.set(xlabel="Sequence length m", ylabel="Character-weighted signal", xlim=(-0.2, None))
    if curves:
        axes.legend(title="Prepared Pauli", ncols=3, fontsize="small", loc="best")
