"""The nearest physical channel to a learned one that has coherent errors and damping."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM, Operator, Pauli, random_quantum_channel
from scipy.linalg import expm, logm

from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.physical import nearest_physical

LABELS = pauli_labels(2)[1:]
ANGLE = 0.05


def learned(seed):
    """Dephasing, damping and a ZZ rotation, with scatter that makes some of the rates negative."""
    scatter = 2e-4 * np.random.default_rng(seed).normal(size=15)
    rates = scatter + [1e-3 * (label in ("IZ", "ZI")) for label in LABELS]
    generator = ANGLE * error_generator("rotation", "ZZ") + 1e-3 * error_generator("damping", "IZ")
    for rate, label in zip(rates, LABELS, strict=True):
        generator = generator + rate * error_generator("pauli", label)
    return Channel(expm(generator)), rates


@pytest.mark.parametrize("seed", range(3))
def test_no_physical_channel_is_nearer(seed):
    channel, _ = learned(seed)
    given, found = channel.to_ptm(), nearest_physical(channel)[0].to_ptm()
    assert found.is_cptp()
    assert not given.is_cptp()
    # The projection onto a convex set makes an obtuse angle with every other point of the set.
    others = [PTM(Operator(Pauli(label))) for label in ("II", *LABELS)]
    others += [PTM(random_quantum_channel(4, 4, rank=2, seed=k)) for k in range(10)]
    for other in others:
        assert np.vdot(given.data - found.data, other.data - found.data).real < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_the_angle_stays_and_the_infidelity_moves_less_than_by_clipping(seed):
    channel, rates = learned(seed)
    physical, _ = nearest_physical(channel)
    rotation = error_generator("rotation", "ZZ")
    angle = np.vdot(rotation, logm(physical.matrix)).real / np.vdot(rotation, rotation)
    # The angle moves by the product of itself and the change of the rates, at most.
    clipped = np.maximum(-rates, 0).sum()
    assert abs(angle - ANGLE) < ANGLE * clipped
    # What clipping would add to the identity's probability alone is shared among all that stay.
    assert 0 <= physical.infidelity - channel.infidelity < clipped / 2
