"""Instructions as transfer matrices in a basis, and their action on a dense vector."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.bases import Local, apply_local, local_transfer
from qiskit_weyl.algebra.lindblad import (
    Flow,
    apply_exponential,
    commutator,
    dissipator,
    factorize,
    generator_terms,
)
from qiskit_weyl.algebra.transfer import row_norm
from qiskit_weyl.qudit.instructions import Instruction, QuditEvolution, QuditInstruction

Map = Local | Flow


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

    def __call__(self, instruction: Instruction) -> list[Map]:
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
        count, side, _ = instruction.kraus.shape
        self._reserve(16 * side**4)
        flat = instruction.kraus.reshape(count, -1)
        signs = np.where(np.arange(count) < count - instruction.negative, 1, -1)
        choi = (flat.T * signs @ flat.conj()).reshape((side,) * 4)
        return local_transfer(choi.transpose(0, 2, 1, 3).reshape(side**2, -1), self._basis)

    def _evolution(self, evolution: QuditEvolution) -> list[Map]:
        kinds: dict[Callable, tuple] = {
            commutator: evolution.hamiltonian,
            dissipator: evolution.jumps,
        }
        parts = [(make, m, sites) for make, terms in kinds.items() for m, sites in terms]
        self._reserve(sum(16 * len(matrix) ** 4 for _, matrix, _ in parts))
        generators = (Local(sites, evolution.time * make(matrix)) for make, matrix, sites in parts)
        return factorize(generator_terms(generators, self._basis), len(self._basis))


def transposed(step: Map) -> Map:
    """Return a map's transpose."""
    if isinstance(step, Flow):
        return Flow(tuple(Local(sites, matrix.T) for sites, matrix in step.terms))
    return Local(step.sites, step.array.T)


def apply_map(
    step: Map, sites: Sequence[int], vector: NDArray, letters: int, check: Callable[[], None]
) -> NDArray:
    """Multiply a vector on ``sites`` by a map. ``check`` is called between the products."""

    def product(term: Local, source: NDArray) -> NDArray:
        check()
        return apply_local(term.array, [sites.index(s) for s in term.sites], source, letters)

    if isinstance(step, Local):
        return product(step, vector)
    terms = step.terms
    return apply_exponential(
        lambda source: np.asarray(sum(product(term, source) for term in terms)),
        flow_norm(step),
        vector,
    )


def flow_norm(flow: Flow) -> float:
    """Return a bound on the norm of a flow's generator."""
    return sum(row_norm(term.array) for term in flow.terms)


def tensor(parts: Sequence[Local]) -> Local:
    """Return the product of vectors on disjoint sites."""
    vector = np.ones(1)
    for part in parts:
        vector = np.outer(part.array, vector).ravel()
    return Local(tuple(site for part in parts for site in part.sites), vector)
