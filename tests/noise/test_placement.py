import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import PauliLindbladMap

from qiskit_weyl import WeylError, WeylNoiseModel
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.layers import Use, find_layers
from qiskit_weyl.noise.model import parts_of
from qiskit_weyl.noise.relaxation import Relaxation
from tests.noise.examples import layer_of, model_of, place_noise

ONE, TWO = Channel(np.diag([1] + [0.9] * 3)), Channel(np.diag([1] + [0.9] * 15))
A, B, C, D = (Use("cz", pair) for pair in [(0, 1), (2, 3), (4, 5), (1, 2)])


def layered(*layers, **options):
    return model_of(layers=tuple(layer_of(*(u[:2] for u in uses), **options) for uses in layers))


def outline(uses, model):
    """The order, with each channel shown as its qubits."""
    return [e if isinstance(e, int) else e[1] for e in place_noise(uses, model).order]


@st.composite
def circuits(draw):
    uses = []
    for name in draw(st.lists(st.sampled_from(["cz", "cz", "cx", "h", "barrier", "measure"]))):
        size = {"h": 1, "measure": 1, "barrier": draw(st.integers(1, 6))}.get(name, 2)
        clbits = (draw(st.integers(0, 1)),) if name == "measure" else ()
        uses.append(Use(name, tuple(draw(st.permutations(range(6)))[:size]), clbits))
    return uses * draw(st.integers(1, 4))


def assert_same_circuit(uses, order):
    indices = [entry for entry in order if isinstance(entry, int)]
    assert sorted(indices) == list(range(len(uses)))
    for kind in ("qubits", "clbits"):
        for wire in range(6):
            on_wire = [index for index in indices if wire in getattr(uses[index], kind)]
            assert on_wire == sorted(on_wire)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(circuits())
def test_found_layers_cover_every_gate(uses):
    model = model_of(layers=tuple(layer_of(*gates) for gates in find_layers(uses)))
    placement = place_noise(uses, model)
    assert_same_circuit(uses, placement.order)
    covered = 0
    for position, entry in enumerate(placement.order):
        if not isinstance(entry, int):
            assert any(entry[0] is layer.channel for layer in model.layers)
            members = placement.order[position - len(entry[1]) // 2 : position]
            assert sorted(q for index in members for q in uses[index].qubits) == list(entry[1])
            covered += len(members)
    assert covered == sum(use.name in ("cz", "cx") for use in uses)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(circuits(), st.randoms(use_true_random=False))
def test_foreign_layers_keep_the_circuit_and_give_each_gate_noise_once(uses, random):
    shuffled = random.sample(uses, len(uses))
    model = model_of(layers=tuple(layer_of(*gates) for gates in find_layers(shuffled)))
    order = place_noise(uses, model).order
    assert_same_circuit(uses, order)
    noisy = sorted(q for entry in order if not isinstance(entry, int) for q in entry[1])
    assert noisy == sorted(q for use in uses if use.name in ("cz", "cx") for q in use.qubits)


def test_regular_circuits_have_few_layers():
    bonds = [[Use("cx", (i, i + 1)) for i in range(start, 19, 2)] for start in (0, 1)]
    assert len(find_layers((bonds[0] + bonds[1]) * 8)) == 2
    thirds = [Use("cz", (i, i + 1)) for start in range(3) for i in range(start, 19, 3)]
    assert len(find_layers(thirds * 8)) <= 3
    stairs = [Use("cx", (i, i + 1)) for i in range(9)]
    assert len(find_layers(stairs * 8)) == 9


def test_a_layer_is_found_through_other_gates_and_in_either_direction():
    uses = [Use("cz", (3, 2)), Use("h", (2,)), Use("h", (0,)), A]
    assert outline(uses, layered([A, B])) == [2, 0, 3, (0, 1, 2, 3), 1]


def test_a_barrier_splits_a_layer_and_the_lost_crosstalk_is_reported():
    uses = [A, Use("barrier", (0, 1, 2, 3)), B]
    assert outline(uses, layered([A, B])) == [0, (0, 1), 1, 2, (2, 3)]
    (warning,) = place_noise(uses, layered([A, B])).warnings
    assert "cz(0, 1), cz(2, 3)" in warning
    assert "crosstalk" in warning
    assert not place_noise(uses, layered([A, B], crosstalk=False)).warnings


def test_layers_that_share_a_gate_come_as_written():
    expected = [0, 1, (0, 1, 2, 3), 2, 3, (2, 3, 4, 5)]
    assert outline([B, A, B, C], layered([B, C], [A, B])) == expected
    assert outline([A, B, C], layered([A], [A, B, C], [A, B]))[-1] == (0, 1, 2, 3, 4, 5)


def test_a_stray_gate_does_not_break_the_layer_behind_it():
    stray = Use("cz", (3, 4))
    model = layered([A, B], [stray, D])
    assert outline([A, stray, B], model) == [1, (3, 4), 0, 2, (0, 1, 2, 3)]


def test_a_gates_own_channel_serves_only_outside_its_layer():
    model = model_of(gates={A[:2]: TWO}, layers=layered([A, B]).layers)
    channels = [e[0] for e in place_noise([A, B, A], model).order if not isinstance(e, int)]
    assert channels == [model.layers[0].channel, TWO]
    assert parts_of(model).has_channel("cz", (3, 2))
    assert not parts_of(model).has_channel("cx", (2, 3))


@pytest.mark.parametrize(
    ("gates", "uses", "named"),
    [
        ({("ecr", None): TWO}, [("cx", (0, 1)), ("rz", (0,))], "cx(0, 1); rz(0)"),
        ({("cz", (0, 1)): TWO}, [("cz", (0, 1)), ("cz", (1, 0)), ("h", (0,))], "cz(1, 0)"),
        ({("cz", None): TWO}, [("cz", (0, 1)), ("my label", (0, 1))], "my label(0, 1)"),
        ({("sx", None): ONE}, [("sx", (0,)), ("rz", (0,)), ("h", (1,)), A[:2]], "h(1)"),
        ({("cz", None): TWO}, [A[:2], ("h", (0,)), ("", (0, 1)), ("barrier", (0, 1))], None),
        ({("measure", None): ONE}, [A[:2]], None),
    ],
)
def test_warnings_name_the_gates_without_noise(gates, uses, named):
    warnings = place_noise([Use(*use) for use in uses], model_of(gates=gates)).warnings
    expected = [f"These gates got no noise: {named}"] if named else []
    assert [warning.split(". ")[0] for warning in warnings] == expected


def test_a_layer_is_cut_to_the_circuits_width():
    noise = PauliLindbladMap.from_list([("XIIX", 0.1), ("IXII", 0.2), ("IIYI", 0.3)])
    model = WeylNoiseModel.from_pauli_lindblad_map(noise, [A[:2]])
    channel, qubits = place_noise([A], model, 2).order[1]
    assert (channel.to_sparse_list(), qubits) == ([("X", [0], 0.1), ("Y", [1], 0.3)], (0, 1))


def test_a_noiseless_model_changes_nothing():
    placement = place_noise([A, Use("delay", (0,), (), (5, "dt"))], WeylNoiseModel())
    assert (placement.order, placement.warnings) == ([0, 1], [])


def test_noise_that_cannot_be_placed_is_refused():
    with pytest.raises(WeylError, match="unit 'dt'"):
        place_noise([Use("delay", (0,), (), (5, "dt"))], model_of(relaxation={0: Relaxation(1, 1)}))
    with pytest.raises(WeylError, match=r"does not fit unitary\(0\)"):
        place_noise([Use("unitary", (0,))], model_of(gates={("unitary", None): TWO}))
