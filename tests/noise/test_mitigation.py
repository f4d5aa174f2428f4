"""The noise of boxes, against dense matrices and through the runtime's error cancellation."""

import warnings
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import DCXGate, RZZGate
from qiskit.quantum_info import PTM, Operator, PauliLindbladMap, QubitSparsePauli, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer

from qiskit_weyl import WeylError, WeylNoiseModel, WeylSamplerBackend, WeylWarning, learn_noise

samplomatic = pytest.importorskip("samplomatic")
Twirl, InjectNoise = samplomatic.Twirl, samplomatic.InjectNoise

PULSE = aer.PauliLindbladError(["X", "Y", "Z"], [1e-5, 3e-5, 9e-5])
GATE = aer.PauliLindbladError(["IX", "ZY"], [2e-4, 5e-4])


def box_of(body, qubits, *annotations):
    circuit = QuantumCircuit(max(qubits) + 1, body.num_clbits)
    circuit.box(body, qubits, circuit.clbits, annotations=annotations)
    return circuit.data[0]


def model_with(**errors):
    noise = aer.NoiseModel()
    for name, error in errors.items():
        noise.add_all_qubit_quantum_error(error, name)
    return WeylNoiseModel.from_aer(noise)


def rates_of(model, box):
    ((_, noise),) = model.to_layer_noise_model([box])
    return {(letters, *sites): rate for letters, sites, rate in noise.to_sparse_list()}


def dressing_noise(names, left):
    """The twirled noise of a dressing, on the side of the content, for angles of quarter turns."""
    error, fidelities = PTM(PULSE.to_quantumchannel()), []
    for turns in product(range(4), repeat=3):
        ideal = noisy = PTM(np.eye(4))
        angles = iter(turns)
        for name in names:
            gate = QuantumCircuit(1)
            getattr(gate, name)(*([] if name == "sx" else [next(angles) * np.pi / 2]), 0)
            step = PTM(Operator(gate))
            ideal, noisy = ideal & step, noisy & (step if name == "rz" else step & error)
        fidelities.append(noisy.data @ ideal.data.T if left else ideal.data.T @ noisy.data)
    return np.mean(fidelities, axis=0).real


@pytest.mark.parametrize(
    ("dressing", "site", "decomposition", "gate"),
    [
        ("left", "after", "rzsx", DCXGate()),
        ("left", "before", "rzsx", DCXGate()),
        ("right", "after", "rzsx", DCXGate()),
        ("right", "before", "rzrx", DCXGate()),
        ("left", "after", "rzrx", RZZGate(0.4)),
    ],
)
def test_a_box_agrees_with_dense_matrices(dressing, site, decomposition, gate):
    left, body = dressing == "left", QuantumCircuit(3)
    body.append(gate, [0, 1])
    dressed = QuantumCircuit(3)
    dressed.sx(range(3))
    twirl = Twirl(dressing=dressing, decomposition=decomposition)
    # In ascending order, the gate acts on the sites 2 and 0, and site 1 is idle.
    box = box_of(body.compose(dressed, front=left), [7, 2, 4], twirl, InjectNoise("a", site=site))
    ((found_box, noise),) = model_with(
        sx=PULSE, rx=PULSE, **{gate.name: GATE}
    ).to_layer_noise_model([box])
    names = {"rzsx": ["rz", "sx", "rz", "sx", "rz"], "rzrx": ["rz", "rx", "rz"]}[decomposition]
    single = dressing_noise(names, left)
    pulses, identity = np.kron(np.kron(single, single), single), PTM(np.eye(64))
    ideal, error = (
        identity.compose(PTM(step), [2, 0]).data.real
        for step in (Operator(gate), GATE.to_quantumchannel())
    )
    noisy = error @ ideal @ pulses if left else pulses @ error @ ideal
    expected = (noisy @ ideal.T if site == "after" else ideal.T @ noisy).diagonal()
    found = [noise.pauli_fidelity(QubitSparsePauli(pauli)) for pauli in pauli_basis(3)]
    assert found_box == box
    # The rates are averaged where the fidelities should be, which differs in the second order.
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)


def cz_box(qubits):
    body = QuantumCircuit(len(qubits))
    body.cz(0, 1)
    return box_of(body, qubits, Twirl())


def test_a_layer_gives_its_crosstalk_and_what_is_left_out_is_named():
    noise = PauliLindbladMap.from_sparse_list([("ZZ", [1, 2], 0.01), ("X", [3], 0.02)], 4)
    model = WeylNoiseModel.from_pauli_lindblad_map(noise, [("cz", (0, 1))])
    with pytest.warns(WeylWarning, match=r"no noise.*: sx\(0\), sx\(1\), sx\(2\), sx\(3\)\."):
        assert rates_of(model, cz_box([1, 0, 3, 2])) == {("ZZ", 1, 2): 0.01, ("X", 3): 0.02}
    model = model.merge(model_with(sx=aer.PauliLindbladError(["Z"], [1e-4])))
    with pytest.warns(WeylWarning, match=r"qubits \[2, 3\], which lie outside"):
        assert rates_of(model, cz_box([0, 1]))["Z", 1] == pytest.approx(0.01 + 1e-4)
    with pytest.warns(WeylWarning, match=r"no noise.*: cz\(1, 2\)\."):
        rates_of(model, cz_box([1, 2]))


def test_coherent_errors_and_readout_are_twirled():
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.coherent_unitary_error(RZZGate(0.1).to_matrix()), "cz")
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.03, 0.97]])
    model, body = WeylNoiseModel.from_aer(noise), QuantumCircuit(1, 1)
    body.measure(0, 0)
    with pytest.warns(WeylWarning, match="sx"):
        rates = [rates_of(model, box) for box in (cz_box([0, 1]), box_of(body, [3], Twirl()))]
    assert rates[0] == pytest.approx({("ZZ", 0, 1): -np.log(np.cos(0.1)) / 2})
    assert rates[1] == pytest.approx({("X", 0): -np.log(0.96) / 2})


def test_bad_boxes_are_refused():
    free, resetting = QuantumCircuit(2), QuantumCircuit(2)
    free.rzz(Parameter("a"), 0, 1)
    resetting.reset(0)
    model = model_with(cz=aer.depolarizing_error(1, 2))
    for boxes, message in [
        (None, "find_unique_layers"),
        (free, "find_unique_layers"),
        (cz_box([0, 1]), "find_unique_layers"),
        ([box_of(free, [0, 1])], "values for their parameters"),
        ([box_of(resetting, [0, 1])], r"reset\(0\)"),
        ([cz_box([0, 1])], r"cz\(0, 1\) cannot be mitigated"),
    ]:
        with pytest.raises(WeylError, match=message):
            model.to_layer_noise_model(boxes)


def test_the_runtime_cancels_the_errors_of_a_learned_model():
    runtime = pytest.importorskip("qiskit_ibm_runtime.executor_estimator")
    noise = aer.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.depolarizing_error(0.005, 1), ["sx", "x"])
    error = aer.pauli_error([("II", 0.98), ("IX", 0.015), ("ZZ", 0.005)])
    turn = aer.coherent_unitary_error(RZZGate(0.05).to_matrix())
    noise.add_all_qubit_quantum_error(error.compose(turn), "cz")
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.03, 0.97]])
    circuit = QuantumCircuit(2)
    for _ in range(4):
        circuit.sx([0, 1])
        circuit.x([0, 1])
        circuit.sx([0, 1])
        circuit.cz(0, 1)
    model = learn_noise(WeylSamplerBackend(noise), circuit, 10**6, seed=1)
    estimator = runtime.Estimator(AerSimulator(noise_model=noise, method="density_matrix"))
    options, pubs = estimator.options, [(circuit, "ZZ")]
    options.resilience.pec_mitigation = True
    options.twirling.num_randomizations, options.twirling.shots_per_randomization = 2000, 16
    options.simulator.layer_noise_model, options.simulator.seed_simulator = [], 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", WeylWarning)
        boxes = estimator.find_unique_layers(pubs)
        options.resilience.layer_noise_model = model.to_layer_noise_model(boxes)
    data = estimator.run(pubs).result()[0].data
    # Uncancelled, the CZ gates would take 11% of the value, and the twirls' gates 8%.
    assert abs(data.evs - 1) < 5 * data.stds < 0.08
