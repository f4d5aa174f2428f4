"""Means over twirls, against explicit enumeration and against the circuits of samplomatic."""

import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Annotation, Parameter
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Kraus,
    Operator,
    Pauli,
    SparsePauliOp,
    SuperOp,
    pauli_basis,
    random_unitary,
)
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
)
from scipy.linalg import fractional_matrix_power

from qiskit_weyl import LindbladEvolution, WeylError, WeylSamplerBackend, WeylWarning, negativity
from tests.oracles import assert_follows, estimate

samplomatic = pytest.importorskip("samplomatic")
transpiler = pytest.importorskip("samplomatic.transpiler")
Twirl = samplomatic.Twirl
pytestmark = pytest.mark.filterwarnings(
    "ignore:These gates got no noise", "error:Each box was twirled on its own"
)


def rough_error(width, seed):
    """A large coherent error on all axes, followed by damping."""
    unitary = fractional_matrix_power(random_unitary(2**width, seed=seed).data, 0.25)
    damping = amplitude_damping_error(0.15)
    return coherent_unitary_error(unitary).compose(
        damping.tensor(damping) if width > 1 else damping
    )


ERRORS = {"cz": rough_error(2, 1), "cx": rough_error(2, 2), "rzz": rough_error(2, 3)}
ERRORS |= {"h": rough_error(1, 4)}
LOPSIDED = np.array([[0.98, 0.02], [0.2, 0.8]])


def noise_on(*names, readout=False):
    noise = NoiseModel()
    for name in names:
        error = rough_error(1, 5) if name == "measure" else ERRORS[name]
        noise.add_all_qubit_quantum_error(error, name)
    if readout:
        noise.add_all_qubit_readout_error(ReadoutError(LOPSIDED))
    return noise


def start(width, clbits=0):
    circuit = QuantumCircuit(width, clbits)
    for qubit in range(width):
        circuit.u(0.7 + qubit, 0.4, 0.3 * qubit, qubit)
    return circuit


def noisy(circuit, names):
    channel = SuperOp(np.eye(4**circuit.num_qubits))
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        channel = channel.compose(SuperOp(item.operation), qubits)
        if item.name in names:
            channel = channel.compose(ERRORS[item.name].to_quantumchannel(), qubits)
    return channel


def enumerated(state, content, names, paulis=None):
    """Put each Pauli before the content, and after it whatever undoes that Pauli."""
    ideal, channel = Operator(content), noisy(content, names)
    paulis = [Operator(Pauli(p)) for p in paulis or pauli_basis(content.num_qubits)]
    runs = [
        state.evolve(p).evolve(channel).evolve(ideal.dot(p).dot(ideal.adjoint())) for p in paulis
    ]
    return DensityMatrix(np.mean([run.data for run in runs], axis=0))


def assert_gives(circuit, noise, state, **options):
    """Check every Pauli's value, and the counts."""
    paulis = pauli_basis(circuit.num_qubits)
    result = estimate(circuit, paulis.to_labels(), noise, **options)
    assert result.data.evs == pytest.approx([state.expectation_value(p) for p in paulis], abs=1e-9)
    if not options:
        measured = circuit.measure_all(inplace=False)
        job = WeylSamplerBackend(noise).run(measured, shots=100_000, seed_simulator=1)
        assert_follows(job.result().get_counts().int_outcomes(), state.probabilities())


def written(width, *gates):
    circuit = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(circuit, name)(*arguments)
    return circuit


def add_box(circuit, content, *annotations):
    with circuit.box(annotations):
        circuit.noop(range(content.num_qubits))
        circuit.compose(content, inplace=True)


def test_the_option_twirls_every_two_qubit_gate_on_its_own():
    circuit, names = start(3), ("cz", "cx", "h")
    state = DensityMatrix(circuit)
    for gate in [("cz", 0, 1), ("cz", 0, 1), ("h", 1), ("cx", 2, 1)]:
        content = written(3, gate)
        circuit.compose(content, inplace=True)
        state = enumerated(state, content, names, ["III"] if gate[0] == "h" else None)
    assert_gives(circuit, noise_on(*names), state, twirl=True)


def test_the_option_turns_the_angle_of_a_fractional_gate_round_where_it_must():
    circuit, runs = start(2), []
    for pauli in pauli_basis(2):
        content = written(2, ("rzz", 0.3 if pauli.commutes(Pauli("ZZ")) else -0.3, 0, 1))
        runs.append(
            DensityMatrix(circuit).evolve(pauli).evolve(noisy(content, ["rzz"])).evolve(pauli)
        )
    circuit.rzz(0.3, 0, 1)
    state = DensityMatrix(np.mean([run.data for run in runs], axis=0))
    assert_gives(circuit, noise_on("rzz"), state, twirl=True)


def test_coherent_errors_of_twirled_boxes_do_not_add_up():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(coherent_unitary_error(RZZGate(0.1).to_matrix()), "cz")
    circuit = written(2, ("h", 0), *[("cz", 0, 1)] * 10, ("h", 0), ("measure_all",))
    boxed = transpiler.generate_boxing_pass_manager().run(circuit)
    value = np.cos(0.1) ** 10
    assert estimate(boxed, "IZ", noise).data.evs == pytest.approx(value)
    assert estimate(circuit, "IZ", noise, twirl=True).data.evs == pytest.approx(value)
    assert estimate(circuit, "IZ", noise).data.evs == pytest.approx(np.cos(1))
    counts = WeylSamplerBackend(noise).run(boxed, shots=50_000, seed_simulator=1).result()
    assert_follows(counts.get_counts().int_outcomes(), [(1 + value) / 2, (1 - value) / 2, 0, 0])


@pytest.mark.parametrize("left", [True, False])
@pytest.mark.parametrize(
    "gates",
    [
        [("cz", 0, 1)],
        [("cz", 0, 1), ("cz", 0, 1)],
        [("cz", 0, 1), ("h", 1), ("s", 0), ("rx", np.pi / 2, 0), ("cx", 2, 1)],
    ],
)
def test_a_box_is_twirled_as_a_whole_and_its_dressing_is_not(gates, left):
    names, circuit = ("cz", "cx", "h"), start(3)
    hard, easy = written(3, *gates), written(3, ("h", 0), ("ry", 0.3, 1), ("h", 2))
    state = DensityMatrix(circuit)
    for _ in range(2):
        content = easy.compose(hard) if left else hard.compose(easy)
        add_box(circuit, content, Twirl(dressing="left" if left else "right"))
        state = enumerated(state.evolve(noisy(easy, names)) if left else state, hard, names)
        state = state if left else state.evolve(noisy(easy, names))
    assert_gives(circuit, noise_on(*names), state)


@pytest.mark.parametrize(
    ("group", "gate", "paulis"),
    [
        ("local_pauli", ("rzz", 0.4, 0, 1), ["II", "IZ", "ZI", "ZZ", "XX", "XY", "YX", "YY"]),
        ("local_pauli", ("rzz", np.pi / 2, 0, 1), None),
        ("balanced_pauli", ("cx", 0, 1), None),
        ("phase", ("cx", 0, 1), ["II", "IZ", "ZI", "ZZ"]),
    ],
)
def test_other_groups(group, gate, paulis):
    circuit, content = start(2), written(2, gate)
    state = enumerated(DensityMatrix(circuit), content, [gate[0]], paulis)
    add_box(circuit, content, Twirl(group))
    assert_gives(circuit, noise_on(gate[0]), state)


def test_a_channel_written_in_a_box_is_twirled():
    circuit, content = start(2), written(2, ("cz", 0, 1))
    state = enumerated(DensityMatrix(circuit), content, ["cz"])
    content.append(ERRORS["cz"].to_quantumchannel().to_instruction(), [0, 1])
    add_box(circuit, content, Twirl())
    assert_gives(circuit, None, state)


@pytest.mark.parametrize(
    "boxes",
    [
        [("left", "pauli", ("cz", 0, 1), ("cx", 1, 0)), ("left", "pauli", ("cz", 0, 1))],
        [("left", "pauli", ("cz", 0, 1)), ("right", "pauli", ("cz", 0, 1), ("ry", 0.5, 0))],
        [("left", "local_pauli", ("rzz", 0.4, 0, 1)), ("left", "pauli")],
        [("left", "phase", ("cx", 0, 1)), ("left", "pauli")],
        [("left", "pauli", ("ry", 0.5, 0), ("cx", 0, 1), ("h", 1), ("cz", 0, 1))],
    ],
)
def test_the_circuits_that_samplomatic_samples_have_the_same_mean(boxes):
    circuit, names = QuantumCircuit(2), ("cz", "cx", "rzz", "h")
    first = "left", "pauli", ("ry", 0.7, 0), ("rx", 1.1, 1)
    for side, group, *gates in [first, *boxes, ("right", "pauli")]:
        add_box(circuit, written(2, *gates), Twirl(group, side))
    template, samplex = samplomatic.build(circuit)
    rows = samplex.sample({}, num_randomizations=1500, rng=1)["parameter_values"]
    column = {parameter: k for k, parameter in enumerate(template.parameters)}
    # All samples at once, as vectors on which Qiskit's superoperators act.
    states = np.tile(np.eye(16, dtype=complex)[0], (len(rows), 1))
    for item in template.data:
        qubits = [template.find_bit(qubit).index for qubit in item.qubits]
        if item.name == "rz":
            bit = np.arange(4) >> qubits[0] & 1
            angles = rows[:, column[item.params[0]]].astype(float)
            states *= np.exp(1j * np.outer(angles, (bit - bit[:, None]).ravel()))
        elif item.name != "barrier":
            states = states @ noisy(written(2, ("append", item.operation, qubits)), names).data.T
    paulis = pauli_basis(2)
    values = (states @ np.array([p.to_matrix().ravel() for p in paulis]).T).real
    found = estimate(circuit, paulis.to_labels(), noise_on(*names)).data.evs
    # The sampled angles have single precision.
    allowed = 5 * values.std(axis=0) / np.sqrt(len(rows)) + 1e-5
    assert (np.abs(found - values.mean(axis=0)) <= allowed).all()


@pytest.mark.parametrize("method", ["exact", "propagate", "sample"])
def test_every_method_takes_a_twirl_that_several_gates_share(method):
    circuit, content = start(3), written(3, ("cz", 0, 1), ("cz", 1, 2))
    value = enumerated(DensityMatrix(circuit), content, ["cz"]).expectation_value(Pauli("ZIZ"))
    add_box(circuit, content, Twirl())
    data = estimate(circuit, "ZIZ", noise_on("cz"), precision=0.005, method=method, seed=1).data
    assert abs(data.evs - value) <= 5 * data.stds + 1e-9


def test_negativity_sees_the_twirl():
    circuit, twirled = start(2), NoiseModel()
    add_box(circuit, written(2, ("cz", 0, 1)), Twirl())
    diagonal = np.diag(PTM(ERRORS["cz"]).data.diagonal())
    twirled.add_all_qubit_quantum_error(QuantumError(Kraus(PTM(diagonal))), "cz")
    bare = start(2).compose(written(2, ("cz", 0, 1)))
    found, expected = negativity(circuit, "XX", noise_on("cz")), negativity(bare, "XX", twirled)
    assert found.log10_bound == pytest.approx(expected.log10_bound)


def twirled_measurement():
    """Return a circuit that measures qubit 0 in a twirled box, and its outcomes' probabilities."""
    circuit, channel = start(2, 2), rough_error(1, 5).to_quantumchannel()
    circuit.cx(0, 1)
    state, runs = DensityMatrix(circuit), []
    for letter in "IXYZ":
        after = state.evolve(Pauli(letter), [0]).evolve(channel, [0]).evolve(channel, [1])
        reported = after.probabilities() @ np.kron(LOPSIDED, LOPSIDED)
        runs.append(reported[np.arange(4) ^ (letter in "XY")])
    with circuit.box([Twirl()]):
        circuit.measure(0, 0)
    circuit.measure(1, 1)
    return circuit, np.mean(runs, axis=0)


def test_a_twirled_measurement_has_symmetric_readout_in_counts():
    circuit, probabilities = twirled_measurement()
    backend = WeylSamplerBackend(noise_on("measure", readout=True))
    counts = backend.run(circuit, shots=200_000, seed_simulator=1).result().get_counts()
    assert_follows(counts.int_outcomes(), probabilities)


def test_a_twirled_measurement_has_symmetric_readout_in_the_estimator():
    circuit, probabilities = twirled_measurement()
    labels, noise = ["IZ", "ZI", "ZZ"], noise_on("measure", readout=True)
    values = [probabilities @ Pauli(label).to_matrix().diagonal().real for label in labels]
    assert estimate(circuit, labels, noise, readout=True).data.evs == pytest.approx(values)


def test_a_condition_reads_the_symmetric_result():
    circuit = QuantumCircuit(2, 1)
    with circuit.box([Twirl()]):
        circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    assert estimate(circuit, "ZI", noise_on(readout=True)).data.evs == pytest.approx(1 - 0.22)


def test_a_twirled_box_in_a_conditional():
    content, circuit = written(2, ("cz", 0, 1), ("cz", 0, 1)), start(2, 1)
    circuit.add_bits(QuantumCircuit(3).qubits[2:])
    state = DensityMatrix(start(2))
    state = (state + enumerated(state, content, ["cz"])) / 2
    circuit.h(2)
    circuit.measure(2, 0)
    with circuit.if_test((0, 1)):
        add_box(circuit, content, Twirl())
    paulis = pauli_basis(2)
    found = estimate(circuit, ["I" + p for p in paulis.to_labels()], noise_on("cz")).data.evs
    assert found == pytest.approx([state.expectation_value(p) for p in paulis], abs=1e-9)


def test_a_parameter_in_a_twirled_box():
    paulis = ["".join(p) for pair in ("IZ", "XY") for p in product(pair, repeat=2)]
    circuit = start(2)
    state = enumerated(DensityMatrix(circuit), written(2, ("rzz", 0.4, 0, 1)), ["rzz"], paulis)
    add_box(circuit, written(2, ("rzz", Parameter("a"), 0, 1)), Twirl("local_pauli"))
    found = estimate(circuit, "XY", noise_on("rzz"), [0.4]).data.evs
    assert found == pytest.approx(state.expectation_value(SparsePauliOp("XY")).real)


@pytest.mark.parametrize(
    ("annotations", "gates", "message"),
    [
        ([Twirl(), samplomatic.InjectNoise("a")], [], "InjectNoise"),
        ([samplomatic.ChangeBasis()], [], "ChangeBasis"),
        ([Twirl("local_c1")], [], "local_c1"),
        ([Twirl(), Twirl()], [], "two Twirl"),
        ([Twirl()], [("rzz", 0.3, 0, 1)], r"rzz\(0, 1\).*local_pauli"),
        ([Twirl()], [("t", 0), ("cz", 0, 1)], "not a Clifford"),
        ([Twirl()], [("t", 0), ("h", 0)], "the noise of h"),
        ([Twirl()], [("measure", 0, 0)], "box of its own"),
    ],
)
def test_what_is_not_simulated_is_refused_by_name(annotations, gates, message):
    circuit, noise = QuantumCircuit(2, 1), noise_on("cz", "h", readout=True)
    with circuit.box(annotations):
        for name, *arguments in [("cz", 0, 1), *gates]:
            getattr(circuit, name)(*arguments)
    with pytest.raises(WeylError, match=message):
        estimate(circuit, "ZZ", noise)
    with pytest.raises(WeylError, match=message):
        WeylSamplerBackend(noise).run(circuit).result()


def test_a_twirl_passes_no_evolution_no_conditional_and_no_other_twirl():
    evolution, conditional, nested = (QuantumCircuit(1, 1) for _ in range(3))
    evolution.append(LindbladEvolution(SparsePauliOp("X"), [], time=0.3), [0])
    with conditional.if_test((0, 0)):
        conditional.x(0)
    add_box(nested, written(1, ("x", 0)), Twirl())
    cases = {"LindbladEvolution": evolution, "conditional": conditional, "holds another": nested}
    for message, content in cases.items():
        circuit = QuantumCircuit(1, 1)
        circuit.box(content, [0], [0], annotations=[Twirl()])
        with pytest.raises(WeylError, match=message):
            estimate(circuit, "Z")


def test_tags_and_other_packages_annotations_have_no_effect():
    class Note(Annotation):
        namespace = "mine"

    circuit, content = start(2), written(2, ("cz", 0, 1))
    state = DensityMatrix(circuit).evolve(noisy(content, ["cz"]))
    add_box(circuit, content, samplomatic.Tag("a"), Note())
    assert_gives(circuit, noise_on("cz"), state)


def test_the_user_is_told_where_a_device_would_differ():
    circuit, content = QuantumCircuit(2), written(2, ("cz", 0, 1))
    add_box(circuit, content, Twirl())
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(ERRORS["h"], "sx")
    with pytest.warns(WeylWarning, match="each dressing runs two sx"):
        estimate(circuit, "ZZ", noise)
    circuit.cz(0, 1)
    add_box(circuit, content, Twirl())
    with pytest.warns(WeylWarning, match="carries a twirl on"):
        estimate(circuit, "ZZ", noise_on("cz"))


def test_the_user_is_told_of_a_later_twirl_that_reaches_back():
    circuit = QuantumCircuit(2)
    add_box(circuit, written(2, ("cz", 0, 1)), Twirl("phase"))
    add_box(circuit, written(2), Twirl(dressing="right"))
    with pytest.warns(WeylWarning, match="carries a twirl on"):
        estimate(circuit, "ZZ", noise_on("cz"))


def test_samplomatic_is_not_imported():
    code = "import sys, qiskit_weyl.circuits.lowering; sys.exit('samplomatic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
