"""The error bars of predictions from a twirled fit, against the scatter of repeated runs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import DensityMatrix, SuperOp
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_weyl import WeylEstimator, WeylNoiseModel, WeylRBExperiment, WeylSamplerBackend
from qiskit_weyl.learning.fitting.joint_errors import damping_covariance, damping_errors
from qiskit_weyl.learning.statistics.estimates import Estimates
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.model import model_from_parts, parts_of
from qiskit_weyl.noise.parts import NoiseParts
from tests.learning.oracle import learn

DEPTH, READOUT = 20, (0.02, 0.05)


def noisy_cz(gamma):
    damping = SuperOp(amplitude_damping_error(gamma).to_quantumchannel())
    depolarizing = SuperOp(depolarizing_error(0.01, 2).to_quantumchannel())
    return SuperOp(CZGate()).compose(depolarizing).compose(damping.tensor(damping))


def learned(channel, seed):
    experiment = WeylRBExperiment(CZGate(), [0, 1], lengths=[4, 32], num_samples=6)
    return model_from_parts(learn(experiment, channel, 500, seed, readout=READOUT).parts())


def predict(model, observables=("IZ", "ZI", "ZZ"), readout=True):
    circuit = QuantumCircuit(2)
    for _ in range(DEPTH):
        circuit.cz(0, 1)
    estimator = WeylEstimator(WeylSamplerBackend(model), model_error=True, readout=readout)
    return estimator.run([(circuit, list(observables))], precision=0).result()[0].data


def truth(channel):
    chances = DensityMatrix.from_label("00").evolve(channel.power(DEPTH)).probabilities()
    one, read = np.ones(2), np.array([1 - 2 * READOUT[0], 2 * READOUT[1] - 1])
    return np.array([np.kron(one, read), np.kron(read, one), np.kron(read, read)]) @ chances


def test_bars_follow_the_damping_that_the_model_leaves_out():
    bars = []
    for gamma in (0.0, 0.002):
        channel = noisy_cz(gamma)
        results = [predict(learned(channel, seed)) for seed in range(12)]
        errors = np.array([each.evs for each in results]) - truth(channel)
        stds = np.array([each.stds for each in results])
        assert np.abs(errors / stds).max() < 5
        bars.append(np.median(stds))
    assert bars[1] > 2 * bars[0]


def test_readout_covariance_is_the_scatter_of_the_flips():
    experiment = WeylRBExperiment(CZGate(), [0, 1], lengths=[2, 4], num_samples=6)
    fits = [learn(experiment, noisy_cz(0), 500, seed, readout=(0.01, 0.08)) for seed in range(30)]
    scores = []
    for parts in (fit.parts() for fit in fits):
        errors = [parts.readout[q].matrix[[0, 1], [1, 0]] - [0.01, 0.08] for q in (0, 1)]
        information = parts.covariances[0].information.toarray()
        # Each flip, and their difference, which is all that a qubit on the equator feels.
        mixes = np.kron(np.eye(2), [[1, 0], [0, 1], [1, -1]])
        variances = np.diag(mixes @ np.linalg.inv(information) @ mixes.T)
        scores.append(mixes @ np.ravel(errors) / np.sqrt(variances))
        assert information[0, 1] < 0
        assert variances[0] < variances[1]
    # The logarithm of the RMS of n normal scores has the standard deviation 1 / √(2n).
    rms = np.sqrt(np.mean(np.reshape(scores, (-1, 3)) ** 2, axis=0))
    assert np.abs(np.log(rms)).max() < 5 / np.sqrt(2 * 60)


def test_damping_that_is_left_out_errs_by_its_effect_on_its_own_qubit():
    measured = Estimates.independent(np.array([3e-3, -3e-3]), 1e-3)
    parts = NoiseParts(
        gates={("cz", (0, 1)): Channel(np.eye(16))},
        covariances=damping_covariance({("cz", (0, 1)): (measured, np.zeros(2))}),
    )
    stds = predict(model_from_parts(parts), ["IZ", "ZI"], readout=False).stds
    assert stds == pytest.approx([DEPTH * np.sqrt(3**2 - 1) * 1e-3, 0], abs=1e-3)


def test_the_errors_survive_a_file_and_a_merge(tmp_path):
    model, later = learned(noisy_cz(0.002), 0), learned(noisy_cz(0.002), 1)
    model.save(tmp_path / "model.json")
    loaded = WeylNoiseModel.load(tmp_path / "model.json")
    assert parts_of(loaded).covariances == parts_of(model).covariances
    assert predict(loaded).stds == pytest.approx(predict(model).stds)
    assert predict(model.merge(later)).stds == pytest.approx(predict(later).stds)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.floats(-6, 6)] * 2, st.booleans()), min_size=1, max_size=5))
def test_the_information_is_the_inverse_of_common_and_own_errors(gates):
    values, stds = 1e-3 * np.array(gates)[:, :2], np.full(2 * len(gates), 1e-3)
    kept = np.maximum(values, 0) * np.array(gates)[:, 2:]
    (joint,) = damping_covariance(
        {
            ("cz", (k, k + 1)): (Estimates.independent(own, 1e-3), kept[k])
            for k, own in enumerate(values)
        }
    )
    joint.check_positive_definite()
    common, own = damping_errors(values.ravel(), stds, kept.ravel())
    covariance = np.linalg.inv(joint.information.toarray())[:-1, :-1]
    assert covariance == pytest.approx(np.outer(common, common) + np.diag(own**2), abs=1e-12)
    assert own[kept.ravel() > 0] == pytest.approx(1e-3)
