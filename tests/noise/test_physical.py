"""The nearest physical channel to a learned one that has coherent errors and damping."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import PTM, random_quantum_channel
from scipy.linalg import expm, logm

from qiskit_weyl.algebra.generators import error_generator
from qiskit_weyl.algebra.paulis import pauli_labels, swap_qiskit_order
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


def size_of(kind, label, channel):
    generator = error_generator(kind, label) * (1 - np.eye(16))
    return np.vdot(generator, logm(channel.matrix)).real / np.vdot(generator, generator)


@pytest.mark.parametrize("seed", range(3))
def test_the_angle_the_damping_and_the_infidelity_stay(seed):
    channel, rates = learned(seed)
    physical, _ = nearest_physical(channel)
    assert physical.to_ptm().is_cptp()
    assert not channel.to_ptm().is_cptp()
    # Each moves by no more than the order of the rotation times the change of the rates.
    clipped = np.maximum(-rates, 0).sum()
    assert abs(size_of("rotation", "ZZ", physical) - ANGLE) < ANGLE * clipped
    assert abs(size_of("damping", "IZ", physical) - 1e-3) < ANGLE * clipped
    assert abs(physical.infidelity - channel.infidelity) < ANGLE**2 * clipped


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.integers(1, 2), st.sampled_from([0.01, 0.3, 1]))
def test_any_channel_stays_if_physical_and_otherwise_moves_little(seed, width, strength):
    rng, size = np.random.default_rng(seed), 4**width
    noise = PTM(random_quantum_channel(2**width, rank=1 + seed % 3, seed=seed)).data.real
    exact = Channel(swap_qiskit_order(strength * noise + (1 - strength) * np.eye(size)))
    assert nearest_physical(exact) == (exact, False)
    scatter = 1e-4 * rng.normal(size=(size, size)) * (np.arange(size) > 0)[:, None]
    physical, _ = nearest_physical(Channel(exact.matrix + scatter))
    assert physical.to_ptm().is_cptp()
    assert np.abs(physical.matrix - exact.matrix).max() < size * 5e-4
