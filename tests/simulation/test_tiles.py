"""Wide density matrices in tiles, against Aer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Kraus, SparsePauliOp, random_quantum_channel

from qiskit_weyl import WeylNoiseModel
from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.dense.contraction import Contraction
from qiskit_weyl.simulation.dense.tiled import layout, passes
from qiskit_weyl.simulation.dense.tiled.order import local_order
from qiskit_weyl.simulation.runtime.control import Control
from tests.oracles import (
    aer_state,
    aer_value,
    depolarizing,
    estimate,
    random_circuit,
    random_label,
    random_noise,
)
from tests.simulation.test_statevector import groups_of


def contraction_of(circuit, labels, noise):
    """Return one contraction for all the strings, and the program's values."""
    bound = groups_of(circuit, SparsePauliOp(labels), WeylNoiseModel.from_aer(noise))[0].bound
    cone = bound.plan.circuit.coarse.tracer.trace(bound.plan.whole.strings)
    return Contraction.of(cone), bound.coarse_values


def all_pairs(width, reps):
    circuit = efficient_su2(width, reps=reps, entanglement="full")
    return circuit.assign_parameters(np.random.default_rng(0).uniform(0, 6, circuit.num_parameters))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 7), st.sampled_from([1, 2, 6]), st.integers(3, 6))
def test_any_cone_in_tiles_of_any_size(seed, width, strings, digits):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for size in rng.integers(1, min(width, 3) + 1, 2).tolist():
        circuit.compose(random_circuit(rng, width, 7 * width), inplace=True)
        channel = Kraus(random_quantum_channel(2**size, rank=2, seed=rng))
        circuit.append(channel, rng.permutation(width)[:size].tolist())
        circuit.reset(int(rng.integers(width)))
    circuit.compose(random_circuit(rng, width, 2 * width), inplace=True)
    labels = list(dict.fromkeys(random_label(rng, width) for _ in range(strings)))
    noise = random_noise(rng)
    state = aer_state(circuit, noise)
    expected = [state.expectation_value(SparsePauliOp(label)).real for label in labels]
    contraction, values = contraction_of(circuit, labels, noise)
    with pytest.MonkeyPatch.context() as patch:
        for module in (layout, passes):
            patch.setattr(module, "TILE_DIGITS", digits)
        found = contraction._passes.contract(values, Control.from_options())
    assert found == pytest.approx(expected, abs=1e-12)


def test_threads_change_no_digit_of_a_wide_value():
    circuit, noise = all_pairs(9, 2), depolarizing(ry=1e-3, cx=1e-2)
    observable = SparsePauliOp(["ZZIIIIIII", "IIIIXIIIY", "IIZIIIIII"], [1, -2, 0.5])
    contraction, _ = contraction_of(circuit, observable.paulis, noise)
    assert contraction.value_cost < contraction.cost
    found = {float(estimate(circuit, observable, noise, threads=k).data.evs) for k in (1, 2, 5)}
    assert list(found) == pytest.approx([aer_value(circuit, observable, noise)], abs=1e-12)


def test_tiles_keep_the_limits():
    contraction, values = contraction_of(all_pairs(9, 2), ["Z" * 9, "X" * 9], depolarizing(cx=0.01))
    assert 8 * 4**9 <= contraction.memory <= 1.03 * 8 * 4**9
    for limits in (Control(1, 60, contraction.memory - 1), Control(1, -1, contraction.memory)):
        with pytest.raises(SimulationCostError):
            contraction.contract(values, limits)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 11), min_size=1, max_size=3, unique=True), min_size=1))
def test_the_order_keeps_each_wires_steps_and_widens_none(wires):
    last = {wire: step for step, own in enumerate(wires) for wire in own}

    def widths(order):
        alive, found = set(), {}
        for step in order:
            alive.update(wires[step])
            found[step] = len(alive)
            alive -= {wire for wire in wires[step] if last[wire] == step and wire % 2}
        return found

    closes = [any(last[w] == step and w % 2 for w in own) for step, own in enumerate(wires)]
    order = list(local_order(wires, closes, 4))
    assert sorted(order) == list(range(len(wires)))
    for wire in last:
        own = [step for step in order if wire in wires[step]]
        assert own == sorted(own)
    before, after = widths(range(len(wires))), widths(order)
    assert all(after[step] <= before[step] for step in order)
