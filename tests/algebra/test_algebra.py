import numpy as np
import pytest
from qiskit.quantum_info import PTM, Kraus, Operator, Pauli, random_quantum_channel
from scipy.linalg import expm

from qiskit_weyl import WeylError
from qiskit_weyl.algebra.local import Evolution, Local, apply_map, connected_sites
from qiskit_weyl.algebra.paulis import pauli_index, pauli_label, pauli_labels, swap_qiskit_order
from qiskit_weyl.algebra.transfer import (
    embed,
    log_norm,
    overlaps,
    product_basis,
    row_norm,
    transfer_matrix,
)
from qiskit_weyl.algebra.weyl import (
    commutation_exponents,
    eigenvalues_from_probabilities,
    probabilities_from_eigenvalues,
    weyl_basis,
)


@pytest.mark.parametrize(("dim", "sites"), [(2, 2), (3, 2), (4, 1), (5, 1)])
def test_commutation_exponents_match_dense_conjugation(dim, sites):
    strings = product_basis(weyl_basis(dim), sites)
    phases = np.exp(2j * np.pi * commutation_exponents(dim, sites) / dim)
    conjugated = np.einsum("iab,jbc,idc->ijad", strings, strings, strings.conj())
    assert np.allclose(conjugated, phases[:, :, None, None] * strings)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_weyl_channel_eigenvalues_and_their_inverse(dim):
    strings = product_basis(weyl_basis(dim), 2)
    probabilities = np.random.default_rng(dim).dirichlet(np.ones(dim**4))
    matrix = transfer_matrix(np.sqrt(probabilities)[:, None, None] * strings, weyl_basis(dim))
    eigenvalues = eigenvalues_from_probabilities(probabilities, dim)
    assert np.allclose(matrix, np.diag(eigenvalues))
    assert np.allclose(probabilities_from_eigenvalues(eigenvalues, dim), probabilities)


def test_labels_follow_qiskit():
    for index, label in enumerate(pauli_labels(2)):
        assert (pauli_index(label), pauli_label(index, 2)) == (index, label)
        assert np.allclose(overlaps(Pauli(label).to_matrix(), weyl_basis(2)), 4 * np.eye(16)[index])
    with pytest.raises(WeylError, match="not a Pauli label"):
        pauli_index("XQ")


@pytest.mark.parametrize("positions", [(0, 1), (2, 0), (1, 2)])
def test_embedded_transfer_matrix_matches_qiskit(positions):
    channel = Kraus(random_quantum_channel(4, seed=1))
    expected = PTM(Operator(np.eye(8))).compose(channel, qargs=list(positions)).data
    ours = embed(transfer_matrix(channel.data), positions, 3)
    assert ours.dtype == float
    assert np.allclose(swap_qiskit_order(ours), expected)


def test_amplitude_damping_has_unit_norm_only_in_the_heisenberg_picture():
    matrix = transfer_matrix([np.diag([1, 0.7**0.5]), np.array([[0, 0.3**0.5], [0, 0]])])
    assert row_norm(matrix) == pytest.approx(1)
    assert row_norm(matrix.T) == pytest.approx(1.3)


@pytest.mark.parametrize("letters", [4, 9])
def test_local_maps_match_kronecker_products(letters):
    rng, one = np.random.default_rng(letters), np.eye(letters)
    a, b, c = rng.normal(size=(3, letters, letters)) / letters
    sites, columns = [7, 2, 5], rng.normal(size=(letters**3, 2))
    pair, diagonal = Local((5, 7), np.kron(a, b)), Local((2,), np.diag(c[0]))
    wide = np.kron(b, np.kron(one, a)), np.kron(one, np.kron(diagonal.array, one))
    steps = pair, diagonal, Evolution((pair, diagonal))
    for step, matrix in zip(steps, (*wide, expm(sum(wide))), strict=True):
        found = apply_map(step, sites, columns, letters)
        np.testing.assert_allclose(found, matrix @ columns, rtol=0, atol=1e-13)


def test_the_logarithmic_norm_is_the_slope_of_the_exponentials_norm():
    generator, time = np.random.default_rng(0).normal(size=(5, 5, 2)) @ [1, 1j] - np.eye(5), 1e-7
    slope = np.log(np.linalg.norm(expm(time * generator), np.inf)) / time
    assert log_norm(generator) == pytest.approx(slope, rel=1e-5)


def test_connected_sites_leave_out_unused_numbers():
    assert connected_sites([(9, 4), (2,), (6, 0, 9), (7, 3)]) == [(0, 4, 6, 9), (2,), (3, 7)]
    assert connected_sites([]) == []
