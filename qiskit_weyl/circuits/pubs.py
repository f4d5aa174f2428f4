"""Estimator pubs, with mistakes reported in terms of their remedy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError


class PubError(WeylError, ValueError):
    """A pub is malformed. Qiskit's own estimators raise ``ValueError`` for that."""


def coerce_pub(pub: Any, precision: float) -> EstimatorPub:
    """Return a checked pub, whose own precision goes before the one given."""
    try:
        coerced = EstimatorPub.coerce(pub, precision)
    except (ValueError, TypeError, QiskitError) as error:
        message = error.message if isinstance(error, QiskitError) else str(error)
        if "number of qubits" in message:
            remedy = (
                "For a transpiled circuit, use observable.apply_layout(circuit.layout); "
                "otherwise pad the observable with identities."
            )
        else:
            remedy = "A pub is (circuit, observables, parameter values, precision)."
        raise PubError(f"{message} {remedy}") from error
    _checks.real("precision", coerced.precision, 0)
    return coerced


def parameter_rows(pub: EstimatorPub) -> NDArray[np.float64]:
    """Return the parameter sets as rows, with the columns in the circuit's order."""
    try:
        values = pub.parameter_values.as_array(pub.circuit.parameters)
    except ValueError as error:
        raise PubError(f"{error} Give a value for each of the circuit's parameters.") from error
    if not np.isfinite(values).all():
        raise PubError("A parameter's value is not finite. Correct it.")
    return np.array(values, dtype=float).reshape(pub.parameter_values.size, values.shape[-1])
