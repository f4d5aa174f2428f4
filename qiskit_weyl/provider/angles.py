"""From a pub's parameter values to the angles in a circuit's slots."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Parameter, ParameterExpression

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.provider.reading import real_angle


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
                raise WeylError(
                    f"A custom gate's definition has the angle {content}, whose parameters are not "
                    "the gate's own. Add them to the gate's `params`."
                )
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


def _evaluate(expression: ParameterExpression, binding: dict[Parameter, float]) -> float:
    try:
        return real_angle(expression.bind_all(binding))
    except (ArithmeticError, ValueError, RuntimeError) as error:
        raise WeylError(
            f"The angle {expression} has no value at these parameters ({error}). Choose others."
        ) from error
