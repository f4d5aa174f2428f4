"""Boxes as layers, and preparation error."""

from math import exp

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from qiskit_weyl import LearningPlan, WeylNoiseModel, WeylSamplerBackend, WeylWarning
from qiskit_weyl.circuits.lowering import lower
from qiskit_weyl.circuits.reading import read_circuit
from qiskit_weyl.learning.used_gates import UsedGates
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts
from tests.oracles import assert_follows, estimate

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")
DECAY = exp(-0.4)


def layer_model(label, *pairs):
    noise = PauliLindbladMap.from_list([(label, 0.2)])
    return WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", pair) for pair in pairs])


def assert_counts(circuit, model, probabilities):
    job = WeylSamplerBackend(model).run(circuit, shots=20_000, seed_simulator=1)
    assert_follows(job.result().get_counts().int_outcomes(), probabilities)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("measure_inside", [False, True])
def test_a_layers_noise_acts_at_the_end_of_its_box_but_before_measurements(order, measure_inside):
    circuit, model = QuantumCircuit(3, 1), layer_model("XII", (0, 1))
    steps = [(lambda: circuit.cz(0, 1),), (lambda: circuit.h(2),)]
    steps[1] += (lambda: circuit.measure(2, 0),) * measure_inside
    circuit.h(2)
    with circuit.box():
        for step in sum(steps[::order], ()):
            step()
    if not measure_inside:
        circuit.measure(2, 0)
    assert estimate(circuit, "ZII", model).data.evs == pytest.approx(DECAY)
    assert_counts(circuit, model, [(1 + DECAY) / 2, (1 - DECAY) / 2])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("side", "value"), [("left", DECAY), ("right", 1)])
def test_a_right_dressing_follows_the_layers_noise(order, side, value):
    samplomatic = pytest.importorskip("samplomatic")
    circuit = QuantumCircuit(3)
    circuit.h(2)
    with circuit.box([samplomatic.Twirl(dressing=side)]):
        for step in [lambda: circuit.cz(0, 1), lambda: circuit.h(2)][::order]:
            step()
    assert estimate(circuit, "ZII", layer_model("XII", (0, 1))).data.evs == pytest.approx(value)


def test_a_box_of_several_layers_has_noise_after_each():
    circuit = QuantumCircuit(2)
    with circuit.box():
        circuit.cz(0, 1)
        circuit.h(0)
        circuit.cz(0, 1)
    assert estimate(circuit, "IX", layer_model("IX", (0, 1))).data.evs == pytest.approx(DECAY)


def test_no_layer_reaches_across_the_edge_of_a_box():
    model = layer_model("XIIII", (0, 1), (2, 3))
    together, apart = QuantumCircuit(5), QuantumCircuit(5)
    with together.box():
        together.cz([0, 2], [1, 3])
    with apart.box():
        apart.cz(0, 1)
    apart.cz(2, 3)
    assert estimate(together, "ZIIII", model).data.evs == pytest.approx(DECAY)
    with pytest.warns(WeylWarning, match="outside any whole layer"):
        assert estimate(apart, "ZIIII", model).data.evs == pytest.approx(1)


def test_each_box_takes_its_own_layer_and_not_a_larger_one():
    model = layer_model("IIIX", (0, 1)).merge(layer_model("IXII", (2, 3)))
    model = layer_model("IIXI", (0, 1), (2, 3)).merge(model)
    circuit = QuantumCircuit(4)
    for pair in (0, 1), (2, 3):
        with circuit.box():
            circuit.cz(*pair)
    found = estimate(circuit, ["IIIZ", "IIZI", "IZII"], model).data.evs
    assert found == pytest.approx([DECAY, 1, DECAY])


@pytest.mark.parametrize("as_run", [False, True])
def test_the_boxes_of_a_circuit_are_its_layers_for_learning(as_run):
    circuit = QuantumCircuit(6)
    for pairs in [[(0, 1)], [(2, 3), (4, 5)], [(0, 1)]]:
        with circuit.box():
            circuit.cz(*zip(*pairs, strict=True))
    circuit.cz(1, 2)
    layers = UsedGates(circuit, WeylSamplerBackend()).layers(as_run=as_run)
    assert layers == [[("cz", (0, 1))], [("cz", (2, 3)), ("cz", (4, 5))], [("cz", (1, 2))]]


@pytest.mark.parametrize("locality", ["gates", [(0, 1), (1, 2)]])
def test_a_plan_takes_a_circuit_that_samplomatic_boxed(locality):
    transpiler = pytest.importorskip("samplomatic.transpiler")
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    circuit.cz([0, 1], [1, 2])
    circuit.measure_all()
    manager = transpiler.generate_boxing_pass_manager(
        inject_noise_targets="all", measure_annotations="all"
    )
    plans = (
        LearningPlan(WeylSamplerBackend(), each, 200_000, locality=locality, seed=1)
        for each in (manager.run(circuit), circuit)
    )
    assert len({plan.num_circuits for plan in plans}) == 1


def test_preparation_error_acts_once_at_the_start():
    model = model_from_parts(NoiseParts(preparation={0: 0.1, 1: 0.2, 7: 0.3}))
    circuit = QuantumCircuit(2, 2)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)), circuit.box():
        circuit.x(1)
    circuit.measure(1, 1)
    assert estimate(circuit, ["IZ", "ZI"], model).data.evs == pytest.approx([0.8, 0.8 * 0.6])
    assert_counts(circuit, model, np.array([0.9 * 0.8, 0.1 * 0.2, 0.9 * 0.2, 0.1 * 0.8]))


def test_every_channel_of_the_model_names_its_source():
    layer = layer_model("XII", (0, 1))
    model = layer.merge(model_from_parts(NoiseParts(preparation={1: 0.1})))
    circuit = QuantumCircuit(3)
    circuit.cz(0, 1)
    lowered = lower(read_circuit(circuit, model).instructions, 3, model)
    first, gate, last = (each.noise for each in lowered.instructions)
    assert (first.name, first.sites, gate) == ("preparation", (1,), None)
    assert (last.name, last.sites, last.layer) == ("layer", (0, 1, 2), layer.layers[0])
