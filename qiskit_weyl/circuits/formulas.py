"""Qiskit's parameter expressions, evaluated on arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Parameter, ParameterExpression

#: An expression in postfix order: a parameter's column, a number, or the name of an operation.
Postfix = tuple[int | tuple[float] | str, ...]

_FUNCTIONS: dict[str, np.ufunc] = {
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "POW": np.power,
    "SIN": np.sin,
    "COS": np.cos,
    "TAN": np.tan,
    "ASIN": np.arcsin,
    "ACOS": np.arccos,
    "ATAN": np.arctan,
    "EXP": np.exp,
    "LOG": np.log,
    "ABS": np.abs,
    "SIGN": np.sign,
    "CONJ": np.conjugate,
}
_REVERSED = {"RSUB": "SUB", "RDIV": "DIV", "RPOW": "POW"}
# Qiskit takes a number a few roundings from 0 for 0, which matters to functions that jump there.
# A wide margin costs only time.
_JUMPING, _NEAR_ZERO = (np.sign, np.divide, np.power), 1e-12


def postfix(expression: ParameterExpression, columns: Mapping[Parameter, int]) -> Postfix:
    """Return an expression's steps, or none if they cannot be read or hold a complex number.

    Qiskit has no public form of them. This reads the one that it writes to QPY files, so the caller
    should compare some values with Qiskit's own.
    """
    found: list[int | tuple[float] | str] = []
    try:
        for step in expression._qpy_replay:
            given = (operand for operand in (step.lhs, step.rhs) if operand is not None)
            found += [columns[x] if isinstance(x, Parameter) else (float(x),) for x in given]
            found.append(str(step.op).rpartition(".")[2])
    except (AttributeError, LookupError, TypeError):
        return ()
    return tuple(found)


def evaluate_rows(steps: Postfix, values: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Return an expression's value for each row, or None where it takes Qiskit to tell.

    That is so if a step is not real and finite, or is taken within rounding of a jump.
    """
    stack: list[Any] = []
    try:
        with np.errstate(all="raise", under="ignore"):
            for step in steps:
                if isinstance(step, str):
                    function = _FUNCTIONS[_REVERSED.get(step, step)]
                    last_first = [stack.pop() for _ in range(function.nin)]
                    if function in _JUMPING and any(map(_nearly_zero, last_first)):
                        return None
                    stack.append(function(*(last_first if step in _REVERSED else last_first[::-1])))
                else:
                    stack.append(values[:, step] if isinstance(step, int) else step[0])
    except (ArithmeticError, LookupError):
        return None
    return stack[0] if len(stack) == 1 and np.ndim(stack[0]) else None


def _nearly_zero(numbers: Any) -> bool:
    return bool(np.any((numbers != 0) & (np.abs(numbers) <= _NEAR_ZERO)))
