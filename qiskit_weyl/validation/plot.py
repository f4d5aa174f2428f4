"""The plot of a model's predictions against the device's results."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qiskit_weyl._plotting.style import BAND, GUIDE, SERIES, axes_or_new, figure_of


def plot_validation(report: Any, verdict: str, ax: Axes | None) -> Figure:
    """Draw a ``ValidationReport``, with its verdict on the model as the title."""
    ax = axes_or_new(ax, 5.6, 5.7)
    x, y, tolerance = report.measured, report.predicted, report.tolerance
    own = np.zeros_like(y) if report.model_stds is None else report.model_stds
    low, high = np.min([x - report.stds, y - own]), np.max([x + report.stds, y + own])
    ends = np.array([low, high]) + np.array([-1, 1]) * max(0.06 * (high - low), 3 * tolerance)
    label = f"tolerance ±{tolerance:g}"
    ax.fill_between(ends, ends - tolerance, ends + tolerance, color=BAND, lw=0, label=label)
    ax.plot(ends, ends, color=GUIDE, linewidth=0.8)
    weights = np.array([len(qubits) for _, qubits in report.observables])
    style: dict[str, Any] = {"ms": 5 if len(x) < 200 else 2.5, "elinewidth": 0.8, "mew": 0.8}
    for weight, (colour, marker) in enumerate(SERIES[:2], start=1):
        if (at := weights == weight).any():
            bars = None if report.model_stds is None else own[at], report.stds[at]
            name = f"⟨{'Z' * weight}⟩"
            ax.errorbar(x[at], y[at], *bars, marker, c=colour, mfc="none", label=name, **style)
    scores = report.z_scores
    worst = np.abs(scores).argmax()
    circuit, qubits = report.observables[worst]
    name = " ".join(f"Z{qubit}" for qubit in qubits)
    label = f"worst: {name} in circuit {circuit}, z = {scores[worst]:.1f}"
    ax.plot(x[worst], y[worst], "o", color="black", mfc="none", markersize=12, label=label)
    ax.set_title(f"The model {verdict}\nRMS difference {report.rms:.2g} over {len(x)} values")
    ax.set(xlabel="Measured expectation value", ylabel="Predicted expectation value")
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    ax.legend(loc="lower right", fontsize="small", frameon=False)
    _draw_scores(ax.inset_axes((0.04, 0.74, 0.36, 0.22), zorder=1), scores)
    return figure_of(ax)


def _draw_scores(inset: Axes, scores: NDArray) -> None:
    """Draw the differences, which on the scale of the values are mostly too small to see."""
    reach = max(4, 1.05 * np.abs(scores).max())
    bins = 2 * int(np.clip(len(scores) ** 0.5, 4, 15)) + 1
    inset.hist(scores, bins, range=(-reach, reach), density=True, color="0.7")
    z = np.linspace(-4, 4, 81)
    inset.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1)
    inset.set(yticks=[], facecolor="none")
    inset.set_xlabel(
        "z = difference / standard error\n(curve: normal distribution)", size="x-small"
    )
    inset.tick_params(labelsize="x-small")
    inset.spines[["left", "top", "right"]].set_visible(False)
