"""The plot of how a value converged."""

import numpy as np
from matplotlib.figure import Figure
from qiskit.primitives import DataBin, PubResult

from qiskit_weyl import plot_convergence


def test_the_closest_runs_are_magnified():
    runs = [
        {"method": "network", "effort": bond, "value": 0.5 + error, "std": error}
        for bond, error in [(2, 0.2), (4, 0.05), (8, 0.002), (16, 0.0002)]
    ]
    data = DataBin(evs=np.array([0.5002]), stds=np.array([0.0002]), shape=(1,))
    ax = Figure().add_subplot()
    assert plot_convergence(PubResult(data, {"convergence": [runs]}), ax=ax) is ax.figure
    (inset,) = ax.child_axes
    bottom, top = ax.get_ylim()
    assert min(ax.containers[0][0].get_ydata()) > bottom + 0.44 * (top - bottom)
    assert list(ax.containers[0][0].get_xdata()) == [2, 4, 8, 16]
    assert list(inset.containers[0][0].get_xdata()) == [8, 16]
    assert np.ptp(inset.get_ylim()) < 0.01 and ax.get_xlabel() == "Effort: bond dimension"
