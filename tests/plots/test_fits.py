"""The figures of the analyses show whether a fit is good."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_weyl import LearningPlan, WeylRBExperiment, WeylSamplerBackend
from qiskit_weyl._plotting.fits import FitQuality, draw_qualities
from qiskit_weyl._plotting.style import analysis_figure
from tests.plots.rendering import NAMES, rendered


def device(name="cz"):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), name)
    return WeylSamplerBackend(noise)


def analysed(experiment, spoiled=None):
    """Return the figure, after the results of one length have been replaced by a constant."""
    data = experiment.run(shots=400, seed_simulator=1, analysis=None).block_for_results()
    for result in data.data():
        if spoiled and result["metadata"]["length"] == spoiled:
            result["counts"] = {next(iter(result["counts"])): 400}
    return experiment.analysis.run(data).block_for_results().figure(0).figure


def residuals(ax):
    return np.hstack([line.get_ydata() for line in ax.lines if line.get_marker() in ".os^"])


def twirled(name="cz"):
    gate = CZGate(label=None if name == "cz" else name)
    options = {"lengths": [2, 8, 16, 32], "num_samples": 6, "seed": 1}
    return WeylRBExperiment(gate, (0, 1), backend=device(name), **options)


def test_few_curves_are_drawn_and_the_residuals_of_all():
    figure = analysed(twirled(NAMES[1]))
    curves, panel = figure.axes
    assert 1 < len(curves.containers) <= 3 and len(panel.get_xticklabels()) == 15
    assert len(residuals(panel)) >= 15 * 4 and np.abs(residuals(panel)).max() < 5
    # The first curve's residuals, from what the left panel shows.
    (points, _, (bars,)), curve = curves.containers[0], curves.lines[1]
    gaps = points.get_ydata() - np.interp(points.get_xdata(), *curve.get_data())
    errors = [np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()]
    (drawn,) = (line for line in panel.lines if line.get_marker() == points.get_marker())
    assert drawn.get_ydata() == pytest.approx(gaps / errors)
    assert f"{NAMES[1]}(0, 1)" in rendered(figure)
    assert not plt.get_fignums() and figure._repr_png_().startswith(b"\x89PNG")


def test_a_wide_layer_gets_a_few_rows_and_a_point_for_each_gate():
    layer = QuantumCircuit(8)
    layer.cz(range(0, 8, 2), range(1, 8, 2))
    noise = device().noise_model.to_aer()
    noise.add_quantum_error(depolarizing_error(0.08, 2), "cz", [4, 5])
    options = {"lengths": [2, 8, 16], "num_samples": 4, "seed": 1}
    experiment = WeylRBExperiment(layer, range(8), backend=WeylSamplerBackend(noise), **options)
    experiment.analysis.set_options(details=False)
    *rows, overview = analysed(experiment).axes
    assert len(rows) <= 6 and rows[0].get_title().startswith("cz(4, 5)")
    assert len(residuals(overview)) == 4


def untwirled():
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    return LearningPlan(device(), circuit, 100_000, seed=1, lengths=[4, 8]).experiments[0]


def test_untwirled_residuals_are_in_standard_errors():
    outcomes, panel = analysed(untwirled()).axes
    found = residuals(panel)
    assert len(found) == len(outcomes.lines[1].get_xdata())
    assert np.abs(found).max() < 5 and found.std() > 0.5


@pytest.mark.filterwarnings("ignore::qiskit_weyl.WeylWarning")
def test_a_bad_fit_stands_out():
    assert np.abs(residuals(analysed(untwirled(), spoiled=8).axes[1])).max() > 10


def test_the_gates_that_are_fitted_worst_are_named():
    gates = [FitQuality(f"g{k}", 0.001 * k, 1, True) for k in range(20)]
    gates += [FitQuality(name, 0.0105, 7, False) for name in NAMES]
    ax = analysis_figure(5, 4).add_subplot()
    draw_qualities(ax, gates)
    assert ax.lines[2].get_xydata().tolist() == [[10, 7], [11, 7]]
    text = rendered(ax.figure)
    assert all(name in text for name in NAMES)
