"""Boolean functions of classical bits, as networks of AND and XOR gates.

A *literal* is twice the number of a node, plus 1 if the node is negated. Node 0 is the constant
false, so the literals 0 and 1 are false and true, and ``literal ^ 1`` is a negation.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from qiskit_weyl.exceptions import WeylError

MAX_LOGIC_GATES = 200_000


class LogicGate(NamedTuple):
    """The XOR of two literals, or else their AND."""

    xor: bool
    left: int
    right: int


class Formula(NamedTuple):
    """A function of some bits. Its nodes are the constant, the ``bits`` and then the ``gates``."""

    bits: tuple[int, ...]
    gates: tuple[LogicGate, ...]
    output: int

    def holds(self, values: Sequence[int]) -> bool:
        """Return the function's value, where bit k has the value ``values[k]``."""
        nodes = [0, *[values[bit] for bit in self.bits]]
        for xor, left, right in self.gates:
            a, b = nodes[left >> 1] ^ left & 1, nodes[right >> 1] ^ right & 1
            nodes.append(a ^ b if xor else a & b)
        return bool(nodes[self.output >> 1] ^ self.output & 1)

    def parity(self) -> set[int] | None:
        """Return the bits whose sum is the function or its negation, if there are such."""
        nodes: list[set[int]] = [set(), *({bit} for bit in self.bits)]
        for xor, left, right in self.gates:
            if not xor:
                return None
            nodes.append(nodes[left >> 1] ^ nodes[right >> 1])
        return nodes[self.output >> 1]


class Logic:
    """Builds formulas. Constants are folded, equal gates are shared, and no XOR has a negation."""

    def __init__(self) -> None:
        self._nodes: list[LogicGate | int] = [-1]
        self._literals: dict[LogicGate | int, int] = {}

    @property
    def bits(self) -> set[int]:
        """The classical bits that have been asked for, also those that were folded away."""
        return {node for node in self._literals if isinstance(node, int)}

    def bit(self, index: int) -> int:
        """Return the literal of a classical bit."""
        return self._node(index)

    def both(self, a: int, b: int) -> int:
        """Return a AND b."""
        a, b = sorted((a, b))
        if a == 0 or a == b ^ 1:
            return 0
        return b if a in (1, b) else self._node(LogicGate(False, a, b))

    def either(self, a: int, b: int) -> int:
        """Return a OR b."""
        return self.both(a ^ 1, b ^ 1) ^ 1

    def differ(self, a: int, b: int) -> int:
        """Return a XOR b."""
        low, high = sorted((a & ~1, b & ~1))
        if low in (0, high):
            return a ^ b
        return self._node(LogicGate(True, low, high)) ^ (a ^ b) & 1

    def any_of(self, literals: Iterable[int]) -> int:
        """Return the OR of some literals."""
        return reduce(self.either, literals, 0)

    def choose(self, condition: int, met: int, unmet: int) -> int:
        """Return ``met`` if the condition holds, and else ``unmet``."""
        if met == unmet:
            return met
        return self.either(self.both(condition, met), self.both(condition ^ 1, unmet))

    def majority(self, a: int, b: int, carry: int) -> int:
        """Return the value that two or three of the literals have. ``carry`` is read only once."""
        low, *others = sorted((a, b, carry))
        if low < 2:
            return self.either(*others) if low else self.both(*others)
        return self.differ(self.both(a, b), self.both(carry, self.differ(a, b)))

    def literal(self, formula: Formula) -> int:
        """Add a formula to the network, and return its literal."""
        nodes = [0, *map(self.bit, formula.bits)]
        for xor, *operands in formula.gates:
            gate = self.differ if xor else self.both
            nodes.append(gate(*(nodes[each >> 1] ^ each & 1 for each in operands)))
        return nodes[formula.output >> 1] ^ formula.output & 1

    def formula(self, literal: int) -> Formula:
        """Return the part of the network that a literal depends on.

        The gates come depth first, so that few values are needed at the same time.
        """
        bits: dict[int, int] = {}
        gates: dict[int, LogicGate] = {}
        stack = [(literal >> 1, False)]
        while stack:
            number, ready = stack.pop()
            node = self._nodes[number]
            if not number or number in gates:
                continue
            if isinstance(node, int):
                bits[number] = node
            elif ready:
                gates[number] = node
            else:
                stack += [(number, True), (node.left >> 1, False), (node.right >> 1, False)]
        place = {number: 2 * k for k, number in enumerate([0, *bits, *gates])}

        def moved(old: int) -> int:
            return place[old >> 1] | old & 1

        kept = tuple(LogicGate(xor, moved(a), moved(b)) for xor, a, b in gates.values())
        return Formula(tuple(bits.values()), kept, moved(literal))

    def _node(self, node: LogicGate | int) -> int:
        if (literal := self._literals.get(node)) is None:
            if len(self._nodes) > MAX_LOGIC_GATES:
                raise WeylError(
                    f"A condition needs more than {MAX_LOGIC_GATES:,} logic gates. Simplify it, "
                    "or use shorter registers."
                )
            literal = self._literals[node] = 2 * len(self._nodes)
            self._nodes.append(node)
        return literal
