"""The plot of how an expectation value converged."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from qiskit.primitives import PubResult

from qiskit_weyl import _checks
from qiskit_weyl._plotting.style import BAND, GUIDE, SERIES, axes_or_new, figure_of
from qiskit_weyl.exceptions import WeylError

# Each method's name, that of its effort, its colour and its marker.
_STYLES = {
    "network": ("tensor network", "bond dimension", *SERIES[0]),
    "propagate": ("Pauli propagation", "1 / cutoff", *SERIES[1]),
    "sample": ("sampling", "paths", *SERIES[2]),
}
# Runs this many times closer to the result than the plot is high are also drawn in an inset.
_ZOOM = 20


def plot_convergence(
    result: PubResult, index: int | tuple[int, ...] | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw each run's value and error bar against its effort, over a band for the result.

    A run whose error bar is larger than the plot, such as a first plain bound, has an open marker.
    Runs that are too close to the result to tell apart are magnified in an inset.

    Args:
        result: One pub's result from a :class:`WeylEstimator`, such as ``job.result()[0]``.
        index: Which of its values to draw, as an index of ``result.data.evs``. By default, it is
            the one with the largest error bar.
        ax: The Matplotlib axes to draw on. By default, pyplot makes a figure.

    Returns:
        The Matplotlib figure.

    Raises:
        WeylError: If the result is not from this estimator or has no such value, or ``ax`` is not
            one set of axes.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import WeylEstimator, plot_convergence
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.ry(0.7, [0, 1])
        >>> result = WeylEstimator().run([(circuit, "ZZ")]).result()[0]
        >>> plot_convergence(result).axes[0].get_ylabel()
        'Expectation value'
    """
    _checks.instance("result", result, PubResult, "Pass job.result()[0].")
    if "convergence" not in result.metadata:
        raise WeylError("The result has no record of convergence. It must be a WeylEstimator's.")
    evs, stds = result.data.evs, result.data.stds
    try:
        places = np.arange(evs.size).reshape(evs.shape)
        place = int(np.argmax(stds) if index is None else places[index].item())
    except (IndexError, ValueError) as error:
        raise WeylError(f"index={index!r} is not one value of the shape {evs.shape}.") from error
    ax = axes_or_new(ax, 6, 3.8)
    value, std, runs = evs.flat[place], stds.flat[place], result.metadata["convergence"][place]
    reach = _reach(runs, value, std)
    _draw(ax, runs, value, std)
    methods = {run["method"] for run in runs}
    efforts = ", or ".join(style[1] for method, style in _STYLES.items() if method in methods)
    ax.set(xlabel=f"Effort: {efforts}" if runs else "Found in one run", ylabel="Expectation value")
    handles, _ = ax.get_legend_handles_labels()
    if any(run["std"] > reach for run in runs):
        style: dict[str, Any] = {"color": GUIDE, "marker": "o", "markerfacecolor": "white"}
        handles.append(Line2D([], [], linestyle="", label="error bar off the scale", **style))
    close = [run for run in runs if max(abs(run["value"] - value), run["std"]) < reach / _ZOOM]
    if len(close) > 1 and _ZOOM * std < reach:
        # The lowest 45% of the axes are kept free of values, for the inset and its title.
        lowest, top = min(run["value"] for run in runs), value + reach
        ax.set_ylim(min(value - reach, (lowest - 0.45 * top) / 0.55), top)
        inset = ax.inset_axes((0.58, 0.08, 0.39, 0.3))
        _draw(inset, close, value, std)
        inset.tick_params(labelsize="x-small")
        inset.ticklabel_format(axis="y", useOffset=False)
        inset.set_title("The closest runs, magnified", size="x-small", pad=2)
    ax.legend(handles=handles, loc="lower left" if ax.child_axes else "best", fontsize="small")
    return figure_of(ax)


def _reach(runs: list[dict[str, Any]], value: float, std: float) -> float:
    """Return half the height of a plot that holds all the runs' values."""
    return 1.2 * max(3 * std, *(abs(run["value"] - value) for run in runs), 1e-12)


def _draw(ax: Axes, runs: list[dict[str, Any]], value: float, std: float) -> None:
    ax.axhspan(value - std, value + std, color=BAND, linewidth=0)
    ax.axhline(value, color=GUIDE, linewidth=1, label=_label(value, std))
    reach = _reach(runs, value, std)
    for method, (name, _, colour, marker) in _STYLES.items():
        if own := [(r["effort"], r["value"], r["std"]) for r in runs if r["method"] == method]:
            x, y, errors = np.array(own).T
            x = 1 / x if method == "propagate" else x
            wide = errors > reach
            bars = np.where(wide, np.nan, errors)
            ax.errorbar(x, y, bars, color=colour, marker=marker, capsize=3, label=name)
            ax.plot(x[wide], y[wide], marker, color=colour, markerfacecolor="white", zorder=3)
    if runs:
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_ylim(value - reach, value + reach)
    else:
        ax.set_xticks([])


def _label(value: float, std: float) -> str:
    """Return the result, to the second digit of its error bar."""
    if not std:
        return f"result: {value:.6g} (exact)"
    decimals = max(1 - math.floor(math.log10(std)), 0)
    return f"result: {value:.{decimals}f} ± {std:.{decimals}f}"
