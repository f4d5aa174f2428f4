"""Continuous-time evolution of qubits, as an instruction of an ordinary circuit."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Instruction, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl.algebra.lindblad import commutator, dissipator, factorize, generator_terms
from qiskit_weyl.algebra.local import Evolution, Local
from qiskit_weyl.algebra.transfer import row_norm
from qiskit_weyl.algebra.weyl import weyl_basis
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.simulation.program.operations import Operation, table

NAME = "lindblad_evolution"
MAX_TERM_QUBITS = 5
# Engines judge a program's cost by its number of steps. So a long evolution is cut, exactly, into
# equal parts in which no term has a larger norm than this.
_NORM_OF_PART = 2.0
_MAX_PARTS = 10_000


class LindbladEvolution(Instruction):
    r"""A circuit instruction that evolves qubits under a Lindblad master equation.

    The evolution has no Trotter error. With the Hamiltonian :math:`H` and the jump operators
    :math:`J`, the equation is

    .. math::

        \frac{d\rho}{dt} = -i[H, \rho]
        + \sum_J \left(J \rho J^\dagger - \tfrac12 \{J^\dagger J, \rho\}\right).

    The operators may have any width, but they must be sums of local terms. Each Pauli of the
    Hamiltonian may act on at most 5 qubits, and so may any two Paulis of one jump operator
    together. See :doc:`/lindblad`.

    Args:
        hamiltonian: The Hermitian operator :math:`H`, or None.
        jumps: The jump operators, or None. Each includes the square root of its rate as a factor.
        time: How long the evolution lasts. It may be a circuit parameter.
        label: A name under which a noise model can add noise to the instruction.

    Raises:
        WeylError: If there is no operator, the operators differ in width, the Hamiltonian is not
            Hermitian, a term is too wide, or the time is negative.

    Examples:
        An excited qubit that decays at the rate 1 is still excited with the probability 1/e at the
        time 1.

        >>> from qiskit import QuantumCircuit
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> from qiskit_weyl import LindbladEvolution, WeylEstimator
        >>> lowering = SparsePauliOp(["X", "Y"], [0.5, 0.5j])
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> _ = circuit.append(LindbladEvolution(None, [lowering], time=1.0), [0])
        >>> result = WeylEstimator().run([(circuit, "1")], precision=0).result()[0]
        >>> print(f"{result.data.evs:.4f}")
        0.3679
    """

    def __init__(
        self,
        hamiltonian: SparsePauliOp | None,
        jumps: Sequence[SparsePauliOp] | SparsePauliOp | None,
        time: float | ParameterExpression,
        *,
        label: str | None = None,
    ) -> None:
        listed = [jumps] if hasattr(jumps, "num_qubits") else [] if jumps is None else jumps
        self._jumps = tuple(_operator(jump, "jump operator") for jump in listed)
        absent = hamiltonian is None or (isinstance(hamiltonian, list | tuple) and not hamiltonian)
        self._hamiltonian = None if absent else _hermitian(_operator(hamiltonian, "Hamiltonian"))
        widths = {op.num_qubits for op in (self._hamiltonian, *self._jumps) if op is not None}
        if len(widths) != 1:
            raise WeylError(
                "A LindbladEvolution needs a Hamiltonian or jump operators, all on the same "
                f"number of qubits, but got the widths {sorted(widths)}."
            )
        _check_locality(self._hamiltonian, self._jumps)
        super().__init__(NAME, widths.pop(), 0, [time], label=label)

    @property
    def hamiltonian(self) -> SparsePauliOp | None:
        """The Hamiltonian, or None if there is none."""
        return self._hamiltonian

    @property
    def jumps(self) -> tuple[SparsePauliOp, ...]:
        """The jump operators."""
        return self._jumps

    @property
    def time(self) -> float | ParameterExpression:
        """How long the evolution lasts."""
        return self.params[0]

    def validate_parameter(self, parameter: Any) -> float | ParameterExpression:
        """Check a value for the time. Qiskit calls this method when it assigns parameters.

        Args:
            parameter: The time, as a number or an expression.

        Returns:
            The time as a float, or the expression itself if it still has free parameters.

        Raises:
            WeylError: If the time is negative, or is not a finite real number.
        """
        if isinstance(parameter, ParameterExpression):
            if parameter.parameters:
                return parameter
            parameter = parameter.numeric()
        if not isinstance(parameter, Real) or not 0 <= float(parameter) < math.inf:
            raise WeylError(
                f"The time of a LindbladEvolution is {parameter!r}. It must be finite and not "
                "negative. To run a Hamiltonian backwards, change its sign."
            )
        return float(parameter)

    def inverse(self, annotated: bool = False) -> "LindbladEvolution":
        """Return the evolution that undoes this one.

        Args:
            annotated: Accepted as in ``Instruction.inverse``. The result is never an annotated
                operation.

        Returns:
            The evolution under :math:`-H` for the same time.

        Raises:
            WeylError: If there are jump operators, since dissipation has no inverse.
        """
        if self._jumps or self._hamiltonian is None:
            raise WeylError("A LindbladEvolution with jump operators has no inverse.")
        return LindbladEvolution(-self._hamiltonian, None, self.time, label=self.label)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, LindbladEvolution)
            and super().__eq__(other)
            and (self._hamiltonian, self._jumps) == (other._hamiltonian, other._jumps)
        )


def evolution_operations(evolution: LindbladEvolution, qubits: Sequence[int]) -> list[Operation]:
    """Return the operations of an evolution whose time is a number."""
    time = evolution.validate_parameter(evolution.time)
    superoperators = (
        Local(tuple(qubits[k] for k in support), time * superoperator)
        for support, superoperator in _superoperators(evolution)
    )
    # The generator keeps operators Hermitian, so any imaginary part is rounding error.
    terms = [Local(s, m.real) for s, m in generator_terms(superoperators, weyl_basis(2))]
    operations: list[Operation] = []
    for factor in factorize(terms, 4):
        if not isinstance(factor, Evolution):
            operations.append(table(factor.array, factor.sites))
            continue
        parts = math.ceil(max(row_norm(term.array) for term in factor.terms) / _NORM_OF_PART)
        if parts > _MAX_PARTS:
            raise WeylError(
                f"A LindbladEvolution on {len(factor.sites)} coupled qubits has a term whose rate "
                f"times the time is above {_MAX_PARTS * _NORM_OF_PART:g}. Check the units, or "
                "shorten the time."
            )
        operations += [Evolution(tuple(table(m / parts, s) for s, m in factor.terms))] * parts
    return operations


def _superoperators(evolution: LindbladEvolution) -> Iterator[Local]:
    """Yield the generator as local terms, on the instruction's own qubits."""
    if evolution.hamiltonian is not None:
        for support, piece in _pieces(evolution.hamiltonian).items():
            if support:
                yield Local(support, commutator(_matrix(piece, support)))
    for jump in evolution.jumps:
        pieces = _pieces(jump)
        whole = tuple(sorted(set().union(*pieces)))
        if len(whole) <= 2:
            pieces = {whole: [term for piece in pieces.values() for term in piece]}
        # D[Σ a] = Σ D[a] + Σ_{a<b} (D[a + b] − D[a − b]) / 2, since D is quadratic in its jump.
        for support, piece in pieces.items():
            if support:
                yield Local(support, dissipator(_matrix(piece, support)))
        for first, second in combinations(pieces, 2):
            support = tuple(sorted({*first, *second}))
            a, b = _matrix(pieces[first], support), _matrix(pieces[second], support)
            yield Local(support, (dissipator(a + b) - dissipator(a - b)) / 2)


def _pieces(operator: SparsePauliOp) -> dict[tuple[int, ...], list]:
    """Return an operator's sparse list, grouped by support."""
    pieces: dict[tuple[int, ...], list] = {}
    for term in operator.to_sparse_list():
        if term[2] != 0:
            pieces.setdefault(tuple(sorted(map(int, term[1]))), []).append(term)
    return pieces


def _matrix(piece: list, support: tuple[int, ...]) -> NDArray:
    local = [(label, [support.index(q) for q in qubits], c) for label, qubits, c in piece]
    return SparsePauliOp.from_sparse_list(local, len(support)).to_matrix(force_serial=True)


def _operator(value: Any, role: str) -> SparsePauliOp:
    try:
        operator = SparsePauliOp(value)
        coefficients = np.array(operator.coeffs, dtype=complex)
    except (QiskitError, TypeError, ValueError, RuntimeError) as error:
        raise WeylError(
            f"The {role} must be a SparsePauliOp whose coefficients are numbers, but got "
            f"{type(value).__name__}: {error}"
        ) from error
    if not np.isfinite(coefficients).all():
        raise WeylError(f"The {role} has a coefficient that is not finite. Correct it.")
    return SparsePauliOp(operator.paulis, coefficients).simplify(atol=0, rtol=0)


def _hermitian(operator: SparsePauliOp) -> SparsePauliOp:
    coefficients = operator.coeffs
    if np.abs(coefficients.imag).max() > 1e-10 * np.abs(coefficients).max():
        raise WeylError(
            "The Hamiltonian is not Hermitian: its Paulis need real coefficients. Describe losses "
            "with jump operators."
        )
    return SparsePauliOp(operator.paulis, coefficients.real)


def _check_locality(hamiltonian: SparsePauliOp | None, jumps: Sequence[SparsePauliOp]) -> None:
    supports = [set(support) for support in ([] if hamiltonian is None else _pieces(hamiltonian))]
    for pieces in map(_pieces, jumps):
        supports += [{*first, *second} for first in pieces for second in pieces]
    if len(widest := max(supports, key=len, default=set())) > MAX_TERM_QUBITS:
        raise WeylError(
            f"A term of the LindbladEvolution acts on the {len(widest)} qubits {sorted(widest)}, "
            f"past the limit of {MAX_TERM_QUBITS}. Apply so wide a Pauli with PauliEvolutionGate."
        )
