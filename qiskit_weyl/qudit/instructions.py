"""What a qudit circuit consists of, and the Kraus operators of the usual gates and channels."""

from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import product_basis
from qiskit_weyl.algebra.weyl import weyl_basis, weyl_operator

_SHARED: WeakValueDictionary[tuple, NDArray[np.complex128]] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class QuditInstruction:
    r"""A gate or a channel in the ``instructions`` of a :class:`QuditCircuit`.

    It acts as :math:`\rho \mapsto \sum_K K \rho K^\dagger`.

    Attributes:
        name: Its label, or the name of the method that added it.
        qudits: The qudits that it acts on. The first is the least significant index of the
            matrices.
        kraus: Its Kraus operators :math:`K`, stacked in one array. A gate has one, its unitary.
        negative: How many of the last operators are subtracted rather than added. Only a learned
            channel has any, where statistical error has put a probability below zero.

    Examples:
        >>> from qiskit_weyl.qudit import QuditCircuit
        >>> (gate,) = QuditCircuit(2, dim=3).sum(0, 1).instructions
        >>> gate.name, gate.qudits, gate.kraus.shape
        ('sum', (0, 1), (1, 9, 9))
    """

    name: str
    qudits: tuple[int, ...]
    kraus: NDArray[np.complex128]
    negative: int = 0


@dataclass(frozen=True, eq=False)
class QuditEvolution:
    """A Lindblad evolution in a circuit's ``instructions``, from :meth:`QuditCircuit.lindblad`.

    Attributes:
        name: Its label, which is ``"lindblad"`` by default.
        qudits: The qudits that its terms act on.
        hamiltonian: The terms of the Hamiltonian, as (matrix, qudits) pairs.
        jumps: The jump operators, as (matrix, qudits) pairs.
        time: How long the evolution lasts.

    Examples:
        >>> import numpy as np
        >>> from qiskit_weyl.qudit import QuditCircuit
        >>> lowering = np.diag([1, np.sqrt(2)], k=1)
        >>> (evolution,) = QuditCircuit(2).lindblad(jumps=[(lowering, 1)], time=0.5).instructions
        >>> evolution.qudits, evolution.time
        ((1,), 0.5)
    """

    name: str
    qudits: tuple[int, ...]
    hamiltonian: tuple[tuple[NDArray[np.complex128], tuple[int, ...]], ...]
    jumps: tuple[tuple[NDArray[np.complex128], tuple[int, ...]], ...]
    time: float


AnyInstruction = QuditInstruction | QuditEvolution


def is_gate(instruction: AnyInstruction) -> bool:
    """Return whether an instruction is a unitary."""
    return isinstance(instruction, QuditInstruction) and len(instruction.kraus) == 1


def shared(kraus: NDArray) -> NDArray[np.complex128]:
    """Return a read-only copy. Equal arrays become one object, which is then converted once."""
    data = np.asarray(kraus, dtype=complex).tobytes()
    copy = np.frombuffer(data, dtype=complex).reshape(kraus.shape)
    return _SHARED.setdefault((data, kraus.shape), copy)


def weyl_gate(dim: int, a: int, b: int) -> NDArray:
    """Return Z^a X^b as a stack of one."""
    return shared(weyl_operator(dim, a % dim, b % dim)[None])


def fourier_matrix(dim: int) -> NDArray:
    """Return the gate |k⟩ → Σ_j ν^(jk) |j⟩ / √d."""
    return np.exp(2j * np.pi * (np.outer(range(dim), range(dim)) % dim) / dim) / np.sqrt(dim)


def phase_matrix(dim: int) -> NDArray:
    """Return the Clifford gate |j⟩ → ν^(j(j−1)/2) |j⟩, or ν^(j²/2) |j⟩ for even d."""
    j = np.arange(dim)
    return np.diag(np.exp(1j * np.pi * (j * (j - dim % 2) % (2 * dim)) / dim))


def sum_matrix(dim: int) -> NDArray:
    """Return the gate |c, t⟩ → |c, t + c⟩, with the control as the less significant index."""
    target, control = np.divmod(np.arange(dim * dim), dim)
    return np.eye(dim * dim)[:, (target + control) % dim * dim + control]


def weyl_kraus(probabilities: NDArray, dim: int, width: int) -> tuple[NDArray, int]:
    """Return the ``kraus`` and ``negative`` of ρ → Σ p_i W_i ρ W_i†."""
    key = probabilities.tobytes(), dim
    if (kraus := _SHARED.get(key)) is None:
        kept = np.concatenate([np.flatnonzero(sign * probabilities > 0) for sign in (1, -1)])
        strings = product_basis(weyl_basis(dim), width)[kept]
        kraus = _SHARED[key] = shared(np.sqrt(np.abs(probabilities[kept]))[:, None, None] * strings)
    return kraus, int((probabilities < 0).sum())
