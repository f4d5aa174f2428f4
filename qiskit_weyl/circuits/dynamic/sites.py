"""Measurements and conditionals as channels, for expectation values.

A classical bit that a condition reads becomes a site in the state |0⟩ or |1⟩. A measurement writes
to that site, and the operations of a body are controlled by it. A condition on several bits is
first computed into a site of its own, one logic gate at a time. So the program grows only in
proportion to the circuit, however wide its conditions are and however deeply they are nested.
"""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from functools import cache

import numpy as np

from qiskit_weyl.algebra.local import Evolution
from qiskit_weyl.algebra.logic import Formula
from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.algebra.transfer import transfer_matrix
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.simulation.program.operations import (
    Conditional,
    Measure,
    Mixture,
    Operation,
    Rotation,
    Table,
    clbits_of,
    mixture_table,
    reset,
    table,
)

_Z = LETTERS.index("Z")
# The maps ρ → |b⟩⟨b| ρ |b⟩⟨b|, for b = 0 and 1.
PROJECTIONS = [transfer_matrix([np.diag(outcome)]) for outcome in np.eye(2)]
# With its control, a table on this many qubits is as wide as the engines take.
_MAX_CONTROLLED_QUBITS = 4

# A site, and the value that it must hold.
_BitTest = tuple[int, int]


class ClassicalSites:
    """The sites after a circuit's qubits, which hold the ``tested`` bits and whole conditions."""

    def __init__(self, num_qubits: int, tested: Iterable[int]) -> None:
        self._sites = {clbit: num_qubits + k for k, clbit in enumerate(dict.fromkeys(tested))}
        self.num_sites = num_qubits + len(self._sites)

    def replace(
        self, operations: Iterable[Operation | Measure | Conditional], *control: _BitTest
    ) -> Iterator[Operation]:
        """Yield the operations without classical parts, under at most one control."""
        for operation in operations:
            if isinstance(operation, Conditional):
                yield from self._conditional(operation, control)
                continue
            plain = self._measurement(operation) if isinstance(operation, Measure) else operation
            yield from controlled(plain, *control[0]) if control else [plain]

    def _conditional(
        self, conditional: Conditional, outer: tuple[_BitTest, ...]
    ) -> Iterator[Operation]:
        """Yield both bodies, each controlled by one site that also covers the ``outer`` control."""
        _, condition, (met, unmet) = conditional
        holds = yield from self._computed(condition)
        # A lone bit can be the control itself, unless a body uses it and so might overwrite it.
        if not condition.gates and (
            outer or any(condition.bits[0] in clbits_of(part) for part in met + unmet)
        ):
            holds = yield from self._copy(holds)
        fails = holds[0], 1 - holds[1]
        if outer:
            if unmet:
                fails = yield from self._copy(fails)
                fails = yield from _combine(fails, outer[0], xor=False)
            holds = yield from _combine(holds, outer[0], xor=False)
        yield from self.replace(met, holds)
        yield from self.replace(unmet, fails)

    def _computed(self, formula: Formula) -> Generator[Operation, None, _BitTest]:
        """Yield the gates of a formula. Each overwrites an operand that nothing else needs."""
        sites = [-1, *(self._sites[clbit] for clbit in formula.bits)]
        uses = Counter(literal >> 1 for gate in formula.gates for literal in gate[1:])

        def test(literal: int) -> _BitTest:
            return sites[literal >> 1], 1 - (literal & 1)

        for xor, *operands in formula.gates:
            uses.subtract(literal >> 1 for literal in operands)
            spent = [k >> 1 > len(formula.bits) and not uses[k >> 1] for k in operands]
            target, other = map(test, operands if spent[0] else operands[::-1])
            if not any(spent):
                target = yield from self._copy(target)
            site, _ = yield from _combine(target, other, xor=xor)
            sites.append(site)
        return test(formula.output)

    def _copy(self, test: _BitTest) -> Generator[Operation, None, _BitTest]:
        """Yield what copies a site to a new one, and return the same test of that."""
        site, self.num_sites = self.num_sites, self.num_sites + 1
        yield Table((site, test[0]), _logic_data((0, 0, 1, 1)))
        return site, test[1]

    def _measurement(self, measure: Measure) -> Table:
        """Return Σ_b (project the qubit on b) ⊗ (set the bit to 1 with the chance to read b so)."""
        if measure.clbit not in self._sites:
            return table(PROJECTIONS[0] + PROJECTIONS[1], measure.sites)
        chances = measure.misread[0], 1 - measure.misread[1]
        matrix = sum(np.kron(reset(0, chances[b]).matrix, PROJECTIONS[b]) for b in (0, 1))
        return table(np.asarray(matrix), (*measure.sites, self._sites[measure.clbit]))


def _combine(
    target: _BitTest, other: _BitTest, *, xor: bool
) -> Generator[Operation, None, _BitTest]:
    """Yield what overwrites a site with the XOR or the AND of two tests, and return its test."""
    passed = [(a == target[1], b == other[1]) for b in (0, 1) for a in (0, 1)]
    results = tuple(int(a ^ b if xor else a & b) for a, b in passed)
    yield Table((target[0], other[0]), _logic_data(results))
    return target[0], 1


@cache
def _logic_data(results: tuple[int, ...]) -> bytes:
    """Return the table that takes the bits a and b to ``results[a + 2 * b]`` and b."""
    states = np.eye(4)
    kraus = [np.outer(states[result + (k & 2)], states[k]) for k, result in enumerate(results)]
    return table(transfer_matrix(kraus), (0, 1)).data


def controlled(operation: Operation, site: int, value: int) -> list[Operation]:
    """Return what applies an operation only if a classical site holds ``value``."""
    if isinstance(operation, Rotation):
        # The projector on the value is (I ± Z) / 2, and each half gives a rotation.
        sites, letters, angle = operation
        second = Rotation((*sites, site), (*letters, _Z), angle.scaled(0.5 - value))
        return [Rotation(sites, letters, angle.scaled(0.5)), second]
    if isinstance(operation, Evolution):
        return [Evolution(tuple(_switched(term, site, value, 0) for term in operation.terms))]
    return [_switched(operation, site, value, 1)]


def _switched(operation: Table | Mixture, site: int, value: int, otherwise: float) -> Table:
    """Return P_value ⊗ T + otherwise · P_other ⊗ I, where P projects the classical site."""
    if len(operation.sites) > _MAX_CONTROLLED_QUBITS:
        raise WeylError(
            f"An 'if_else' or 'switch_case' holds a channel, or a term of an evolution, on "
            f"more than {_MAX_CONTROLLED_QUBITS} qubits. Split it, or move it out of the body."
        )
    local = mixture_table(operation) if isinstance(operation, Mixture) else operation
    matrix = np.kron(PROJECTIONS[value], local.matrix)
    matrix += otherwise * np.kron(PROJECTIONS[1 - value], np.eye(len(local.matrix)))
    return table(matrix, (*local.sites, site))
