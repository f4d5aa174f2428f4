"""The default experiment of ``learn_noise``: coherent errors, relaxation and crosstalk."""

import json
import warnings
from functools import reduce
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RZGate, RZXGate, RZZGate
from qiskit.quantum_info import PTM, Kraus, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_weyl import (
    LearningPlan,
    WeylError,
    WeylEstimator,
    WeylNoiseModel,
    WeylRBAnalysis,
    WeylSamplerBackend,
    WeylWarning,
    learn_noise,
)
from qiskit_weyl.learning.untwirled.counts import read_clusters
from qiskit_weyl.learning.untwirled.design import GateSetDesign
from qiskit_weyl.learning.untwirled.fit import GateSetFit
from qiskit_weyl.learning.untwirled.model import LearnedGateSet
from qiskit_weyl.noise.model import model_from_parts
from tests.learning.devices import aer_device, by_pauli, true_fidelity, z_score
from tests.oracles import aer_state

pytestmark = pytest.mark.filterwarnings("ignore:These gates got no noise")

READ = np.array([[0.98, 0.02], [0.05, 0.95]]) @ [1, -1]
FEW = {"seed": 1, "lengths": [4, 16]}


def as_error(*steps):
    return aer.QuantumError(reduce(Kraus.compose, map(Kraus, steps)))


def errors(gate, seed=0):
    """Return noise with every kind of error, on ``gate`` and on the one-qubit pulses."""
    zz, zx, z, x = np.random.default_rng(seed).normal(0, 0.04, 4)
    damping = aer.amplitude_damping_error(0.006).tensor(aer.amplitude_damping_error(0.002))
    local = np.kron(RZGate(z).to_matrix(), np.eye(2))
    pulse = as_error(aer.amplitude_damping_error(0.001), RXGate(x / 4))
    both = as_error(aer.depolarizing_error(0.005, 2), damping, RZZGate(zz), RZXGate(zx), local)
    return {gate: both, "sx": pulse, "rx": pulse}


def trotter(gate, kick=0.3, width=2):
    circuit = QuantumCircuit(width)
    for _ in range(5):
        circuit.rx(kick, range(width))
        circuit.rzz(0.6, 0, 1)
    pulse = "rx" if gate == "rzz" else "sx"
    return transpile(circuit, basis_gates=["rz", pulse, gate], optimization_level=1)


def misses(model, circuit, state, **options):
    """Return the error of each predicted string of Z, as it is read out, and its error bar."""
    labels = ["".join(letters) for letters in product("IZ", repeat=circuit.num_qubits)][1:]
    scores = [reduce(np.kron, [READ if k == "Z" else [1, 1] for k in label]) for label in labels]
    estimator = WeylEstimator(WeylSamplerBackend(model), readout=True, model_error=True, **options)
    data = estimator.run([(circuit, labels)], precision=0).result()[0].data
    return data.evs - scores @ state.probabilities(), data.stds


class EditingDevice(AerSimulator):
    """A simulator that runs ``edit(circuit)`` in place of each circuit."""

    def __init__(self, noise, edit):
        super().__init__(noise_model=aer_device(noise).options.noise_model, max_parallel_threads=1)
        self.edit = edit

    def run(self, circuits, **options):
        return super().run(list(map(self.edit, circuits)), **options)

    def state(self, circuit):
        return aer_state(self.edit(circuit), self.options.noise_model)


@pytest.mark.parametrize("gate", ["cz", "cx", "ecr", "rzz"])
def test_an_untwirled_circuit_is_predicted_within_its_error_bars(gate):
    device = aer_device(errors(gate))
    model = learn_noise(device, trotter(gate), 300_000, **FEW)
    for kick in (0.15, 1.0):
        circuit = trotter(gate, kick)
        error, std = misses(model, circuit, aer_state(circuit, device.options.noise_model))
        assert (np.abs(error) < 5 * std).all() and std.max() < 0.02


def test_the_twirled_experiment_misses_what_the_default_one_finds():
    device, circuit = aer_device({"cz": as_error(RZZGate(0.08))}), trotter("cz", 1.0)
    state = aer_state(circuit, device.options.noise_model)
    default, twirled = (
        learn_noise(device, circuit, 300_000, twirled=t, **FEW) for t in (False, True)
    )
    assert twirled.channel("cz", (0, 1)).is_pauli
    assert z_score(default.channel("cz", (0, 1)).element("ZY", "IX"), np.sin(0.08)) < 5
    assert np.abs(misses(default, circuit, state)[0]).max() < 0.02
    assert np.abs(misses(twirled, circuit, state)[0]).max() > 0.05


def test_the_error_bars_of_predictions_cover():
    scores, circuit = [], trotter("cz", 0.6)
    for seed in range(16):
        noise = aer_device(errors("cz", seed)).options.noise_model
        model = learn_noise(WeylSamplerBackend(noise), circuit, 100_000, seed, lengths=[6])
        scores.append(np.divide(*misses(model, circuit, aer_state(circuit, noise))))
    # Even if the three values of a run were one, the logarithm of the RMS of 16 normal scores would
    # have the standard deviation 1/√32.
    assert abs(np.log(np.sqrt(np.mean(np.square(scores))))) < 5 / np.sqrt(32)


def with_expected_counts(item, noise):
    """Replace the counts of one-qubit sequences by their means, with ``noise`` after each gate."""
    design = GateSetDesign.from_dict(item.metadata["weyl_gate_set"])
    clusters = read_clusters(design, item.data(), item.metadata["physical_qubits"])

    def noisy(word):
        steps = [noise @ gate.transfer if gate.name else gate.transfer for gate in word]
        return reduce(np.matmul, steps[::-1], np.eye(4))

    for (block,), *_ in clusters:
        gate, words = noisy(block.gates), np.array(list(map(noisy, block.cliffords[0])))
        for length, _, cliffords, counts in block.lengths:
            states = np.array([[1.0], [0], [1], [0]])
            for step, chosen in enumerate(cliffords[..., 0].T):
                states = words[chosen] @ (gate @ states if 0 < step <= length else states)
            read = (1 + states[:, 2] * [1, -1]) / 2 @ READ
            counts[:] = counts[0].sum() * (1 + np.outer(read, [1, -1])) / 2
    return clusters


def test_an_error_that_all_gates_share_does_not_bias_their_sum(tmp_path):
    # One gate alone barely shows this angle, so a prior with the mean zero would miss most of it.
    width, angle, repeats = 40, 0.02, 13
    circuit = QuantumCircuit(width)
    for _ in range(repeats):
        circuit.sx(range(width))
    (item,) = LearningPlan(WeylSamplerBackend(), circuit, 3_200, seed=1, lengths=[2]).run()
    # The package orders the Paulis as I, X, Z, Y.
    noise = PTM(RXGate(angle)).data.real[np.ix_(*[[0, 1, 3, 2]] * 2)]
    fit = GateSetFit(with_expected_counts(item.block_for_results(), noise), "readout")
    model = model_from_parts(LearnedGateSet(fit, "readout", {}).parts())
    model.save(tmp_path / "model.json")
    stored = WeylNoiseModel().merge(WeylNoiseModel.load(tmp_path / "model.json"))
    total = SparsePauliOp.from_sparse_list([("Z", [qubit], 1) for qubit in range(width)], width)
    estimators = (
        WeylEstimator(WeylSamplerBackend(each), readout=True, model_error=True)
        for each in (model, stored)
    )
    data, again = (e.run([(circuit, total)], precision=0).result()[0].data for e in estimators)
    truth = width * (READ.mean() + READ @ [0.5, -0.5] * np.cos(repeats * (np.pi / 2 + angle)))
    # Without shot noise, all of the error is bias.
    assert abs(data.evs - truth) < data.stds < abs(truth) / 3
    np.testing.assert_allclose([again.evs, again.stds], [data.evs, data.stds])


def test_the_number_of_circuits_does_not_grow_with_the_width():
    def plan(width, locality):
        circuit = QuantumCircuit(width)
        circuit.sx(range(width))
        for first in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.cz(first, first + 1)
        edges = [(qubit, qubit + 1) for qubit in range(width - 1)]
        return LearningPlan(WeylSamplerBackend(), circuit, locality=locality or edges)

    assert (
        len({plan(w, locality).num_circuits for w in (4, 40) for locality in ("gates", None)}) == 1
    )


def with_crosstalk(circuit):
    """Follow each CZ by a ZZ rotation and an XX error towards qubit 2, which also turns alone."""
    result = circuit.copy_empty_like()
    for instruction in circuit.data:
        result._append(instruction)
        if instruction.name == "cz":
            result.unitary(RZZGate(0.05), [1, 2])
            result.unitary(RZGate(-0.03), [2])
            result.append(aer.pauli_error([("XX", 0.004), ("II", 0.996)]), [1, 2])
    return result


@pytest.fixture(scope="module")
def crosstalk():
    device, circuit = EditingDevice(errors("cz"), with_crosstalk), QuantumCircuit(3)
    for _ in range(6):
        circuit.sx(range(3))
        circuit.rz(0.4, range(3))
        circuit.barrier()
        circuit.cz(0, 1)
        circuit.barrier()
    with warnings.catch_warnings(action="error", category=WeylWarning):
        model = learn_noise(device, circuit, 2_000_000, locality=[(1, 2)], **FEW)
    return device, circuit, model


def test_coherent_crosstalk_is_learned_and_predicted(crosstalk):
    device, circuit, model = crosstalk
    error, std = misses(model, circuit, device.state(circuit))
    assert (np.abs(error) < 5 * std).all() and std.max() < 0.01
    without = aer_state(circuit, device.options.noise_model)
    assert (np.abs(misses(model, circuit, without)[0]) > 10 * std).any()
    ((*_, edge),) = (noise for noise in model.layers[0].local if noise.qubits == (1, 2))
    assert z_score(edge.element("ZY", "IX"), 0.992 * np.sin(0.05)) < 5
    assert z_score(edge.error_probabilities()["XX"], 0.004) < 5


def test_a_layers_pauli_channel_is_the_twirl_of_its_noise(crosstalk):
    step = QuantumCircuit(3)
    step.cz(0, 1)
    noise = with_crosstalk(step)
    noise.data[0] = noise.data[0].replace(operation=errors("cz")["cz"].to_instruction())
    exact = PTM(noise).data.diagonal().real
    for label, truth in zip(map("".join, product("IXYZ", repeat=3)), exact, strict=True):
        if label != "III":
            assert z_score(crosstalk[2].layers[0].channel.fidelity(label), truth) < 5


def test_a_twirl_of_the_gate_reaches_the_crosstalk_but_not_the_idle_qubit(crosstalk):
    model = crosstalk[2]
    circuit = QuantumCircuit(3)
    circuit.h(2)
    for _ in range(8):
        circuit.cz(0, 1)
    estimator = WeylEstimator(WeylSamplerBackend(model), twirl=True, model_error=True)
    data = estimator.run([(circuit, "YII")], precision=0).result()[0].data
    # The ZZ rotation averages to its cosine, and the qubit's own rotation adds up.
    assert abs(data.evs - np.cos(0.05) ** 8 * np.sin(-0.24)) < 5 * data.stds + 8 * 0.008 * 0.24
    assert data.stds < 0.01


def test_a_narrower_circuit_feels_its_neighbour_in_zero(crosstalk):
    narrow, wide = QuantumCircuit(2), QuantumCircuit(3)
    for circuit in (narrow, wide):
        circuit.h(1)
        circuit.cz(0, 1)
    estimator = WeylEstimator(WeylSamplerBackend(crosstalk[2]))
    first, second = estimator.run([(narrow, "YI"), (wide, "IYI")], precision=0).result()
    # The wide circuit also has the idle qubit's own errors, which flip it now and then.
    assert first.data.evs == pytest.approx(second.data.evs, abs=1e-4)


def test_a_layers_local_noise_survives_a_file_and_yields_to_a_later_gate(crosstalk, tmp_path):
    _, circuit, model = crosstalk
    model.save(tmp_path / "model.json")
    assert WeylNoiseModel.load(tmp_path / "model.json") == model
    later = aer.NoiseModel()
    later.add_quantum_error(aer.depolarizing_error(0.03, 2), "cz", [0, 1])
    device = EditingDevice({**errors("cz"), "cz": aer.depolarizing_error(0.03, 2)}, with_crosstalk)
    with pytest.warns(WeylWarning, match="no uncertainty for cz"):
        error, std = misses(model.merge(later), circuit, device.state(circuit))
    assert (np.abs(error) < 5 * std).all() and std.max() < 0.02


def test_crosstalk_on_three_qubits_falls_back_to_pauli_errors_with_a_warning(crosstalk):
    with pytest.warns(WeylWarning, match="no coherent errors"):
        plan = LearningPlan(*crosstalk[:2], locality=[(0, 1, 2)])
    twirled = LearningPlan(*crosstalk[:2], locality=[(0, 1, 2)], twirled=True)
    assert plan.num_circuits == twirled.num_circuits


@pytest.mark.parametrize(("chances", "split"), [((0.02, 0), "readout"), ((0.08, 0.03), "even")])
def test_preparation_error_is_found_and_the_model_stays_physical(chances, split, tmp_path):
    def misprepared(circuit):
        start = circuit.copy_empty_like()
        for qubit, chance in enumerate(chances):
            start.append(aer.pauli_error([("X", chance), ("I", 1 - chance)]), [qubit])
        return start.compose(circuit)

    device, circuit = EditingDevice(errors("cz"), misprepared), trotter("cz")
    with pytest.warns(WeylWarning, match=r"preparation error: \d.\d% on qubit 0"):
        model = learn_noise(device, circuit, 1_000_000, split=split, **FEW)
    model.save(tmp_path / "model.json")
    assert model.channel("cz", (0, 1)).to_ptm().data.diagonal()[1:].real.max() < 1
    error, std = misses(model, circuit, device.state(circuit))
    assert (np.abs(error) < 5 * std).all()
    estimator = WeylEstimator(WeylSamplerBackend(model), model_error=True)
    data = estimator.run([(circuit, "ZZ")], precision=0).result()[0].data
    assert (
        abs(data.evs - device.state(circuit).expectation_value(SparsePauliOp("ZZ"))) < 5 * data.stds
    )


def test_a_dead_gate_is_named_and_costs_the_others_nothing(tmp_path):
    circuit, good = QuantumCircuit(3), aer.depolarizing_error(0.01, 2)
    circuit.cz([0, 1], [1, 2])
    noise = aer_device({("cz", (0, 1)): aer.depolarizing_error(1, 2), ("cz", (1, 2)): good})
    with pytest.warns(WeylWarning, match=r"sequences of cz\(0, 1\) had no signal"):
        model = learn_noise(WeylSamplerBackend(noise.options.noise_model), circuit, 300_000, 1)
    model.save(tmp_path / "model.json")
    fidelity = model.channel("cz", (1, 2)).fidelity("ZZ")
    assert z_score(fidelity, 0.99) < 5 and fidelity.s < 1e-3
    assert model.channel("cz", (0, 1)).infidelity > 0.85


def test_noise_that_the_model_cannot_express_is_reported():
    rng = np.random.default_rng(0)

    def drifting(circuit):
        result, angle = circuit.copy_empty_like(), rng.normal(0, 0.05)
        for instruction in circuit.data:
            result._append(instruction)
            if instruction.name == "cz":
                result.unitary(RZGate(angle), [0])
        return result

    with pytest.warns(WeylWarning, match="such as drift"):
        learn_noise(EditingDevice(errors("cz"), drifting), trotter("cz"), 500_000, **FEW)


@pytest.fixture(scope="module")
def small_plan():
    noise = aer_device(errors("cz")).options.noise_model
    return LearningPlan(WeylSamplerBackend(noise), trotter("cz"), 100_000, seed=1, lengths=[6])


def test_an_experiment_of_a_plan_runs_alone_and_is_analysed_again_from_a_file(small_plan):
    data = small_plan.experiments[0].run(shots=500).block_for_results()
    assert z_score(by_pauli(data)["ZZ"], true_fidelity(errors("cz")["cz"], "ZZ")) < 5
    assert data.figure(0).figure.axes
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    again = WeylRBAnalysis().run(loaded, replace_results=True).block_for_results()
    assert WeylNoiseModel.from_experiments(again) == WeylNoiseModel.from_experiments(data)
    loaded.metadata["weyl_gate_set"]["version"] = 3
    with pytest.raises(WeylError, match="Upgrade"):
        LearningPlan.analyze([loaded])


def test_options_that_do_not_apply_are_refused(small_plan):
    experiment = small_plan.experiments[0]
    for call in (
        experiment.run_adaptive,
        lambda: experiment.set_experiment_options(elements="all"),
    ):
        with pytest.raises(WeylError, match="twirled=True"):
            call()
    for options in (
        {"split": "half"},
        {"twirled": "yes"},
        {"lengths": [100_000] * 2 + [99_999, 99_998, 99_997]},
    ):
        with pytest.raises(WeylError):
            LearningPlan(experiment.backend, trotter("cz"), **options)


def test_too_many_samples_are_refused_before_they_are_listed():
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    experiment = LearningPlan(WeylSamplerBackend(), circuit, total_shots=10_000).experiments[0]
    experiment.set_experiment_options(num_samples=2**40)
    with pytest.raises(WeylError, match="num_samples"):
        experiment.circuits()
