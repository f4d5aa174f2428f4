"""Qudit instructions as transfer matrices in a basis."""

from collections.abc import Callable

from numpy.typing import NDArray

from qiskit_weyl.algebra.lindblad import commutator, dissipator, factorize, generator_terms
from qiskit_weyl.algebra.local import Local, Map
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.qudit.instructions import AnyInstruction, QuditEvolution, QuditInstruction


class Transfers:
    """Converts instructions to one basis. Each distinct set of Kraus operators is done once.

    Args:
        basis: The basis.
        reserve: Called with the bytes of each new matrix, before it is made.
    """

    def __init__(self, basis: NDArray, reserve: Callable[[float], None]) -> None:
        self._basis, self._reserve = basis, reserve
        # Holding the key's object keeps its id from being reused.
        self._channels: dict[tuple[int, int], tuple[NDArray, NDArray]] = {}
        self._evolutions: dict[QuditEvolution, list[Map]] = {}

    def __call__(self, instruction: AnyInstruction) -> list[Map]:
        """Return the factors of an instruction, which commute."""
        if isinstance(instruction, QuditInstruction):
            key = id(instruction.kraus), instruction.negative
            if key not in self._channels:
                self._channels[key] = instruction.kraus, self._channel(instruction)
            return [Local(instruction.qudits, self._channels[key][1])]
        if instruction not in self._evolutions:
            self._evolutions[instruction] = self._evolution(instruction)
        return self._evolutions[instruction]

    def _channel(self, instruction: QuditInstruction) -> NDArray:
        self._reserve(16 * instruction.kraus.shape[1] ** 4)
        return transfer_matrix(instruction.kraus, self._basis, negative=instruction.negative)

    def _evolution(self, evolution: QuditEvolution) -> list[Map]:
        kinds: dict[Callable, tuple] = {
            commutator: evolution.hamiltonian,
            dissipator: evolution.jumps,
        }
        parts = [(make, m, sites) for make, terms in kinds.items() for m, sites in terms]
        self._reserve(sum(16 * len(matrix) ** 4 for _, matrix, _ in parts))
        generators = (Local(sites, evolution.time * make(matrix)) for make, matrix, sites in parts)
        return factorize(generator_terms(generators, self._basis), len(self._basis))
