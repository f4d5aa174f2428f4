"""The figure of an untwirled experiment's fit."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qiskit_weyl._plotting.fits import FitQuality, draw_qualities
from qiskit_weyl._plotting.style import BLUE, GUIDE, PLAIN, analysis_figure, residual_band
from qiskit_weyl.learning.untwirled.fit import GateSetFit
from qiskit_weyl.learning.untwirled.model import LearnedGateSet
from qiskit_weyl.noise.parts import describe


def plot_fit(fit: GateSetFit, learned: LearnedGateSet) -> Figure:
    """Draw the outcomes against the fit, their residuals by length, and each gate's misfit.

    Each sequence is predicted on its own, so there is no mean decay to draw.
    """
    parts = defaultdict(list)
    for cluster, equations in zip(fit.clusters, fit.equations, strict=True):
        for block, own in zip(cluster.blocks, equations, strict=False):
            for data, compared in zip(block.lengths, own.compared, strict=True):
                shots = data.counts.sum(axis=1).repeat(data.counts.shape[1])
                residuals = _residuals(compared[0], compared[1], shots)
                parts[data.length].append(np.vstack([compared, residuals]))
    outcomes = {length: np.hstack(parts[length]) for length in sorted(parts)}
    gates = [
        FitQuality(describe(*key), channel.infidelity, learned.misfits[key], key not in learned.bad)
        for key, channel in learned.channels.items()
    ]
    widths = (3.8, 5.6, 4.4)[: 3 if len(gates) > 1 else 2]
    figure = analysis_figure(sum(widths), 4)
    panels = figure.subplots(1, len(widths), width_ratios=widths)
    fitted, measured, _ = np.hstack(list(outcomes.values()))
    # The more points there are, the fainter each is, so that their density shows.
    dots = {"color": BLUE, "ms": 4, "mew": 0, "alpha": np.clip(25 / len(fitted) ** 0.5, 0.05, 0.8)}
    panels[0].axline((0, 0), slope=1, color=GUIDE, linewidth=0.8, zorder=3)
    panels[0].plot(fitted, measured, ".", rasterized=True, **dots)
    panels[0].set(xlabel="Fitted probability of an outcome", ylabel="Measured frequency")
    _draw_residuals(panels[1], {length: own[2] for length, own in outcomes.items()}, dots)
    if len(gates) > 1:
        draw_qualities(panels[2], gates)
    else:
        for gate in gates:
            figure.suptitle(f"{gate.heading}. {gate.verdict}", **PLAIN)
    return figure


def _residuals(fitted: NDArray, measured: NDArray, shots: NDArray) -> NDArray:
    """Return the differences in binomial standard errors, each of which is at least one shot."""
    return (measured - fitted) * shots / np.sqrt(np.maximum(shots * fitted * (1 - fitted), 1))


def _draw_residuals(ax: Axes, residuals: dict[int, NDArray], dots: dict) -> None:
    residual_band(ax, max(np.abs(own).max() for own in residuals.values()))
    x = [place + np.linspace(-0.3, 0.3, len(own)) for place, own in enumerate(residuals.values())]
    ax.plot(np.hstack(x), np.hstack(list(residuals.values())), ".", rasterized=True, **dots)
    low, middle, high = np.transpose(
        [np.percentile(r, (2.5, 50, 97.5)) for r in residuals.values()]
    )
    bars, label = (middle - low, high - middle), "median and central 95%"
    ax.errorbar(range(len(x)), middle, bars, fmt="_", color="black", capsize=5, label=label)
    ax.set_xticks(range(len(x)), [str(length) for length in residuals])
    ax.set_xlabel("Sequence length")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", frameon=False)
