"""Estimator pubs, with mistakes reported in terms of their remedy.

Qiskit's own coercion refuses an observable that is zero, and drops every coefficient below 1e-8,
whatever the unit. Here the first is 0, and only rounding is dropped.
"""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers import BindingsArray, ObservablesArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning

_FORM = "A pub is (circuit, observables, parameter values, precision)."
# What Qiskit takes for zero, and the rounding of a double relative to the largest coefficient.
_QISKIT_TOLERANCE, _ROUNDING = 1e-8, 1e-15


class PubError(WeylError, ValueError):
    """A pub is malformed. Qiskit's own estimators raise ``ValueError`` for that."""


class _Observables(ObservablesArray):
    @classmethod
    def coerce_observable(cls, observable: Any) -> SparseObservable:
        given = _as_sparse(observable)
        largest = np.abs(given.coeffs).max(initial=0)
        # Squares of the coefficients must neither overflow nor underflow.
        if not largest <= 1e100:
            raise PubError("An observable has a coefficient that is NaN or past 1e100. Rescale it.")
        if 0 < largest < 1e-100:
            message = "An observable's coefficients are all below 1e-100, so it is taken as zero."
            warnings.warn(f"{message} To keep it, rescale it.", WeylWarning, stacklevel=2)
            return SparseObservable.zero(given.num_qubits)
        summed = given.simplify(min(_ROUNDING * largest, _QISKIT_TOLERANCE))
        scale = largest if largest < _QISKIT_TOLERANCE else max(largest, 1)
        coefficients = np.asarray(summed.coeffs)
        if np.abs(coefficients.imag).max(initial=0) > _QISKIT_TOLERANCE * scale:
            raise PubError(
                "An observable is non-Hermitian: a coefficient has an imaginary part. Estimate "
                "the real and the imaginary coefficients as two observables."
            )
        summed.coeffs[:] = coefficients.real
        return summed if coefficients.real.all() else summed.simplify(0)


def _as_sparse(observable: Any) -> SparseObservable:
    if isinstance(observable, Mapping):
        terms = []
        for key, value in observable.items():
            if isinstance(key, Pauli):
                key, value = key[:].to_label(), (-1j) ** key.phase * value
            terms.append((key, value))
        return SparseObservable.from_list(terms)
    if not isinstance(observable, str | Pauli | SparsePauliOp | SparseObservable):
        raise PubError(
            f"Invalid observable type: {type(observable).__name__}. Give a SparsePauliOp, a "
            "SparseObservable, a label or a dictionary. For a matrix, use "
            "SparsePauliOp.from_operator."
        )
    return SparseObservable(observable)


def coerce_pub(pub: Any, precision: float) -> EstimatorPub:
    """Return a checked pub, whose own precision goes before the one given."""
    try:
        coerced = _coerced(pub, precision)
    except WeylError:
        raise
    except (ValueError, TypeError, KeyError, QiskitError) as error:
        message = error.message if isinstance(error, QiskitError) else str(error)
        # Qiskit's text can list every parameter and every value.
        message = textwrap.shorten(message, 300, placeholder=" (…)")
        raise PubError(f"{message.rstrip('.')}. {_FORM}") from error
    circuit, observables = coerced.circuit, coerced.observables
    if observables.size and observables.num_qubits != circuit.num_qubits:
        raise PubError(
            f"The number of qubits of the circuit ({circuit.num_qubits}) does not match that of "
            f"the observable ({observables.num_qubits}). For a transpiled circuit, use "
            "observable.apply_layout(circuit.layout); otherwise pad the observable with identities."
        )
    if (given := coerced.parameter_values.num_parameters) != circuit.num_parameters:
        raise PubError(
            f"The number of values ({given}) does not match the number of parameters "
            f"({circuit.num_parameters}) of the circuit. {_FORM}"
        )
    _checks.real("precision", coerced.precision, 0)
    return coerced


def _coerced(pub: Any, precision: float) -> EstimatorPub:
    if isinstance(pub, EstimatorPub):
        pub.observables.validate()
        return EstimatorPub.coerce(pub, precision)
    if isinstance(pub, QuantumCircuit):
        raise PubError(f"A circuit is no pub. Wrap even one pub in a list: run([pub]). {_FORM}")
    if not 2 <= len(pub) <= 4:
        raise PubError(f"The length of a pub must be 2, 3 or 4, not {len(pub)}. {_FORM}")
    circuit, observables, values, own = (*pub, None, None)[:4]
    if not isinstance(circuit, QuantumCircuit):
        raise PubError(f"The circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
    if values is not None and not isinstance(values, BindingsArray):
        named = values if isinstance(values, Mapping) else {tuple(circuit.parameters): values}
        values = BindingsArray({key: _real_values(value) for key, value in named.items()})
    if not isinstance(observables, ObservablesArray):
        observables = _Observables(observables)
    # Qiskit's check would spell out every term as a label, which takes longer than some estimates.
    coerced = EstimatorPub(circuit, observables, values, validate=False)
    return EstimatorPub.coerce(coerced, precision if own is None else own)


def _real_values(values: Any) -> Any:
    if not np.iscomplexobj(values):
        return values
    if np.iscomplexobj(real := np.real_if_close(values)):
        raise PubError("A parameter's value is complex. Give real values.")
    return real


def parameter_rows(pub: EstimatorPub) -> NDArray[np.float64]:
    """Return the parameter sets as rows, with the columns in the circuit's order."""
    try:
        values = pub.parameter_values.as_array(pub.circuit.parameters)
    except ValueError as error:
        raise PubError(f"{error} Give a value for each of the circuit's parameters.") from error
    if not np.isfinite(values).all():
        raise PubError("A parameter's value is not finite. Correct it.")
    return np.array(values, dtype=float).reshape(pub.parameter_values.size, values.shape[-1])
