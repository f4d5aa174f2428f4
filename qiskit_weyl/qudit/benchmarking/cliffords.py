"""Clifford gates that prepare, measure and exchange Weyl strings.

A *generator* is a letter of order d. Its operator has d distinct eigenvalues, so its eigenbasis
measures all of its powers at once. Every letter is a power of one, for composite d too.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import commutation_exponents, weyl_basis
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.covering import merge_compatible
from qiskit_weyl.qudit.circuit import QuditCircuit
from qiskit_weyl.qudit.instructions import sum_matrix


class Eigenbasis(NamedTuple):
    """A Clifford gate V with W V = λ V Z for a generator W, and that λ."""

    gate: NDArray[np.complex128]
    eigenvalue: complex


@cache
def partner(dim: int, generator: int) -> int:
    """Return a letter that takes each of a generator's eigenvectors to the next, as X does Z's."""
    return int(np.argmax(commutation_exponents(dim, 1)[generator] == 1))


@cache
def eigenbasis(dim: int, generator: int) -> Eigenbasis:
    """Return the gate whose columns are a generator's eigenvectors."""
    basis = weyl_basis(dim)
    ladder = basis[partner(dim, generator)]
    ladder = ladder / np.linalg.matrix_power(ladder, dim)[0, 0] ** (1 / dim)
    eigenvalues, vectors = np.linalg.eig(basis[generator])
    first = np.argmin((np.angle(eigenvalues) + 1e-9) % (2 * np.pi))
    columns = [np.linalg.matrix_power(ladder, j) @ vectors[:, first] for j in range(dim)]
    return Eigenbasis(np.column_stack(columns), eigenvalues[first])


@cache
def powers(dim: int) -> dict[int, NDArray[np.int64]]:
    """Return one generator of each cyclic group, Z first, with the power that gives each letter.

    That is −1 for the letters outside the group.
    """
    found: dict[int, NDArray[np.int64]] = {}
    for letter in (dim, *range(dim * dim)):
        a, b = divmod(letter, dim)
        if math.gcd(a, b, dim) == 1 and all(table[letter] < 0 for table in found.values()):
            k = np.arange(dim)
            found[letter] = np.full(dim * dim, -1)
            found[letter][k * a % dim * dim + k * b % dim] = k
    return found


def covering_settings(strings: NDArray, dim: int) -> NDArray[np.int64]:
    """Return rows of a generator for each qudit, so that some row measures each string."""
    home = np.zeros(dim * dim, dtype=np.int64)
    for generator, table in reversed(powers(dim).items()):
        home[table > 0] = generator
    settings = merge_compatible(home[strings], most_overlap=True)
    return np.where(settings, settings, dim)


def exchange(source: list[int], target: list[int], dim: int) -> tuple[QuditCircuit, complex]:
    """Return a Clifford circuit C, and the phase c in C W_source C† = c W_target.

    It entangles only if the strings differ in their supports.
    """
    circuit, phase = QuditCircuit(len(source), dim), 1 + 0j
    if not any(source) or not any(target):
        raise WeylError("No Clifford gate exchanges a string with the identity. Choose another.")
    if source == target:
        return circuit, phase
    if any(letter and math.gcd(*divmod(letter, dim), dim) > 1 for letter in source + target):
        raise WeylError(
            f"Clifford insertion needs a prime dimension, or pairs (a, b) that share no factor "
            f"with {dim}. Measure diagonal elements with benchmark()."
        )
    old, new = ([qudit for qudit, letter in enumerate(s) if letter] for s in (source, target))
    for qudit in old:
        circuit.unitary(eigenbasis(dim, source[qudit]).gate.conj().T, qudit, label="insertion")
        phase *= eigenbasis(dim, source[qudit]).eigenvalue
    # SUM† copies Z from its target to its control, and SUM takes the copy away.
    for qudit in sorted({*new} - {*old}):
        circuit.unitary(sum_matrix(dim).T, [qudit, old[0]], label="insertion")
    for qudit in sorted({*old} - {*new}):
        circuit.unitary(sum_matrix(dim), [qudit, new[0]], label="insertion")
    for qudit in new:
        circuit.unitary(eigenbasis(dim, target[qudit]).gate, qudit, label="insertion")
        phase /= eigenbasis(dim, target[qudit]).eigenvalue
    return circuit, phase
