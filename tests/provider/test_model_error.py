"""The model's error against finite differences of the values, over models rebuilt from scratch."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import PTM, DensityMatrix, Pauli, SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.linalg import expm
from scipy.sparse import csr_array

from qiskit_weyl import (
    Channel,
    Layer,
    SparsePauliChannel,
    WeylError,
    WeylEstimator,
    WeylSamplerBackend,
    WeylWarning,
)
from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.noise.channels import sparse_pauli
from qiskit_weyl.noise.covariance import JointCovariance, Term
from qiskit_weyl.noise.model import model_from_parts
from qiskit_weyl.noise.parts import NoiseParts, Readout, readout_matrix
from qiskit_weyl.simulation.sensitivity import gradient, settling

ONE = [("rotation", "X"), ("rotation", "Z"), ("pauli", "Y"), ("damping", "Z")]
TWO = [("rotation", "ZZ"), ("rotation", "IX"), ("pauli", "XZ"), ("pauli", "YI"), ("damping", "ZI")]


def chain_terms(width):
    terms = [Term("sx", (q,), *each) for q in range(width) for each in ONE]
    terms += [Term("cz", (q, q + 1), *each) for q in range(width - 1) for each in TWO]
    terms += [Term("readout", (q,), "flip", bit) for q in range(width) for bit in "01"]
    return terms + [Term("preparation", (q,), "flip", "0") for q in range(width)]


def joint_parts(terms, numbers):
    exponents, flips, preparation = {}, {}, {}
    for (source, qubits, kind, label), number in zip(terms, numbers, strict=True):
        if source == "readout":
            flips.setdefault(qubits[0], []).append(number)
        elif source == "preparation":
            preparation[qubits[0]] = number
        else:
            key = source, qubits
            exponents[key] = exponents.get(key, 0) + number * error_generator(kind, label)
    return NoiseParts(
        gates={key: Channel(expm(exponent)) for key, exponent in exponents.items()},
        readout={qubit: readout_matrix(*pair) for qubit, pair in flips.items()},
        preparation=preparation,
    )


def joint_case(width, seed, zero=()):
    """Return a function from numbers to parts, the numbers, their covariance and the model."""
    rng, terms = np.random.default_rng(seed), chain_terms(width)
    numbers = rng.uniform(0.002, 0.02, len(terms)) * [term.kind not in zero for term in terms]
    covariance = random_covariance(rng, len(terms))
    fit = JointCovariance(tuple(terms), csr_array(np.linalg.inv(covariance)))
    parts = replace(joint_parts(terms, numbers), covariances=(fit,))
    return lambda x: joint_parts(terms, x), numbers, covariance, parts


def random_covariance(rng, size):
    root = rng.normal(0, 1e-3, (size, size + 3))
    return root @ root.T / size


def run(parts, circuit, observables, values=None, **options):
    estimator = WeylEstimator(WeylSamplerBackend(model_from_parts(parts)), **options)
    return estimator.run([(circuit, observables, values)]).result()[0].data


def differenced(value, numbers, covariance):
    steps = 1e-6 * np.eye(len(numbers))
    slopes = np.array([value(numbers + step) - value(numbers - step) for step in steps]) / 2e-6
    return np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes))


def check(case, circuit, observables, rtol, **options):
    build, numbers, covariance, parts = case
    expected = differenced(
        lambda x: run(build(x), circuit, observables, method="exact", **options).evs,
        numbers,
        covariance,
    )
    found = run(parts, circuit, observables, model_error=True, **options)
    assert expected.min() > 1e-5
    np.testing.assert_allclose(found.model_stds, expected, rtol=rtol)
    np.testing.assert_array_equal(found.stds, found.model_stds)


def ansatz(width, depth, seed=None):
    """Return a brickwork at random angles, or without a seed a Clifford one."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for layer in range(depth):
        for qubit in range(width):
            circuit.sx(qubit)
            circuit.rz(np.pi / 2 if seed is None else rng.uniform(-3, 3), qubit)
            circuit.sx(qubit)
        for qubit in range(layer % 2, width - 1, 2):
            circuit.cz(qubit, qubit + 1)
    return circuit


def test_joint_fit_agrees_with_density_matrices():
    build, numbers, covariance, parts = joint_case(3, 0)
    circuit, observable = ansatz(3, 3, 1), SparsePauliOp(["ZZI", "IXY", "III"], [1, -0.5, 2])

    def value(x):
        own = build(x)
        flips = [own.preparation[qubit] for qubit in (2, 1, 0)]
        state = DensityMatrix(reduce(np.kron, [np.diag([1 - p, p]) for p in flips]))
        for each in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in each.qubits]
            state = state.evolve(each.operation, qubits)
            if (channel := own.gates.get((each.name, tuple(qubits)))) is not None:
                state = state.evolve(PTM(channel.to_ptm()), qubits)
        return state.expectation_value(observable).real

    found = run(parts, circuit, observable, model_error=True)
    assert found.evs == pytest.approx(value(numbers))
    # The slopes of a term hold up to the square of the noise.
    assert found.model_stds == pytest.approx(differenced(value, numbers, covariance), rel=2e-3)


@pytest.mark.parametrize("twirl", [False, True])
def test_readout_and_twirls(twirl):
    check(joint_case(2, 1), ansatz(2, 3, 2), ["ZZ", "XI", "0+"], 2e-3, readout=True, twirl=twirl)


def test_entries_that_are_zero_have_derivatives():
    # Every one of these values is 0, and the model's own light cones stop short.
    circuit = ansatz(3, 2)
    check(joint_case(3, 2, zero=("rotation", "damping")), circuit, ["IIZ", "IYI", "ZII"], 2e-3)


def test_measurements_and_noise_in_a_conditional():
    circuit = QuantumCircuit(2, 1).compose(ansatz(2, 1, 3))
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.compose(ansatz(2, 1, 4), inplace=True)
    with otherwise:
        circuit.sx(1)
    check(joint_case(2, 3), circuit, ["ZI", "XZ"], 2e-3)


@pytest.mark.filterwarnings("ignore::qiskit_weyl.WeylWarning")
def test_twirled_boxes_with_their_measurements():
    twirl, circuit = [pytest.importorskip("samplomatic").Twirl()], QuantumCircuit(3, 3)
    with circuit.box(twirl):
        circuit.compose(ansatz(3, 1, 12), inplace=True)
        circuit.cz(1, 2)
    with circuit.box(twirl):
        circuit.ry(0.8, 0)
        circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.sx(1)
    with circuit.box(twirl):
        circuit.measure([1, 2], [1, 2])
    check(joint_case(3, 10), circuit, ["ZZI", "IZI"], 2e-3, readout=True)


def test_a_gauge_direction_cancels():
    terms = [Term("readout", (0,), "flip", bit) for bit in "01"]
    terms.append(Term("preparation", (0,), "flip", "0"))
    gauge = np.array([0.96, 0.96, -0.98])  # It keeps (1 − 2 p)(1 − 2 r) for p = 0.01 and r = 0.02.
    covariance = 1e-8 * np.eye(3) + 1e-2 * np.outer(gauge, gauge)
    fit = JointCovariance(tuple(terms), csr_array(np.linalg.inv(covariance)))
    parts = replace(joint_parts(terms, [0.02, 0.02, 0.01]), covariances=(fit,))
    circuit = QuantumCircuit(1)
    circuit.ry(0.4, 0)
    assert run(parts, circuit, "Z", model_error=True, readout=True).model_stds < 3e-4
    assert run(parts, circuit, "Z", model_error=True).model_stds > 0.1


def test_channels_and_readout_with_errors_of_their_own():
    rng, size = np.random.default_rng(4), 63
    covariance = np.zeros((size + 7, size + 7))
    covariance[:size, :size] = random_covariance(rng, size)
    covariance[size:, size:] = np.diag(rng.uniform(1e-6, 2e-6, 7))
    numbers = np.append(rng.uniform(0.97, 0.99, size), [0, 0.01, 0.02, 0.03, 0.98, 0.97, 0.99])

    def build(x):
        wide, narrow, stds = np.diag([1, *x[:size]]), np.diag([1, *x[-3:]]), np.zeros((4, 4))
        narrow[[1, 2], [2, 0]] = x[size : size + 2]
        errors = np.sqrt(covariance.diagonal()[size:])
        stds[[1, 2], [2, 0]] = errors[:2]
        own = {"covariance": np.diag([0, *errors[-3:] ** 2]), "element_stds": stds}
        shared = Channel(narrow, **own)
        gates = {
            ("ccx", (2, 0, 1)): Channel(wide, covariance=np.pad(covariance[:size, :size], (1, 0))),
            ("sx", None): shared,
            ("measure", None): shared,
        }
        return NoiseParts(
            gates=gates, readout={None: Readout(readout_matrix(*x[-5:-3]), errors[2:4])}
        )

    circuit = ansatz(3, 1, 5)
    circuit.ccx(2, 0, 1)
    circuit.compose(ansatz(3, 1, 6), inplace=True)
    with pytest.warns(WeylWarning, match="cz"):
        check((build, numbers, covariance, build(numbers)), circuit, ["ZXZ"], 1e-5, readout=True)


# A mixture's probabilities are differentiated as rates, which is off by the noise of one layer.
@pytest.mark.filterwarnings("ignore::qiskit_weyl.WeylWarning")
@pytest.mark.parametrize(("form", "rtol"), [("lindblad", 1e-5), ("mixture", 0.05)])
def test_a_layer_and_its_marginals_share_their_errors(form, rtol):
    errors = [("X", [0]), ("ZZ", [0, 1]), ("YX", [1, 2]), ("Z", [3]), ("XYZ", [0, 2, 3])]
    errors += [("XX", [2, 3]), ("XZ", [3, 4])]
    generators = tuple(sparse_pauli(*error) for error in errors)
    numbers = np.array([0.004, 0.003, 0, 0.002, 0.004, 0.005, 0.001])
    covariance = random_covariance(np.random.default_rng(5), len(numbers))

    def build(x):
        channel = SparsePauliChannel(5, generators, x, form, covariance=covariance)
        return NoiseParts(
            layers=(Layer((("cz", (0, 1)), ("cz", (2, 3))), (1, 0, 2, 3, 7), channel),)
        )

    circuit = ansatz(4, 3, 7)
    circuit.compose(ansatz(2, 1, 8), [1, 0], inplace=True)
    check((build, numbers, covariance, build(numbers)), circuit, ["ZZXI", "IYYZ", "XIII"], rtol)


@pytest.mark.parametrize("options", [{"method": "sample"}, {"cutoff": 0.01}])
def test_other_methods_add_their_own_error(options):
    parts, circuit = joint_case(4, 6)[3], ansatz(4, 4, 9)
    exact = run(parts, circuit, "ZIZI", model_error=True)
    plain = run(parts, circuit, "ZIZI", seed=1, **options)
    found = run(parts, circuit, "ZIZI", seed=1, model_error=True, **options)
    assert found.evs == plain.evs
    assert found.model_stds == pytest.approx(exact.model_stds)
    assert found.stds == pytest.approx(np.hypot(plain.stds, exact.model_stds))


def test_a_truncated_gradient_is_good_to_a_tenth(monkeypatch):
    parts, circuit, observable = joint_case(8, 7)[3], ansatz(8, 7, 10), "IIIZZIII"
    exact = run(parts, circuit, observable, model_error=True, method="exact")
    # A circuit small enough to check would otherwise be contracted.
    monkeypatch.setattr(gradient, "cheap_results", lambda *_, **__: {})
    monkeypatch.setattr(settling, "_GROWTH", 0)
    rough = run(parts, circuit, observable, model_error=True, cutoff=0.05)
    assert rough.model_stds == pytest.approx(exact.model_stds, rel=0.1)
    assert rough.model_stds != pytest.approx(exact.model_stds, rel=1e-6)


def test_broadcasting_projectors_and_an_executor():
    parts, circuit = joint_case(12, 8)[3], ansatz(12, 1, 11)
    circuit.rz(Parameter("t"), 0)
    circuit.sx(0)
    projector = SparseObservable("I" * 7 + "00+01")
    observables = [
        [projector],
        [SparsePauliOp.from_sparse_observable(projector)],
        [Pauli("I" * 12)],
    ]
    values = np.linspace(0, 1, 4)[:, None]
    with ThreadPoolExecutor(2) as executor:
        found = run(parts, circuit, observables, values, model_error=True, executor=executor)
    assert found.model_stds.shape == (3, 4)
    np.testing.assert_allclose(found.model_stds[0], found.model_stds[1], rtol=1e-9)
    assert len(set(found.model_stds[0])) == 4
    assert not found.model_stds[2].any()


def test_a_program_that_uses_a_joint_fit_exits_cleanly(tmp_path):
    (path := tmp_path / "model.pickle").write_bytes(
        pickle.dumps(model_from_parts(joint_case(2, 1)[3]))
    )
    program = (
        "import pathlib, pickle, sys, qiskit, qiskit_weyl as weyl\n"
        "backend = weyl.WeylSamplerBackend(pickle.loads(pathlib.Path(sys.argv[1]).read_bytes()))\n"
        "estimator = weyl.WeylEstimator(backend, model_error=True)\n"
        "print(estimator.run([(qiskit.QuantumCircuit(1), 'Z')]).result()[0].data.model_stds)"
    )
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, check=True)
    assert float(done.stdout) > 0


def test_missing_uncertainty_is_reported():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cz")
    estimator = WeylEstimator(WeylSamplerBackend(noise), model_error=True)
    with pytest.warns(WeylWarning, match="no uncertainty for this circuit"):
        assert estimator.run([(ansatz(2, 1, 0), "ZZ")]).result()[0].data.model_stds == 0
    parts = joint_case(2, 9)[3]
    parts = replace(parts, gates={**parts.gates, ("rz", None): Channel(np.diag([1, 0.9, 1, 0.9]))})
    with pytest.warns(WeylWarning, match="no uncertainty for rz"):
        assert run(parts, ansatz(2, 1, 0), "ZZ", model_error=True).model_stds > 0
    assert "model_stds" not in run(parts, ansatz(2, 1, 0), "ZZ")
    with pytest.raises(WeylError, match="True or False"):
        WeylEstimator(model_error="no")
