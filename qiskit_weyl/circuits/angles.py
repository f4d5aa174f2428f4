"""From a pub's parameter values to the angles in a circuit's slots."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Parameter, ParameterExpression

from qiskit_weyl.circuits.formulas import Postfix, evaluate_rows, postfix
from qiskit_weyl.circuits.reading import foreign_angle, real_angle
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.simulation.program.chain_rule import Jacobian


class AngleMap:
    """Evaluates the numbers, parameters and expressions that :func:`.read_circuit` collected."""

    def __init__(
        self, slots: Sequence[float | ParameterExpression], parameters: Sequence[Parameter]
    ) -> None:
        self._index = {parameter: k for k, parameter in enumerate(parameters)}
        self._numbers = np.zeros(len(slots))
        self._expressions: list[tuple[int, ParameterExpression]] = []
        plain = []
        for slot, content in enumerate(slots):
            if isinstance(content, float):
                self._numbers[slot] = content
            elif isinstance(content, Parameter) and content in self._index:
                plain.append((slot, self._index[content]))
            elif content.parameters <= self._index.keys():
                self._expressions.append((slot, content))
            else:
                raise foreign_angle(content)
        self._plain_slots, self._plain_parameters = np.array(plain, dtype=int).reshape(-1, 2).T

    def __call__(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the angles, for the parameters' values in the circuit's order."""
        angles = self._numbers.copy()
        angles[self._plain_slots] = values[self._plain_parameters]
        if self._expressions:
            binding = dict(zip(self._index, values.tolist(), strict=True))
            for slot, expression in self._expressions:
                angles[slot] = _evaluate(expression, binding)
        return angles

    def formulas(self, samples: NDArray[np.float64]) -> list[Postfix]:
        """Return the steps of each expression, or none where they miss its value at some rows."""
        found = [postfix(expression, self._index) for _, expression in self._expressions]
        expected = np.array([self(row) for row in samples])
        for k, (slot, _) in enumerate(self._expressions):
            angles, wanted = evaluate_rows(found[k], samples), expected[:, slot].tolist()
            if angles is None or not all(map(_agree, angles.tolist(), wanted)):
                found[k] = ()
        return found

    def rows(self, values: NDArray[np.float64], formulas: list[Postfix]) -> NDArray[np.float64]:
        """Return a row of angles for each row of the parameters' values."""
        angles = np.tile(self._numbers, (len(values), 1))
        angles[:, self._plain_slots] = values[:, self._plain_parameters]
        known = {steps: evaluate_rows(steps, values) for steps in set(formulas)}
        for (slot, expression), steps in zip(self._expressions, formulas, strict=True):
            if (found := known[steps]) is not None:
                angles[:, slot] = found
                continue
            own = list(expression.parameters)
            for k, row in enumerate(values[:, [self._index[key] for key in own]].tolist()):
                angles[k, slot] = _evaluate(expression, dict(zip(own, row, strict=True)))
        return angles

    def jacobian(self, values: NDArray[np.float64], wanted: Sequence[Parameter]) -> Jacobian:
        """Return the derivatives of the angles by some distinct parameters."""
        place = {parameter: k for k, parameter in enumerate(wanted)}
        columns = np.array([place.get(parameter, -1) for parameter in self._index], dtype=int)
        columns = columns[self._plain_parameters]
        binding = dict(zip(self._index, values.tolist(), strict=True))
        entries = [
            (slot, place[parameter], _slope(expression, parameter, binding))
            for slot, expression in self._expressions
            for parameter in expression.parameters
            if parameter in place
        ]
        plain = np.column_stack([self._plain_slots, columns, np.ones(len(columns))])[columns >= 0]
        slots, parameters, slopes = np.vstack([plain, np.reshape(entries, (-1, 3))]).T
        shape = len(wanted), len(self._numbers)
        return Jacobian(slots.astype(int), parameters.astype(int), slopes, *shape)


def _slope(
    expression: ParameterExpression, parameter: Parameter, binding: dict[Parameter, float]
) -> float:
    try:
        slope = expression.gradient(parameter)
        return real_angle(slope.bind_all(binding) if hasattr(slope, "bind_all") else slope)
    except (ArithmeticError, ValueError, RuntimeError, WeylError) as error:
        raise WeylError(
            f"The angle {expression} has no derivative by {parameter} at these values ({error}). "
            "Choose other values, or leave that parameter out."
        ) from error


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-12, abs_tol=1e-12)


def _evaluate(expression: ParameterExpression, binding: dict[Parameter, float]) -> float:
    try:
        return real_angle(expression.bind_all(binding))
    except (ArithmeticError, ValueError, RuntimeError) as error:
        raise WeylError(
            f"The angle {expression} has no value at these parameters ({error}). Choose others."
        ) from error
