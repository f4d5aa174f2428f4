"""The plot of how an expectation value converged."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from qiskit.primitives import PubResult

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError

# Each method's name, that of its effort, a colour of Okabe and Ito's palette, and a marker.
_STYLES = {
    "network": ("tensor network", "bond dimension", "#0072B2", "o"),
    "propagate": ("Pauli propagation", "1 / cutoff", "#D55E00", "s"),
    "sample": ("sampling", "paths", "#009E73", "^"),
}


def plot_convergence(
    result: PubResult, index: int | tuple[int, ...] | None = None, *, ax: Axes | None = None
) -> Any:
    """Draw each run's value and error bar against its effort, over a band for the result.

    A run whose error bar is larger than the plot, such as a first plain bound, has an open marker.

    Args:
        result: One pub's result from a :class:`WeylEstimator`, such as ``job.result()[0]``.
        index: Which of its values to draw, as an index of ``result.data.evs``. By default, it is
            the one with the largest error bar.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The figure.

    Raises:
        WeylError: If the result is not from this estimator, or has no such value.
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
    if ax is None:
        ax = plt.subplots(figsize=(6, 3.8), layout="constrained")[1]
    value, std, efforts = evs.flat[place], stds.flat[place], []
    ax.axhspan(value - std, value + std, color="0.85", linewidth=0)
    ax.axhline(value, color="0.3", linewidth=1, label=_label(value, std))
    runs = result.metadata["convergence"][place]
    reach = 1.2 * max(3 * std, *(abs(run["value"] - value) for run in runs), 1e-12)
    for method, (name, effort, colour, marker) in _STYLES.items():
        if own := [(r["effort"], r["value"], r["std"]) for r in runs if r["method"] == method]:
            x, y, errors = np.array(own).T
            x = 1 / x if method == "propagate" else x
            wide = errors > reach
            bars = np.where(wide, np.nan, errors)
            ax.errorbar(x, y, bars, color=colour, marker=marker, capsize=3, label=name)
            ax.plot(x[wide], y[wide], marker, color=colour, markerfacecolor="white", zorder=3)
            efforts.append(effort)
    if runs:
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_ylim(value - reach, value + reach)
    else:
        ax.set_xticks([])
    ax.set(xlabel=", or ".join(efforts) or "found in one run", ylabel="expectation value")
    handles, _ = ax.get_legend_handles_labels()
    if any(run["std"] > reach for run in runs):
        style: dict[str, Any] = {"color": "0.3", "marker": "o", "markerfacecolor": "white"}
        handles.append(Line2D([], [], linestyle="", label="error bar off the scale", **style))
    ax.legend(handles=handles)
    return ax.figure


def _label(value: float, std: float) -> str:
    """Return the result, to the second digit of its error bar."""
    if not std:
        return f"result: {value:.6g} (exact)"
    decimals = max(1 - math.floor(math.log10(std)), 0)
    return f"result: {value:.{decimals}f} ± {std:.{decimals}f}"
