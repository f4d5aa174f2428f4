"""Checks of users' matrices, states and qudits. Each returns the form that the package uses."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl import _checks
from qiskit_weyl.algebra.local import Local
from qiskit_weyl.algebra.weyl import phase_space_basis, standard_basis, weyl_basis
from qiskit_weyl.exceptions import WeylError

#: The largest side of a local matrix. Its transfer matrix has the fourth power of that in entries.
MAX_SIDE = 64
#: How far a matrix may be from unitary, Hermitian or normalised.
TOLERANCE = 1e-7
_BASES: dict[str, Callable[[int], NDArray]] = {
    "weyl": weyl_basis,
    "standard": standard_basis,
    "phase_space": phase_space_basis,
}

#: A Weyl string: the pair (a, b) of Z^a X^b for each qudit, from the first qudit on.
String = tuple[tuple[int, int], ...]


def sites(qudits: Any, num_qudits: int, dim: int) -> tuple[int, ...]:
    """Return the distinct qudits of a local operation, from one index or several."""
    listed = qudits if isinstance(qudits, Iterable) else [qudits]
    found = tuple(_checks.whole("A qudit's index", qudit, 0, num_qudits - 1) for qudit in listed)
    if not found or len(set(found)) < len(found):
        raise WeylError(f"Expected one qudit or several distinct ones, but got {found}.")
    if dim ** len(found) > MAX_SIDE:
        raise WeylError(
            f"An operation on {len(found)} qudits of dimension {dim} is past the limit of "
            f"{MAX_SIDE}×{MAX_SIDE} on a local matrix. Write it as a product of smaller ones."
        )
    return found


def array(name: str, value: Any) -> NDArray[np.complex128]:
    """Return a copy as an array of finite complex numbers."""
    try:
        found = np.array(value, dtype=complex)
    except (TypeError, ValueError) as error:
        raise WeylError(f"The {name} must be an array of numbers of one shape: {error}") from error
    if not np.isfinite(found).all():
        raise WeylError(f"The {name} has an entry that is not finite. Correct it.")
    return found


def matrices(name: str, value: Any, dim: int, width: int) -> NDArray[np.complex128]:
    """Return one or more matrices on ``width`` qudits, stacked."""
    found, side = array(name, value), dim**width
    if found.ndim != 3 or found.shape[1:] != (side, side) or not len(found):
        shape = found.shape[1:] if found.ndim == 3 else found.shape
        raise WeylError(
            f"The {name} has the wrong dimension: on {width} qudit(s) of dimension {dim} a matrix "
            f"has the shape {(side, side)}, but got {shape}."
        )
    return found


def local(name: str, item: Any, num_qudits: int, dim: int) -> Local:
    """Return a pair of a matrix and its qudits."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise WeylError(f"Each {name} must be a pair (matrix, qudits), inside a list.")
    qudits = sites(item[1], num_qudits, dim)
    return Local(qudits, matrices(name, [item[0]], dim, len(qudits))[0])


def is_hermitian(matrix: NDArray) -> bool:
    """Return whether a matrix is Hermitian, relative to its own size."""
    return bool(np.abs(matrix - matrix.conj().T).max() <= TOLERANCE * np.abs(matrix).max())


def states(state: Any, num_qudits: int, dim: int) -> NDArray[np.complex128]:
    """Return a density matrix for each qudit. None stands for |0…0⟩."""
    if state is None:
        state = [np.diag(np.arange(dim) == 0)] * num_qudits
    found = matrices("state, a list of density matrices,", state, dim, 1)
    if len(found) != num_qudits:
        raise WeylError(
            f"The state has {len(found)} density matrices. Give one for each of the "
            f"{num_qudits} qudits."
        )
    errors = np.maximum(
        np.abs(found - found.conj().transpose(0, 2, 1)).max(axis=(1, 2)),
        np.maximum(abs(np.einsum("qii->q", found) - 1), -np.linalg.eigvalsh(found)[:, 0]),
    )
    if errors.max() > TOLERANCE:
        raise WeylError(
            f"The state of qudit {errors.argmax()} is not a density matrix. It must be Hermitian "
            "and positive, with trace 1."
        )
    return found


def basis_matrices(basis: Any, dim: int) -> NDArray[np.complex128]:
    """Return a named or given basis, scaled so that tr(B†B) = d."""
    if isinstance(basis, str):
        if basis not in _BASES:
            raise WeylError(f"There is no basis {basis!r}. Name one of {[*_BASES]}, or list one.")
        if basis == "phase_space" and dim % 2 == 0:
            raise WeylError(f'The phase-space basis needs an odd dimension, not {dim}. Use "weyl".')
        return _BASES[basis](dim)
    flat = matrices("basis", basis, dim, 1).reshape(-1, dim * dim)
    if len(flat) != dim * dim:
        raise WeylError(f"A basis in dimension {dim} has {dim * dim} matrices, not {len(flat)}.")
    gram = flat.conj() @ flat.T
    norm = gram[0, 0].real
    if not np.abs(gram - norm * np.eye(len(gram))).max() < TOLERANCE * norm:
        raise WeylError(
            "The basis is not orthonormal: tr(A†B) must be 0 for different matrices, and tr(A†A) "
            "the same for all."
        )
    return flat.reshape(-1, dim, dim) * np.sqrt(dim / norm)


def letters(string: Any, width: int, dim: int) -> list[int]:
    """Return the letters of a Weyl string. For one qudit a bare pair (a, b) will do."""
    try:
        pairs = np.array(string).reshape(width, 2)
    except ValueError:
        pairs = np.zeros((0, 2))
    if pairs.dtype.kind not in "iu":
        raise WeylError(
            f"{string!r} is not a Weyl string on {width} qudit(s). Give a pair of whole numbers "
            "(a, b), for Z^a X^b, for each qudit."
        )
    return (pairs % dim @ [dim, 1]).tolist()
