"""``if_else`` and ``switch_case``, as conditionals with two bodies."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit

from qiskit_weyl.algebra.logic import Formula
from qiskit_weyl.circuits.dynamic.expressions import ConditionLogic

_WITHOUT_EXIT = "Put the rest of the loop's body under an if_test instead."
_REMEDIES = {
    "while_loop": "Write it as a for_loop with a fixed number of turns, around an if_test.",
    "break_loop": _WITHOUT_EXIT,
    "continue_loop": _WITHOUT_EXIT,
    "for_loop": "Loop over a range or a list of fixed numbers.",
}
#: The instructions that are always refused.
UNSUPPORTED = frozenset(_REMEDIES) - {"for_loop"}


class IfElse(NamedTuple):
    """Two bodies, of which the first runs if the condition holds.

    Each body holds what :meth:`.Walk.over` yields.
    """

    qubits: tuple[int, ...]
    condition: Formula
    bodies: tuple[Sequence[Any], ...]


def why_unsupported(name: str) -> str:
    """Return the message that refuses some control flow."""
    remedy = _REMEDIES.get(name, "Write it with if_test, switch or for_loop.")
    return f"The instruction {name!r} is not supported. {remedy}"


def conditionals(
    flow: Any,
    qubits: tuple[int, ...],
    logic: ConditionLogic,
    walk: Callable[[Sequence[QuantumCircuit]], list[list]],
) -> Iterator[Any]:
    """Yield what an ``if_else`` or a ``switch_case`` does. ``walk`` reads its blocks."""
    if flow.name == "if_else":
        literals = [logic.condition(flow.condition)]
        met, unmet, *_ = *walk(flow.blocks), []
        entries = _branch(qubits, logic.formula(literals[0]), met, unmet)
    else:
        given = list(flow.cases_specifier())
        literals = logic.cases(flow.target, [labels for labels, _ in given])
        bodies = walk([block for _, block in given])
        cases = [case for case in zip(literals, bodies, strict=True) if case[1]]
        literals, entries = [literal for literal, _ in cases], _cases(qubits, logic, cases)
    # A measurement that is read is not a final one, even if its result decides nothing.
    deciding = {bit for literal in literals for bit in logic.formula(literal).bits}
    if idle := logic.bits - deciding:
        yield IfElse((), Formula(tuple(sorted(idle)), (), 2), ([], []))
    yield from entries


def _branch(qubits: tuple[int, ...], condition: Formula, met: list, unmet: list) -> Iterator[Any]:
    if condition.bits:
        yield IfElse(qubits, condition, (met, unmet))
    else:
        yield from met if condition.output else unmet


def _cases(
    qubits: tuple[int, ...], logic: ConditionLogic, cases: list[tuple[int, list]]
) -> Iterator[Any]:
    """Yield cases that exclude each other, each given by its literal and its body."""
    formulas = [logic.formula(literal) for literal, _ in cases]
    tested = {bit for formula in formulas for bit in formula.bits}
    if all(tested.isdisjoint(_written(body)) for _, body in cases[:-1]):
        for formula, (_, body) in zip(formulas, cases, strict=True):
            yield from _branch(qubits, formula, body, [])
        return
    # A body overwrites what a later case reads. Halving keeps the nesting shallow.
    halves = cases[: len(cases) // 2], cases[len(cases) // 2 :]
    in_first = logic.formula(logic.any_of(literal for literal, _ in halves[0]))
    yield from _branch(qubits, in_first, *(list(_cases(qubits, logic, half)) for half in halves))


def _written(body: Sequence[Any]) -> Iterator[int]:
    for entry in body:
        if isinstance(entry, IfElse):
            yield from _written([inner for each in entry.bodies for inner in each])
        else:
            yield from entry.clbits
