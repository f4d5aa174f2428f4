"""The plot of predicted against measured values."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from qiskit_weyl.validation.report import ValidationReport
from tests.plots.rendering import rendered

REPORT = ValidationReport(
    observables=((0, (3,)), (0, (4,)), (1, (3, 4))),
    predicted=np.array([0.5, -0.2, 0.8]),
    measured=np.array([0.501, -0.203, 0.7]),
    stds=np.array([0.001, 0.002, 0.003]),
    tolerance=0.01,
    model_stds=np.array([0.002, 0.003, 0.004]),
)


def test_each_value_has_both_error_bars():
    ax = Figure().add_subplot()
    assert REPORT.plot(ax) is ax.figure
    singles, pairs = ax.containers[:2]
    assert singles[0].get_xydata().tolist() == [[0.501, 0.5], [-0.203, -0.2]]
    across, upwards = (bars.get_segments()[0] for bars in pairs[2])
    assert across == pytest.approx(np.array([[0.697, 0.8], [0.703, 0.8]]))
    assert upwards == pytest.approx(np.array([[0.7, 0.796], [0.7, 0.804]]))
    assert singles[0].get_marker() != pairs[0].get_marker()
    text = rendered(ax.figure)
    for part in ("does not hold", "Z3 Z4 in circuit 1, z = 20.0", "Measured", "Predicted"):
        assert part in text


@pytest.mark.parametrize(("std", "verdict"), [(0.001, "holds"), (0.1, "needs more shots")])
def test_the_title_gives_the_verdict(std, verdict):
    report = replace(REPORT, measured=REPORT.predicted, stds=np.full(3, std), model_stds=None)
    (ax,) = report.plot().axes
    assert verdict in ax.get_title() and not ax.containers[0].has_yerr
