"""Circuits on qudits of one dimension."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.qudit import checks
from qiskit_weyl.qudit.instructions import (
    AnyInstruction,
    QuditEvolution,
    QuditInstruction,
    fourier_matrix,
    phase_matrix,
    shared,
    sum_matrix,
    weyl_gate,
    weyl_kraus,
)

MAX_QUDITS = 100_000

Qudits = int | Sequence[int]
LocalMatrices = Sequence[tuple[ArrayLike, Qudits]]


class QuditCircuit:
    r"""A circuit of gates, channels and Lindblad evolutions on qudits of one dimension.

    Every method that adds something returns the circuit, so that calls can be chained. If a method
    raises an error, the circuit stays as it was.

    The first qudit that is listed for a matrix is its least significant index, as in Qiskit. So A
    on qudit 0 and B on qudit 1 is ``np.kron(B, A)`` on ``[0, 1]``. A matrix may be at most 64×64.
    With :math:`\nu = e^{2 \pi i / d}`, the shift and the clock operator are

    .. math::

        X |j\rangle = |j + 1 \bmod d\rangle, \qquad Z |j\rangle = \nu^j |j\rangle.

    Their products :math:`Z^a X^b` are the Weyl operators. See :doc:`/qudits`.

    Args:
        num_qudits: The number of qudits, which is at most 100,000.
        dim: The dimension :math:`d` of each qudit, from 2 to 64.

    Raises:
        WeylError: If either number is out of range.

    Examples:
        >>> from qiskit_weyl.qudit import QuditCircuit
        >>> circuit = QuditCircuit(2, dim=3).fourier(0).sum(0, 1).depolarize(0.1, [0, 1])
        >>> [instruction.name for instruction in circuit.instructions]
        ['fourier', 'sum', 'depolarize']
    """

    def __init__(self, num_qudits: int, dim: int = 3) -> None:
        self._num_qudits = _checks.whole("num_qudits", num_qudits, 1, MAX_QUDITS)
        self._dim = _checks.whole("The dimension", dim, 2, checks.MAX_SIDE)
        self._instructions: list[AnyInstruction] = []

    @property
    def num_qudits(self) -> int:
        """The number of qudits."""
        return self._num_qudits

    @property
    def dim(self) -> int:
        """The dimension of each qudit."""
        return self._dim

    @property
    def instructions(self) -> tuple[AnyInstruction, ...]:
        """The instructions, in the order in which they act."""
        return tuple(self._instructions)

    def __repr__(self) -> str:
        size = f"{self._num_qudits} qudits of dimension {self._dim}"
        return f"<QuditCircuit: {size}, {len(self._instructions)} instructions>"

    def unitary(self, matrix: ArrayLike, qudits: Qudits, *, label: str = "unitary") -> Self:
        """Apply a unitary matrix.

        Args:
            matrix: The unitary.
            qudits: The qudit or qudits that it acts on.
            label: The instruction's name, under which a :class:`SimulatedDevice` can add noise.

        Returns:
            This circuit.

        Raises:
            WeylError: If the matrix is not unitary, or does not fit the qudits.
        """
        failure = "The matrix is not unitary: U†U is off the identity by {:.2g}. Correct it."
        return self._checked(label, "unitary", [matrix], qudits, failure)

    def kraus(self, matrices: Sequence[ArrayLike], qudits: Qudits, *, label: str = "kraus") -> Self:
        r"""Apply the channel :math:`\rho \mapsto \sum_K K \rho K^\dagger`.

        Args:
            matrices: The Kraus operators :math:`K`.
            qudits: The qudit or qudits that they act on.
            label: The instruction's name.

        Returns:
            This circuit.

        Raises:
            WeylError: If the channel does not preserve the trace, or does not fit the qudits.
        """
        failure = (
            "The channel does not preserve the trace: Σ K†K is off the identity by {:.2g}. Add "
            "the missing Kraus operators, or normalise them."
        )
        return self._checked(label, "list of Kraus operators", matrices, qudits, failure)

    def lindblad(
        self,
        hamiltonian: LocalMatrices | None = None,
        jumps: LocalMatrices | None = None,
        time: float = 1.0,
        *,
        label: str = "lindblad",
    ) -> Self:
        r"""Evolve under a Lindblad master equation, with no Trotter error.

        .. math::

            \frac{d\rho}{dt} = -i[H, \rho]
            + \sum_J \left(J \rho J^\dagger - \tfrac12 \{J^\dagger J, \rho\}\right)

        Args:
            hamiltonian: The terms of :math:`H`, as (matrix, qudits) pairs. The terms on the same
                qudits must add up to a Hermitian matrix.
            jumps: The jump operators :math:`J`, as (matrix, qudits) pairs. Each includes the square
                root of its rate as a factor.
            time: How long the evolution lasts.
            label: The instruction's name.

        Returns:
            This circuit.

        Raises:
            WeylError: If the Hamiltonian is not Hermitian, a matrix does not fit its qudits, or the
                time is negative.

        Examples:
            The level 1 of a qutrit decays at the rate 1.

            >>> import numpy as np
            >>> from qiskit_weyl.qudit import QuditCircuit, estimate
            >>> lowering = np.diag([1, np.sqrt(2)], k=1)
            >>> circuit = QuditCircuit(1).shift(0).lindblad(jumps=[(lowering, 0)], time=1.0)
            >>> round(estimate(circuit, [(np.diag([0, 1, 0]), 0)], precision=0).value, 4)
            0.3679
        """
        time = _checks.real("The time", time, 0)
        summed: dict[tuple[int, ...], NDArray] = {}
        for qudits, matrix in self._terms("Hamiltonian term", hamiltonian):
            summed[qudits] = summed.get(qudits, 0) + matrix
        for qudits, matrix in summed.items():
            if not checks.is_hermitian(matrix):
                raise WeylError(
                    f"The Hamiltonian on the qudits {qudits} is not Hermitian. Add the adjoint, "
                    "on the same qudits in the same order."
                )
        terms = tuple((shared((m + m.conj().T) / 2), qudits) for qudits, m in summed.items())
        losses = tuple((shared(m), qudits) for qudits, m in self._terms("jump operator", jumps))
        touched = tuple(sorted({qudit for _, qudits in terms + losses for qudit in qudits}))
        self._instructions.append(QuditEvolution(label, touched, terms, losses, time))
        return self

    def weyl(self, a: int, b: int, qudit: int) -> Self:
        """Apply the Weyl operator :math:`Z^a X^b`.

        Args:
            a: The power of the clock operator.
            b: The power of the shift operator.
            qudit: The qudit to act on.

        Returns:
            This circuit.

        Raises:
            WeylError: If a power is not an integer, or the qudit is out of range.
        """
        return self._weyl("weyl", a, b, qudit)

    def shift(self, qudit: int, *, power: int = 1) -> Self:
        """Apply a power of the shift operator :math:`X`.

        Args:
            qudit: The qudit to act on.
            power: The number of levels to shift by.

        Returns:
            This circuit.

        Raises:
            WeylError: If the power is not an integer, or the qudit is out of range.
        """
        return self._weyl("shift", 0, power, qudit)

    def clock(self, qudit: int, *, power: int = 1) -> Self:
        """Apply a power of the clock operator :math:`Z`.

        Args:
            qudit: The qudit to act on.
            power: The power.

        Returns:
            This circuit.

        Raises:
            WeylError: If the power is not an integer, or the qudit is out of range.
        """
        return self._weyl("clock", power, 0, qudit)

    def fourier(self, qudit: int) -> Self:
        r"""Apply the Fourier gate, whose entries are :math:`\nu^{jk} / \sqrt{d}`.

        Args:
            qudit: The qudit to act on.

        Returns:
            This circuit.

        Raises:
            WeylError: If the qudit is out of range.
        """
        return self.unitary(fourier_matrix(self._dim), qudit, label="fourier")

    def phase(self, qudit: int) -> Self:
        r"""Apply the phase gate, which is a diagonal Clifford gate.

        Its entries are :math:`\nu^{j(j-1)/2}` for odd :math:`d`, and :math:`\nu^{j^2/2}` for even
        :math:`d`.

        Args:
            qudit: The qudit to act on.

        Returns:
            This circuit.

        Raises:
            WeylError: If the qudit is out of range.
        """
        return self.unitary(phase_matrix(self._dim), qudit, label="phase")

    def sum(self, control: int, target: int) -> Self:
        """Apply the SUM gate, which adds the control's level to the target's, modulo d.

        Args:
            control: The control qudit.
            target: The target qudit.

        Returns:
            This circuit.

        Raises:
            WeylError: If the qudits are the same or out of range, or the dimension is above 8.
        """
        qudits = self._sites([control, target])
        return self.unitary(sum_matrix(self._dim), qudits, label="sum")

    def t(self, qudit: int) -> Self:
        r"""Apply the qutrit T gate, :math:`\operatorname{diag}(1, e^{2\pi i/9}, e^{-2\pi i/9})`.

        Args:
            qudit: The qutrit to act on.

        Returns:
            This circuit.

        Raises:
            WeylError: If the dimension is not 3, or the qutrit is out of range.
        """
        if self._dim != 3:
            raise WeylError(f"The T gate is for dimension 3, not {self._dim}. Use unitary().")
        diagonal = np.exp(2j * np.pi * np.array([0, 1, -1]) / 9)
        return self.unitary(np.diag(diagonal), qudit, label="t")

    def depolarize(self, probability: float, qudits: Qudits) -> Self:
        """With some probability, replace the qudits' joint state with the maximally mixed one.

        Args:
            probability: The probability of the replacement.
            qudits: The qudit or qudits to act on.

        Returns:
            This circuit.

        Raises:
            WeylError: If the probability or a qudit is out of range, or there are too many qudits.
        """
        return self._uniform("depolarize", probability, qudits, np.ones(self._dim**2))

    def dephase(self, probability: float, qudits: Qudits) -> Self:
        """With some probability, erase all off-diagonal entries of the qudits' joint state.

        Args:
            probability: The probability that the entries are erased.
            qudits: The qudit or qudits to act on.

        Returns:
            This circuit.

        Raises:
            WeylError: If the probability or a qudit is out of range, or there are too many qudits.
        """
        clocks = np.arange(self._dim**2) % self._dim == 0
        return self._uniform("dephase", probability, qudits, clocks)

    def weyl_channel(self, probabilities: Mapping[Any, float], qudits: Qudits) -> Self:
        """Apply a random Weyl string, which is a product of one Weyl operator for each qudit.

        Args:
            probabilities: The probability of each string, such as ``{(0, 1): 0.02}``. A string has
                a pair (a, b), for :math:`Z^a X^b`, for each of the qudits. The identity gets the
                probability that is left.
            qudits: The qudit or qudits to act on.

        Returns:
            This circuit.

        Raises:
            WeylError: If a string does not fit the qudits, or the probabilities cannot add up to 1.
        """
        if not isinstance(probabilities, Mapping):
            raise WeylError("Give the probabilities as a dictionary, such as {(0, 1): 0.02}.")
        width, letters = len(self._sites(qudits)), self._dim**2
        weights = np.zeros(letters**width)
        for string, probability in probabilities.items():
            index = np.dot(checks.letters(string, width, self._dim), letters ** np.arange(width))
            weights[index] += _checks.real("A probability", probability, 0, 1)
        total = weights.sum()
        if (abs(total - 1) if weights[0] else total - 1) > checks.TOLERANCE:
            raise WeylError(
                f"The channel does not preserve the trace: its probabilities add up to {total:g}."
            )
        weights[0] = max(1 - weights[1:].sum(), 0)
        return self._add("weyl_channel", weyl_kraus(weights, self._dim, width)[0], qudits)

    def extend(self, other: "QuditCircuit", qudits: Qudits | None = None) -> Self:
        """Append the instructions of another circuit.

        Args:
            other: The circuit to append.
            qudits: Where to put each of its qudits. By default, its qudit k goes on qudit k.

        Returns:
            This circuit.

        Raises:
            WeylError: If the dimensions differ, or the qudits do not fit the two circuits.
        """
        if not isinstance(other, QuditCircuit) or other.dim != self._dim:
            raise WeylError(f"Expected a QuditCircuit of dimension {self._dim}, but got {other!r}.")
        places = range(other.num_qudits) if qudits is None else qudits
        places = checks.sites(places, self._num_qudits, 1)
        if len(places) != other.num_qudits:
            raise WeylError(f"The circuit has {other.num_qudits} qudits, but got {places} for it.")
        self._instructions += [_moved(instruction, places) for instruction in other.instructions]
        return self

    def _sites(self, qudits: Qudits) -> tuple[int, ...]:
        return checks.sites(qudits, self._num_qudits, self._dim)

    def _terms(self, name: str, terms: LocalMatrices | None) -> list:
        if not isinstance(terms, Iterable | None):
            raise WeylError(f"Each {name} must be a pair (matrix, qudits), inside a list.")
        listed = () if terms is None else terms
        return [checks.local(name, term, self._num_qudits, self._dim) for term in listed]

    def _checked(self, label: str, name: str, value: Any, qudits: Qudits, failure: str) -> Self:
        """Add Kraus operators if Σ K†K = 1. Otherwise raise ``failure``, with the deviation."""
        qudits = self._sites(qudits)
        kraus = checks.matrices(name, value, self._dim, len(qudits))
        stacked = kraus.reshape(-1, kraus.shape[2])
        error = np.abs(stacked.conj().T @ stacked - np.eye(kraus.shape[2])).max()
        if not error <= checks.TOLERANCE:
            raise WeylError(failure.format(error))
        return self._add(label, shared(kraus), qudits)

    def _weyl(self, name: str, a: int, b: int, qudit: int) -> Self:
        gate = weyl_gate(self._dim, _checks.whole("A power", a), _checks.whole("A power", b))
        return self._add(name, gate, [qudit])

    def _uniform(self, name: str, probability: float, qudits: Qudits, errors: NDArray) -> Self:
        """With some probability, apply a uniformly random string of the letters in ``errors``."""
        qudits, weights = self._sites(qudits), np.ones(1)
        for _ in qudits:
            weights = np.outer(weights, errors / errors.sum()).ravel()
        weights *= _checks.real("The probability", probability, 0, 1)
        weights[0] += 1 - probability
        return self._add(name, weyl_kraus(weights, self._dim, len(qudits))[0], qudits)

    def _add(self, name: str, kraus: NDArray, qudits: Qudits) -> Self:
        self._instructions.append(QuditInstruction(name, self._sites(qudits), kraus))
        return self


def circuit_of(instructions: Iterable[AnyInstruction], num_qudits: int, dim: int) -> QuditCircuit:
    """Return the circuit of instructions that are known to be valid."""
    circuit = QuditCircuit(num_qudits, dim)
    circuit._instructions += instructions
    return circuit


def require_circuit(circuit: Any) -> QuditCircuit:
    """Return the argument if it is a qudit circuit."""
    if not isinstance(circuit, QuditCircuit):
        raise WeylError(f"Expected a QuditCircuit, but got a {type(circuit).__name__}.")
    return circuit


def _moved(instruction: AnyInstruction, places: Sequence[int]) -> AnyInstruction:
    """Return the instruction with its qudit k on ``places[k]``."""

    def move(qudits: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(places[qudit] for qudit in qudits)

    if isinstance(instruction, QuditEvolution):
        hamiltonian, jumps = (
            tuple((matrix, move(qudits)) for matrix, qudits in terms)
            for terms in (instruction.hamiltonian, instruction.jumps)
        )
        instruction = replace(instruction, hamiltonian=hamiltonian, jumps=jumps)
    return replace(instruction, qudits=move(instruction.qudits))
