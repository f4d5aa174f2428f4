"""Derivatives by parameters that are no angles: a time, or the argument of an opaque gate."""

from collections.abc import Callable

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.exceptions import QiskitError

from qiskit_weyl.circuits.reading import NeedsBindingError, read_circuit
from qiskit_weyl.exceptions import SimulationCostError, WeylError
from qiskit_weyl.noise.model import WeylNoiseModel

_FIRST_STEP = 0.05


def opaque_parameters(circuit: QuantumCircuit, model: WeylNoiseModel) -> set[Parameter]:
    """Return the parameters of the instructions that can be read only once they have values."""
    found: set[Parameter] = set()
    for instruction in circuit.data:
        if instruction.is_standard_gate():
            continue
        alone = circuit.copy_empty_like()
        alone.global_phase = 0
        alone.append(instruction)
        try:
            if alone.num_parameters:
                read_circuit(alone, model)
        except NeedsBindingError:
            found.update(alone.parameters)
    return found


def finite_difference(
    function: Callable[[float], float], parameter: Parameter, value: float
) -> tuple[float, float]:
    """Return the derivative of an exactly known function, and an estimate of its error."""
    from scipy.differentiate import derivative

    # A time must not become negative: next try steps on its own scale, and then to one side only.
    tries = [(_FIRST_STEP, 0), *([(abs(value) / 2, 0)] if value else []), (_FIRST_STEP, 1)]
    for step, direction in tries:
        try:
            found = derivative(
                np.vectorize(function, otypes=[float]),
                value,
                initial_step=step,
                step_direction=direction,
                order=6,
                tolerances={"atol": 1e-9, "rtol": 1e-9},
            )
        except SimulationCostError:
            raise
        except (QiskitError, ValueError) as error:
            cause = error
        else:
            return float(found.df), float(found.error)
    raise WeylError(
        f"The circuit cannot be differentiated by {parameter}, since it cannot be evaluated near "
        f"{value:g} ({cause}). Leave it out of `parameters`."
    ) from cause
