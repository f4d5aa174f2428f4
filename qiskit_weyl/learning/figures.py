"""The figure of an experiment's decays."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qiskit_weyl._plotting.fits import FitQuality, draw_qualities
from qiskit_weyl._plotting.style import (
    GUIDE,
    PLAIN,
    SERIES,
    analysis_figure,
    residual_band,
)
from qiskit_weyl.algebra.paulis import pauli_label
from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit
from qiskit_weyl.learning.fitting.pauli_decays import SettingDecays
from qiskit_weyl.noise.parts import describe

_MAX_ROWS = 3


class _DrawnDecay(NamedTuple):
    """The signal of one prepared Pauli in one setting, and its fit A μ^m."""

    pauli: str
    lengths: NDArray
    means: NDArray
    errors: NDArray
    amplitude: float
    rate: float

    @property
    def residuals(self) -> NDArray:
        return (self.means - self.amplitude * self.rate**self.lengths) / self.errors


def plot_decays(fit: ExperimentFit) -> Figure:
    """Draw a row for each gate, with three of its decays and the residuals of all.

    Of a wide layer, the rows show the noisiest gate, the one that is fitted worst and the median
    one, and a last panel shows the misfit of every gate.
    """
    decays = [_decays_of(fit.decays, block) for block in fit.design.blocks]
    gates = [
        FitQuality(
            describe(block.name or "idle", fit.physical(block.sites)),
            channel.infidelity,
            _misfit(own),
            gate.all_good,
        )
        for block, channel, gate, own in zip(
            fit.design.blocks, fit.channels, fit.gates, decays, strict=True
        )
    ]
    shown = sorted(range(len(gates)), key=lambda k: -gates[k].infidelity)
    if len(gates) > _MAX_ROWS:
        noisiest, median = shown[0], shown[len(shown) // 2]
        worst = max(shown, key=lambda k: gates[k].badness)
        shown = list(dict.fromkeys([noisiest, worst, median]))
    wide = len(gates) > len(shown)
    figure = analysis_figure(11, 0.7 + 2.9 * (len(shown) + wide))
    grid = figure.add_gridspec(len(shown) + wide, 2, width_ratios=(2, 3))
    for row, number in enumerate(shown):
        left, right, gate = *(figure.add_subplot(grid[row, k]) for k in (0, 1)), gates[number]
        left.set_title(gate.heading, **PLAIN)
        if decays[number]:
            right.set_title(gate.verdict)
            chosen = _choose(decays[number])
            _draw_curves(left, decays[number], chosen)
            _draw_residuals(right, decays[number], chosen)
        else:
            left.text(0.5, 0.5, "No decay has data at two lengths.", ha="center")
            left.set_axis_off()
            right.set_axis_off()
    if wide:
        draw_qualities(figure.add_subplot(grid[-1, :]), gates)
        count = f"{len(gates)} gates and idle qubits"
        figure.suptitle(f"The noisiest, the worst fitted and the median of {count}")
    return figure


def _decays_of(settings: list[SettingDecays], block: GateBlock) -> list[_DrawnDecay]:
    decays = []
    for setting in settings:
        fit = setting.fit
        for pauli, column in setting.columns_of(block).items():
            if (counted := fit.sampling.counts[:, column] > 0).any():
                points = (
                    fit.lengths[counted],
                    fit.means[counted, column],
                    fit.errors[counted, column],
                )
                curve = fit.amplitude[column], fit.rate.values[column]
                decays.append(_DrawnDecay(pauli_label(pauli, len(block.sites)), *points, *curve))
    return sorted(decays, key=lambda decay: decay.pauli)


def _misfit(decays: list[_DrawnDecay]) -> float:
    """Return χ² per degree of freedom. Each decay has two fitted numbers."""
    freedom = sum(len(decay.lengths) - 2 for decay in decays)
    return sum(decay.residuals @ decay.residuals for decay in decays) / max(freedom, 1)


def _choose(decays: list[_DrawnDecay]) -> dict[int, str]:
    """Return the few decays whose curves are drawn, each with the reason."""
    rates = [abs(decay.rate) for decay in decays]
    picks = np.argmax(rates), np.argmin(rates), np.argmax([_misfit([each]) for each in decays])
    chosen: dict[int, str] = {}
    for pick, reason in zip(map(int, picks), ("slowest", "fastest", "worst fit"), strict=True):
        chosen[pick] = f"{chosen[pick]}, {reason}" if pick in chosen else reason
    return chosen


def _draw_curves(ax: Axes, decays: list[_DrawnDecay], chosen: dict[int, str]) -> None:
    for (number, reason), (colour, marker) in zip(chosen.items(), SERIES, strict=False):
        pauli, lengths, means, errors, amplitude, rate = decays[number]
        label = f"{pauli} ({reason})"
        ax.errorbar(lengths, means, errors, fmt=marker, ms=5, c=colour, mfc="none", label=label)
        grid = np.union1d(lengths, np.geomspace(lengths[0] or 0.1, lengths[-1], 120))
        # A negative rate has values only at whole lengths.
        grid = np.unique(grid.round()) if rate < 0 else grid
        ax.plot(grid, amplitude * rate**grid, color=colour, linewidth=1)
    ax.set_xscale("symlog", linthresh=1, linscale=0.4, subs=range(2, 10))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlim(0.8 * lengths[0] or -0.2, 1.25 * lengths[-1])
    ax.set(xlabel="Sequence length m", ylabel="Mean signal")
    ax.legend(title="Prepared Pauli", fontsize="small", title_fontsize="small", frameon=False)


def _draw_residuals(ax: Axes, decays: list[_DrawnDecay], chosen: dict[int, str]) -> None:
    """Give each Pauli a column, in which the lengths grow from left to right."""
    residual_band(ax, max(np.abs(decay.residuals).max() for decay in decays))
    paulis = list(dict.fromkeys(decay.pauli for decay in decays))
    lengths = np.unique(np.concatenate([decay.lengths for decay in decays]))
    styles = dict(zip(chosen, SERIES, strict=False))
    for number, decay in enumerate(decays):
        within = (np.searchsorted(lengths, decay.lengths) + 0.5) / len(lengths) - 0.5
        colour, marker = styles.get(number, (GUIDE, "."))
        x, layer = paulis.index(decay.pauli) + 0.8 * within, 2 + (number in styles)
        ax.plot(x, decay.residuals, marker, color=colour, markersize=4, zorder=layer)
    ax.set_xticks(range(len(paulis)), paulis)
    ax.set_xticks(np.arange(len(paulis) - 1) + 0.5, minor=True)
    ax.tick_params("x", which="both", length=0)
    ax.grid(axis="x", which="minor", color="0.75", linewidth=0.5)
    ax.set(xlabel="All decays, by prepared Pauli (in each column, m grows to the right)")
    ax.set_xlim(-0.5, len(paulis) - 0.5)
    ax.legend(loc="upper right", fontsize="small", frameon=False)
