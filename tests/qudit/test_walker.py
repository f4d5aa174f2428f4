"""The Poisson walker on an arbitrary complex generator, against matrix exponentials."""

import pickle

import numpy as np
import pytest
from scipy.linalg import expm

from qiskit_weyl.simulation.program.steps import (
    EVOLUTION,
    LAST,
    STATE,
    Program,
    Step,
    assemble,
    pack_strings,
)
from qiskit_weyl.simulation.sampler.general_walker import GeneralWalker
from qiskit_weyl.simulation.sampler.paths import LOG_UNIT, PATHS, X2, X


def walker_and_terms(time):
    """Return a walker on two sites of three letters, which starts on string 5 and sums the end."""
    rng = np.random.default_rng(0)
    pair, single = (
        time * rng.normal(size=(n, n, 2)) @ [1, 1j] * rng.random((n, 1)) ** 2 / n for n in (9, 3)
    )
    closing = np.zeros((3, 3))
    closing[:, 0] = 1
    steps = [Step(EVOLUTION, [0, 1, 1], [0, LAST, LAST], 0)]
    steps += [Step(STATE, [site], [0], 90) for site in range(2)]
    program = Program(assemble(steps, 2), np.concatenate([pair, single, closing], axis=None), 3)
    walker = GeneralWalker(program, pack_strings([[(0, 2), (1, 1)]]), np.ones(1))
    return pickle.loads(pickle.dumps(walker)), np.array([pair, np.kron(single, np.eye(3))])


def test_both_parts_of_the_mean_and_the_bound():
    walker, terms = walker_and_terms(1.0)
    expected = expm(terms.sum(axis=0))[5].sum()
    for part, truth in [(walker, expected.real), (walker.imaginary_part(), expected.imag)]:
        tally = part.tally(np.random.SeedSequence(1), 200_500)
        unit = np.exp(tally[LOG_UNIT]) / tally[PATHS]
        assert tally[PATHS] == 200_500
        assert abs(tally[X] * unit - truth) < 5 * np.sqrt(tally[X2]) * unit < 0.05
        assert tally[LOG_UNIT] <= walker.log_bound


def test_the_resampled_population_follows_heavy_paths_through_a_long_evolution():
    walker, terms = walker_and_terms(40.0)
    jumps = np.abs(terms).sum(axis=0) * (1 - np.eye(9))
    squares = jumps + np.diag(2 * terms.sum(axis=0).diagonal().real + jumps.sum(axis=1))
    expected = np.log(expm(squares)[5].sum())
    assert walker.log_second_moment(np.random.SeedSequence(2)) == pytest.approx(expected, abs=1)
    assert 2 * walker.tally(np.random.SeedSequence(2), 2000)[LOG_UNIT] < expected - 5
