"""The plot of how an expectation value converged."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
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
    label = f"result: {value:.6g} " + (f"± {std:.2g}" if std else "(exact)")
    ax.axhline(value, color="0.3", linewidth=1, label=label)
    runs = result.metadata["convergence"][place]
    for method, (name, effort, colour, marker) in _STYLES.items():
        if own := [(r["effort"], r["value"], r["std"]) for r in runs if r["method"] == method]:
            x, y, errors = np.array(own).T
            x = 1 / x if method == "propagate" else x
            ax.errorbar(x, y, errors, color=colour, marker=marker, capsize=3, label=name)
            efforts.append(effort)
    if runs:
        # The first error bars are only bounds, and would dwarf the rest.
        reach = 1.2 * max(3 * std, *(abs(run["value"] - value) for run in runs), 1e-12)
        ax.set(xscale="log", ylim=(value - reach, value + reach))
    else:
        ax.set_xticks([])
    ax.set(xlabel=", or ".join(efforts) or "found in one run", ylabel="expectation value")
    ax.legend()
    return ax.figure
