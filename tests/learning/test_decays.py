import numpy as np
import pytest

from qiskit_weyl import WeylError
from qiskit_weyl.learning.statistics.decays import fit_decays
from qiskit_weyl.learning.statistics.doubling import next_length, squared_modulus
from qiskit_weyl.learning.statistics.estimates import CIRCUITS

LENGTHS = np.repeat([0, 8, 48, 288], 12)


def measure(expected, shots, rng):
    return 2 * rng.binomial(shots, (1 + expected) / 2) / shots - 1


def coverage(fit, truth):
    return np.mean(abs(fit.rate.values - truth) < 1.96 * fit.rate.std)


@pytest.mark.parametrize("error", [1e-4, 1e-3, 1e-2, 5e-2, 0.15])
def test_intervals_cover_under_shot_noise(error):
    expected = 0.95 * (1 - error) ** LENGTHS[:, None] * np.ones(3000)
    fit = fit_decays(LENGTHS, measure(expected, 200, np.random.default_rng(1)), 200)
    assert 0.92 < coverage(fit, 1 - error) < 0.98
    assert fit.good.mean() > 0.998


@pytest.mark.parametrize("angle", [0.01, 0.03, 0.1])
def test_intervals_cover_when_a_coherent_error_spreads_the_sequences(angle):
    rng = np.random.default_rng(2)
    walk = 2 * rng.binomial(LENGTHS[:, None], 0.5, (len(LENGTHS), 3000)) - LENGTHS[:, None]
    expected = 0.95 * 0.999 ** LENGTHS[:, None] * np.cos(angle * walk)
    fit = fit_decays(LENGTHS, measure(expected, 1000, rng), 1000)
    assert 0.92 < coverage(fit, 0.999 * np.cos(angle)) < 0.98


@pytest.mark.parametrize(
    ("modulus", "lengths"), [(0.96, [1, 2, 3, 5, 9, 17, 33]), (0.5, [0, 1, 2, 3])]
)
def test_complex_decay_gives_modulus_and_phase(modulus, lengths):
    rng, lengths = np.random.default_rng(3), np.repeat(lengths, 12)
    rate, roots = modulus * np.exp(2.2j), np.exp(2j * np.pi * np.arange(3) / 3)
    expected = 0.45 * np.exp(0.3j) * rate**lengths
    chances = (1 + 2 * (expected[:, None] * roots.conj()).real) / 3
    signals = (rng.multinomial(300, chances, (1000, len(lengths))) @ roots / 300).T
    fit = fit_decays(lengths, signals, 300)
    assert 0.92 < np.mean(abs(abs(fit.rate.values) - modulus) < 1.96 * fit.modulus_std) < 0.98
    assert 0.92 < np.mean(abs(np.angle(fit.rate.values) - 2.2) < 1.96 * fit.phase_std) < 0.98


@pytest.mark.parametrize("missing", [np.nan, complex(np.nan, 0.5)])
def test_a_missing_complex_signal_counts_as_no_circuit(missing):
    lengths = np.repeat([1, 2, 3, 5], 12)
    noise = np.random.default_rng(7).normal(0, 0.05, (len(lengths), 2)) @ [1, 1j]
    signals = (0.9 * (0.95 * np.exp(0.4j)) ** lengths + noise)[:, None]
    without = fit_decays(lengths[:-1], signals[:-1], 500)
    signals[-1] = missing
    masked = fit_decays(lengths, signals, 500)
    assert masked.rate.values == pytest.approx(without.rate.values)
    assert masked.rate.std == pytest.approx(without.rate.std)
    assert masked.rate.influence[CIRCUITS][-1] == 0


@pytest.mark.parametrize("rate", [-0.6, 0.0])
def test_negative_and_zero_rates(rate):
    lengths = np.repeat([0, 1, 2, 4], 12)
    expected = 0.9 * rate ** lengths[:, None] * np.ones(50)
    fit = fit_decays(lengths, measure(expected, 500, np.random.default_rng(4)), 500)
    assert np.all(abs(fit.rate.values - rate) < 5 * fit.rate.std)
    assert fit.rate.std.max() < 0.1


def test_shared_shots_give_correlated_rates():
    signal = measure(0.9 * 0.99 ** LENGTHS[:, None], 200, np.random.default_rng(5))
    fit = fit_decays(LENGTHS, np.hstack([signal, signal]), 200)
    assert fit.rate.covariance[0, 1] == pytest.approx(fit.rate.std[0] ** 2)


def test_decays_that_saw_no_error_are_exactly_uncorrelated():
    covariance = fit_decays(LENGTHS, np.ones((len(LENGTHS), 3)), 200).rate.covariance
    assert covariance[0, 0] > 0
    assert np.array_equal(covariance, covariance[0, 0] * np.eye(3))


def test_bad_decays_are_marked_and_perfect_ones_keep_an_error_bar():
    two_rates = (0.8**LENGTHS + 0.999**LENGTHS) / 2
    expected = np.stack([0 * LENGTHS, 0.3**LENGTHS, two_rates, 1 + 0 * LENGTHS], axis=1)
    fit = fit_decays(LENGTHS, measure(expected, 500, np.random.default_rng(6)), 500)
    assert fit.good.tolist() == [False, False, False, True]
    assert abs(fit.rate.values[1] - 0.3) < 2 * fit.rate.std[1]
    assert 0 < fit.rate.std[3] < 1e-5


def test_one_length_is_refused():
    with pytest.raises(WeylError, match="two lengths"):
        fit_decays([3, 3], [[0.5], [0.4]], 10)


def test_squared_modulus_is_unbiased():
    signals = 0.3j + np.random.default_rng(7).normal(size=(4, 40_000))
    estimates = squared_modulus(signals)
    assert abs(estimates.mean() - 0.09) < 5 * estimates.std() / 200


def test_doubling_stops_when_the_slowest_decay_has_fallen_to_a_third():
    rates, run = np.array([0.9, 0.99]), [1]
    while True:
        lengths = np.repeat(run, 2)
        if (length := next_length(lengths, rates ** lengths[:, None])) is None:
            break
        run.append(length)
    assert run == [1, 2, 3, 5, 9, 17, 33, 65]
