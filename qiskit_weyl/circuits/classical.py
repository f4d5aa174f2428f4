"""Measurements and conditionals as channels, for expectation values.

A classical bit that a condition reads becomes a site in the state |0⟩ or |1⟩. A measurement writes
to that site, and the operations of a body are controlled by it. A condition on several bits is
first computed into a site of its own. So the program grows only in proportion to the circuit,
however deeply its conditionals are nested.
"""

from collections.abc import Generator, Iterable, Iterator

import numpy as np

from qiskit_weyl.algebra.local import Evolution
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
        _, tested, value, (met, unmet) = conditional
        tests = [(self._sites[clbit], value >> k & 1) for k, clbit in enumerate(tested)]
        site, wanted = tests[0]
        # A lone bit can be the control itself, unless a body uses it and so might overwrite it.
        if outer or len(tests) > 1 or any(tested[0] in clbits_of(part) for part in met + unmet):
            site, wanted = yield from self._all_of([*tests, *outer])
        otherwise = site, 1 - wanted
        if outer and unmet:
            otherwise = yield from self._all_of([otherwise, *outer])
        yield from self.replace(met, (site, wanted))
        yield from self.replace(unmet, otherwise)

    def _all_of(self, tests: list[_BitTest]) -> Generator[Operation, None, _BitTest]:
        """Yield what sets a new site to 1 if any test fails, and return the test that none did."""
        failed, self.num_sites = self.num_sites, self.num_sites + 1
        for site, wanted in tests:
            yield from controlled(reset(failed, 1), site, 1 - wanted)
        return failed, 0

    def _measurement(self, measure: Measure) -> Table:
        """Return Σ_b (project the qubit on b) ⊗ (set the bit to 1 with the chance to read b so)."""
        if measure.clbit not in self._sites:
            return table(PROJECTIONS[0] + PROJECTIONS[1], measure.sites)
        chances = measure.misread[0], 1 - measure.misread[1]
        matrix = sum(np.kron(reset(0, chances[b]).matrix, PROJECTIONS[b]) for b in (0, 1))
        return table(np.asarray(matrix), (*measure.sites, self._sites[measure.clbit]))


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
            f"An 'if_else' holds a channel, or a term of an evolution, on more than "
            f"{_MAX_CONTROLLED_QUBITS} qubits. Split it, or move it out of the body."
        )
    local = mixture_table(operation) if isinstance(operation, Mixture) else operation
    matrix = np.kron(PROJECTIONS[value], local.matrix)
    matrix += otherwise * np.kron(PROJECTIONS[1 - value], np.eye(len(local.matrix)))
    return table(matrix, (*local.sites, site))
