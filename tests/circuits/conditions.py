"""Random classical expressions, and their values in Python's own integers."""

import operator

from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

OPERATIONS = {
    "BIT_AND": operator.and_,
    "BIT_OR": operator.or_,
    "BIT_XOR": operator.xor,
    "LOGIC_AND": operator.and_,
    "LOGIC_OR": operator.or_,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_LEFT": operator.lshift,
    "SHIFT_RIGHT": operator.rshift,
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
}
ORDERS = [expr.equal, expr.not_equal, expr.less, expr.less_equal, expr.greater, expr.greater_equal]


def value_of(node, bits, place):
    """Evaluate a bit, a register, a pair or an expression. Bit k of ``bits`` is clbit k."""
    if isinstance(node, tuple):
        return value_of(node[0], bits, place) == node[1]
    if not isinstance(node, expr.Expr):
        listed = [node] if isinstance(node, Clbit) else node
        return sum((bits >> place[bit] & 1) << k for k, bit in enumerate(listed))
    if isinstance(node, expr.Value):
        return node.value
    if isinstance(node, expr.Var):
        return value_of(node.var, bits, place)
    if isinstance(node, expr.Index):
        return value_of(node.target, bits, place) >> value_of(node.index, bits, place) & 1
    if isinstance(node, expr.Binary):
        divide = operator.truediv if node.type.kind is types.Float else operator.floordiv
        operands = (value_of(each, bits, place) for each in (node.left, node.right))
        value = OPERATIONS.get(node.op.name, divide)(*operands)
    else:
        value = value_of(node.operand, bits, place)
        if isinstance(node, expr.Unary):
            value = not value if node.type.kind is types.Bool else ~value
    if node.type.kind is types.Uint:
        return int(value) % 2**node.type.width
    return bool(value) if node.type.kind is types.Bool else float(value)


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_word(rng, register, depth):
    """Return an integer expression that is as wide as the register."""
    kind, uint = rng.integers(8) if depth else -1, types.Uint(len(register))
    if kind < 0:
        number = expr.lift(int(rng.integers(2 ** len(register))), uint)
        return expr.lift(register) if rng.random() < 0.7 else number
    if kind == 0:
        return expr.cast(random_condition(rng, register, depth - 1), uint)
    a, b = (random_word(rng, register, depth - 1) for _ in range(2))
    if kind == 1:
        return expr.bit_not(a)
    if kind == 2:
        return expr.div(a, expr.bit_or(b, 1 << int(rng.integers(2))))
    if kind == 3:
        return pick(rng, [expr.shift_left, expr.shift_right])(a, pick(rng, [1, b]))
    if kind == 4:
        return expr.cast(expr.cast(a, types.Uint(2)), uint)
    binary = [expr.bit_and, expr.bit_or, expr.bit_xor, expr.add, expr.sub, expr.mul]
    return pick(rng, binary)(a, b)


def random_condition(rng, register, depth):
    kind = rng.integers(9) if depth else -1
    if kind < 0:
        return expr.lift(pick(rng, register))
    if kind < 3:
        a, b = (random_condition(rng, register, depth - 1) for _ in range(2))
        binary = [expr.logic_and, expr.logic_or, expr.bit_xor, expr.equal, expr.not_equal]
        return pick(rng, binary)(pick(rng, [a, expr.logic_not(a), expr.bit_not(a)]), b)
    a, b = (random_word(rng, register, depth - 1) for _ in range(2))
    if kind == 3:
        return expr.index(a, pick(rng, [2, expr.bit_and(b, 1)]))
    if kind == 4:
        return expr.logic_not(a)
    if kind == 5:
        real = pick(rng, [expr.add, expr.sub, expr.mul, expr.div])(expr.cast(a, types.Float()), 1.5)
        return pick(rng, ORDERS)(real, 3.0)
    return pick(rng, ORDERS)(a, b)
