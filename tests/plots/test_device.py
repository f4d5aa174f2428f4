"""The pictures of a model and of an error budget on the device's graph."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.transpiler import CouplingMap
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeSherbrooke

from qiskit_weyl import WeylError, WeylNoiseModel, error_budget
from qiskit_weyl._plotting.layout import qubit_positions
from tests.plots.rendering import NAMES, rendered


def chain(errors, name="cz"):
    noise = NoiseModel()
    for qubit, p in enumerate(errors):
        noise.add_quantum_error(pauli_error([("XI", p), ("II", 1 - p)]), name, [qubit, qubit + 1])
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.06, 0.94]]), [1])
    return WeylNoiseModel.from_aer(noise)


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_worst_gates_are_named_and_dead_ones_leave_the_scale_alone():
    errors = [0.002, 0.9, 0.004, 0.3, 0.003, 0.005]
    (ax,) = chain(errors).plot().axes
    assert key(ax)[:2] == ["A:  cz(3, 4)  30%", "B:  cz(5, 6)  0.5%"]
    assert key(ax)[5:] == ["F:  readout(1)  4%", "dead: infidelity over 50%"]
    edges = ax.collections[0]
    assert edges.get_array().filled(0.9).tolist() == pytest.approx(errors)
    assert (edges.norm.vmin, edges.norm.vmax) == pytest.approx((0.002, 0.04))
    assert list(np.argsort(edges.get_linewidth()))[2:] == [4, 2, 5, 3]
    ax.figure.draw_without_rendering()
    assert len(np.unique(edges.get_edgecolor(), axis=0)) == len(errors)
    (cross,) = (line for line in ax.lines if line.get_marker() == "X")
    assert cross.get_xydata().tolist() == [[1.5, 0]]
    (tag,) = (text for text in ax.texts if text.get_text() == "A")
    assert tag.get_position()[0] == pytest.approx(3.5)


def test_of_many_equal_gates_none_is_called_the_worst():
    (ax,) = chain([0.01] * 7 + [0.02]).plot().axes
    assert key(ax) == ["A:  cz(7, 8)  2%", "B:  readout(1)  4%"]


def test_a_model_stays_inside_the_users_axes_and_leaves_pyplot_alone():
    figure = Figure(figsize=(14, 4))
    ax = figure.subfigures(1, 2)[1].add_subplot()
    assert chain([0.01, 0.02]).plot(ax=ax) is figure
    assert not plt.get_fignums()
    figure.draw_without_rendering()
    for part in (*ax.child_axes, ax.get_legend()):
        assert all(ax.bbox.padded(2).contains(*xy) for xy in part.get_tightbbox().corners())
    with pytest.raises(WeylError, match="ax must be"):
        chain([0.01]).plot(ax=figure)


def test_without_axes_pyplot_can_show_the_figure():
    assert chain([0.01]).plot(positions=[(0, 0), (3, 4)]) is plt.gcf()
    assert plt.gca().collections[0].get_segments()[0].tolist() == [[0, 0], [3, 4]]


def test_a_single_qubit_and_a_noiseless_graph_are_drawn():
    assert key(chain([]).plot().axes[0]) == ["A:  readout(1)  4%"]
    assert rendered(WeylNoiseModel().plot([(0, 1)])).split() == ["0", "1"]


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_plain_text(name):
    model, circuit = chain([0.01], name), QuantumCircuit(2)
    circuit.append(CZGate(label=name), [0, 1])
    assert f"{name}(0, 1)" in rendered(model.plot())
    assert f"{name}(0, 1)" in rendered(error_budget(circuit, "ZZ", model).plot())


def distances(coupling_map):
    edges = sorted({tuple(sorted(edge)) for edge in coupling_map})
    at = qubit_positions(list(range(coupling_map.size())), edges, None)
    points = np.array([at[qubit] for qubit in sorted(at)])
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    return apart[*np.transpose(edges)], apart[np.triu_indices(len(points), 1)]


@pytest.mark.parametrize("device", [FakeFez, FakeSherbrooke])
def test_a_heavy_hex_device_lies_on_a_grid(device):
    coupled, all_pairs = distances(CouplingMap(device().configuration().coupling_map))
    assert set(coupled) == {1} and all_pairs.min() == 1


@pytest.mark.parametrize(
    "graph", [CouplingMap.from_line(60), CouplingMap.from_ring(9), CouplingMap.from_heavy_hex(5)]
)
def test_other_graphs_are_unfolded(graph):
    coupled, all_pairs = distances(graph)
    assert coupled.max() < 2 * all_pairs.min()
