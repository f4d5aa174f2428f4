"""Qiskit's conditions and classical expressions, as logic gates on a circuit's bits."""

import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any

from qiskit.circuit import CASE_DEFAULT, ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

from qiskit_weyl.circuits.dynamic.variables import Variables
from qiskit_weyl.circuits.dynamic.words import Word, WordLogic, constant, padded, resized
from qiskit_weyl.exceptions import WeylError

# A real number is held as each value that it can take, with the literal that says when it does.
_Real = dict[float, int]
_MAX_REAL_VALUES = 2**10
_ON_REALS = {"ADD": operator.add, "SUB": operator.sub, "MUL": operator.mul}
_ON_REALS |= {"DIV": operator.truediv, "EQUAL": operator.eq, "NOT_EQUAL": operator.ne}
_ON_REALS |= {"LESS": operator.lt, "LESS_EQUAL": operator.le}
_ON_REALS |= {"GREATER": operator.gt, "GREATER_EQUAL": operator.ge}


class ConditionLogic(WordLogic):
    """Translates the expressions of one instruction.

    Args:
        place: The index of each classical bit.
        variables: The classical variables where the instruction is.
    """

    def __init__(self, place: Mapping[Any, int], variables: Variables) -> None:
        super().__init__()
        self._place, self._variables = place, variables

    def condition(self, condition: Any) -> int:
        """Return the literal of an expression, or of a pair of a bit or register and its value."""
        if not isinstance(condition, tuple):
            return self.any_of(self._value(condition))
        target, value = condition
        return self.equals(self._bits(target), bool(value) if isinstance(target, Clbit) else value)

    def cases(self, target: Any, labels: Iterable[tuple]) -> list[int]:
        """Return for each case of a switch, given by its labels, the literal that selects it."""
        word = self._value(target) if isinstance(target, expr.Expr) else self._bits(target)
        literals: list[int] = []
        for own in labels:
            if CASE_DEFAULT in own:  # Qiskit allows no case after this one.
                literals.append(self.any_of(literals) ^ 1)
            else:
                literals.append(self.any_of(self.equals(word, int(label)) for label in own))
        return literals

    def store(self, target: expr.Expr, value: expr.Expr) -> None:
        """Set a variable to the value of an expression."""
        if not getattr(target, "standalone", False) or target.type.kind is types.Float:
            raise WeylError(
                "The instruction 'store' is supported only on a whole variable of the type Bool or "
                "Uint. Use one from add_var, or write the expression where it is read."
            )
        self._variables.write(target, list(map(self.formula, self._value(value))))

    def _bits(self, target: Clbit | ClassicalRegister) -> Word:
        bits = [target] if isinstance(target, Clbit) else target
        return [self.bit(self._place[bit]) for bit in bits]

    def _value(self, root: expr.Expr) -> Any:
        """Return a word or a real. A long parity is too deep for recursion."""
        values: list[Any] = []
        stack: list[tuple[expr.Expr, int | None]] = [(root, None)]
        while stack:
            node, start = stack.pop()
            if start is None:
                stack += [(node, len(values)), *((each, None) for each in _operands(node)[::-1])]
            else:
                values[start:] = [self._node_value(node, *values[start:])]
        return values[0]

    def _node_value(self, node: Any, *operands: Any) -> Any:
        if node.type.kind not in (types.Bool, types.Uint, types.Float):
            raise _refused(f"a value of the type {node.type}", "Compare bits and numbers only.")
        width = getattr(node.type, "width", 1)
        if isinstance(node, expr.Value):
            real = node.type.kind is types.Float
            return {node.value: 1} if real else constant(int(node.value), width)
        if isinstance(node, expr.Var):
            if not node.standalone:
                return resized(self._bits(node.var), width)
            return list(map(self.literal, self._variables.read(node)))
        if isinstance(node, expr.Cast):
            return self._cast(operands[0], node.type)
        if isinstance(node, expr.Index):
            word, index = operands
            if self.less(*padded(index, constant(len(word), len(word).bit_length()))) == 0:
                raise _refused("an index past the end of its register", "Correct the index.")
            return self.shifted(word, index, left=False)[:1]
        name = node.op.name
        if isinstance(operands[0], dict):
            return self._on_reals(name, *operands)
        if name in ("BIT_NOT", "LOGIC_NOT"):
            return [literal ^ 1 for literal in operands[0]]
        return self._on_words(name, *operands)

    def _on_words(self, name: str, a: Word, b: Word | None = None) -> Word:
        if b is None:
            raise _refused(f"the operation {name} on an integer", "Write it as a subtraction.")
        if name in ("SHIFT_LEFT", "SHIFT_RIGHT"):
            return self.shifted(a, b, left=name == "SHIFT_LEFT")
        a, b = padded(a, b)
        bitwise = {"AND": self.both, "OR": self.either, "XOR": self.differ}
        if (gate := bitwise.get(name.partition("_")[2])) is not None:
            return list(map(gate, a, b))
        if name in ("EQUAL", "NOT_EQUAL"):
            return [self.equal(a, b) ^ (name == "NOT_EQUAL")]
        if name in ("LESS", "GREATER_EQUAL"):
            return [self.less(a, b) ^ (name != "LESS")]
        if name in ("GREATER", "LESS_EQUAL"):
            return [self.less(b, a) ^ (name != "GREATER")]
        if name == "DIV" and 1 not in b:
            raise _zero_divisor()
        arithmetic: dict = {"ADD": self.add, "SUB": self.sub, "MUL": self.mul, "DIV": self.div}
        if name not in arithmetic:
            raise _refused(f"the operation {name}", "Write it with other operations.")
        return arithmetic[name](a, b)

    def _on_reals(self, name: str, a: _Real, b: _Real | None = None) -> _Real | Word:
        if b is None:
            return {-value: literal for value, literal in a.items()}
        _check_size(len(a) * len(b))
        if name == "DIV" and 0 in b:
            raise _zero_divisor()
        results: _Real = {}
        for x, first in a.items():
            for y, second in b.items():
                value = _ON_REALS[name](x, y)
                if possible := self.both(first, second):
                    results[value] = self.either(results.get(value, 0), possible)
        return results if name in ("ADD", "SUB", "MUL", "DIV") else [results.get(True, 0)]

    def _cast(self, value: _Real | Word, wanted: Any) -> _Real | Word:
        if wanted.kind is types.Float:
            return value if isinstance(value, dict) else self._real(value)
        if not isinstance(value, dict):
            boolean = wanted.kind is types.Bool
            return [self.any_of(value)] if boolean else resized(value, wanted.width)
        if wanted.kind is types.Bool:
            return [self.any_of(literal for number, literal in value.items() if number)]
        if not all(map(math.isfinite, value)):
            raise _refused("a cast of a number that is not finite", "Correct the number.")
        return [
            self.any_of(literal for number, literal in value.items() if int(number) >> k & 1)
            for k in range(wanted.width)
        ]

    def _real(self, word: Word) -> _Real:
        values = {0.0: 1}
        for k, bit in enumerate(word):
            values = {
                value + (digit << k): possible
                for value, literal in values.items()
                for digit in (0, 1)
                if (possible := self.both(literal, bit ^ 1 ^ digit))
            }
            _check_size(len(values))
        return values


def _operands(node: expr.Expr) -> list[expr.Expr]:
    if isinstance(node, expr.Binary):
        return [node.left, node.right]
    if isinstance(node, expr.Index):
        return [node.target, node.index]
    return [node.operand] if isinstance(node, expr.Unary | expr.Cast) else []


def _check_size(values: int) -> None:
    if values > _MAX_REAL_VALUES:
        raise _refused(f"a Float with more than {_MAX_REAL_VALUES} values", "Use integers.")


def _zero_divisor() -> WeylError:
    return _refused(
        "a divisor that may be zero", "Divide by a constant, or set a bit of it with bit_or."
    )


def _refused(what: str, remedy: str) -> WeylError:
    return WeylError(
        f"An 'if_else', 'switch_case' or 'store' has {what}, which is not supported. " + remedy
    )
