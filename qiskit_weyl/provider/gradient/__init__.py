"""Gradients of expectation values, for qiskit-algorithms."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Parameter, QuantumCircuit

from qiskit_weyl import _checks
from qiskit_weyl.circuits.pubs import PubError, coerce_pub
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.provider import first_job
from qiskit_weyl.provider.estimator import WeylEstimator
from qiskit_weyl.provider.gradient.imaginary import ImaginaryRun
from qiskit_weyl.provider.gradient.run import GradientRun
from qiskit_weyl.provider.job import Signals, WeylJob
from qiskit_weyl.simulation.estimate import weakness

try:
    from qiskit_algorithms.gradients import (
        BaseEstimatorGradient,
        DerivativeType,
        EstimatorGradientResult,
    )
except ImportError as error:
    _UNAVAILABLE: ImportError | None = error
    BaseEstimatorGradient = object
else:
    _UNAVAILABLE = None


class WeylEstimatorGradient(BaseEstimatorGradient):
    r"""The gradient of noisy expectation values, for the optimizers of qiskit-algorithms.

    The derivatives by all parameters are computed together, by reverse-mode differentiation. The
    circuits are not rewritten, so they get the same noise as in the estimator. See
    :doc:`/gradients`.

    Args:
        estimator: The :class:`WeylEstimator` whose noise and options apply. By default, there is no
            noise.
        precision: The error to reach in each derivative. By default, it is the estimator's.
        derivative_type: A ``DerivativeType`` that selects the real part (the default), the
            imaginary part or both parts of :math:`2 \langle\psi|O|\partial\psi\rangle`. The last
            two need a pure state.

    Raises:
        WeylError: If the extra ``algorithms`` is not installed, the estimator is of another class,
            or another argument is not valid.

    Examples:
        The derivative of cos θ at θ = 0.5 is −sin 0.5.

        >>> from qiskit.circuit import Parameter, QuantumCircuit
        >>> from qiskit_weyl import WeylEstimator, WeylEstimatorGradient
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.rx(Parameter("θ"), 0)
        >>> job = WeylEstimatorGradient(WeylEstimator()).run([circuit], ["Z"], [[0.5]])
        >>> job.result().gradients[0].round(4).tolist()
        [-0.4794]
    """

    def __init__(
        self,
        estimator: WeylEstimator | None = None,
        precision: float | None = None,
        derivative_type: "DerivativeType | None" = None,
    ) -> None:
        if _UNAVAILABLE is not None:
            raise WeylError(
                f"WeylEstimatorGradient needs qiskit-algorithms ({_UNAVAILABLE}). Install the "
                "extra: pip install 'qiskit-weyl[algorithms]'."
            ) from _UNAVAILABLE
        remedy = "Pass a WeylEstimator, or use ParamShiftEstimatorGradient for other estimators."
        estimator = WeylEstimator() if estimator is None else estimator
        _checks.instance("The estimator", estimator, WeylEstimator, remedy)
        if precision is not None:
            _checks.real("precision", precision, 0)
        if estimator._options.model_error:
            warnings.warn(
                "model_error applies to values only. A gradient's stds lack the model's error.",
                WeylWarning,
                stacklevel=2,
            )
        kind = DerivativeType.REAL if derivative_type is None else derivative_type
        _checks.instance("derivative_type", kind, DerivativeType)
        super().__init__(estimator, precision, kind)

    def run(
        self,
        circuits: Sequence[QuantumCircuit],
        observables: Sequence[Any],
        parameter_values: Sequence[Sequence[float]],
        parameters: Sequence[Sequence[Parameter] | None] | None = None,
        *,
        precision: float | Sequence[float] | None = None,
    ) -> WeylJob:
        """Compute gradients, in the background.

        The result's ``metadata`` has a dictionary for each circuit, with these entries:

        - ``parameters`` lists the parameters, in the order of the derivatives.
        - ``stds`` holds the error bar of each derivative.
        - ``rule`` is ``"reverse"``, ``"parameter-shift"``, ``"finite-difference"`` or
          ``"hadamard-test"``.
        - ``target_precision``, ``method``, ``guarantee``, ``samples`` and ``converged`` are as in
          :meth:`WeylEstimator.run`.

        Args:
            circuits: The circuits.
            observables: One observable for each circuit, in any form that an estimator takes.
            parameter_values: One set of parameter values for each circuit.
            parameters: For each circuit, the parameters to differentiate by, or None for all.
            precision: The error to reach in each derivative, as one number or one for each circuit.

        Returns:
            A job, whose result is an ``EstimatorGradientResult``.

        Raises:
            WeylError: If a list does not have one entry for each circuit, or an entry does not fit
                its circuit.
        """
        estimator = self._estimator
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        if hasattr(observables, "num_qubits") or isinstance(observables, str | dict):
            observables = [observables]
        default = estimator.default_precision if self.precision is None else self.precision
        precision = default if precision is None else precision
        columns: dict[str, Any] = {
            "observables": observables,
            "parameter_values": parameter_values,
            "parameters": [None] * len(circuits) if parameters is None else parameters,
            "precision": precision if np.ndim(precision) else [precision] * len(circuits),
        }
        for name, column in columns.items():
            if not hasattr(column, "__len__") or len(column) != len(circuits):
                raise PubError(f"{name} must be a list with one entry for each circuit.")
        entropy, rows = estimator._options.entropy(), zip(circuits, *columns.values(), strict=True)
        real = partial(GradientRun, compiled={})
        by_type: dict[str, list[Callable[..., GradientRun | ImaginaryRun]]] = {
            "REAL": [real],
            "IMAG": [ImaginaryRun],
            "COMPLEX": [real, ImaginaryRun],
        }
        # The variational principles change the type after the gradient is made.
        kinds = by_type[self.derivative_type.name]
        runs = []
        for number, (*given, wanted, target) in enumerate(rows):
            pub = coerce_pub((*given, target), default)
            runs.append([kind(estimator, pub, wanted, (entropy, number)) for kind in kinds])

        first = first_job.claim()

        def work(signals: Signals) -> EstimatorGradientResult:
            with first_job.shared_compiling(estimator._options) if first else nullcontext():
                found = [_joined([part.result(signals) for part in parts]) for parts in runs]
            gradients, metadata = [g for g, _ in found], [m for _, m in found]
            return EstimatorGradientResult(gradients, metadata, precision)

        return WeylJob(work)

    def _run(self, *arguments: Any, precision: Any) -> "EstimatorGradientResult":
        return self.run(*arguments, precision=precision).result()


def _joined(parts: list[tuple[NDArray, dict[str, Any]]]) -> tuple[NDArray, dict[str, Any]]:
    """Return the one part of a gradient, or its real and imaginary parts as complex numbers."""
    if len(parts) == 1:
        return parts[0]
    (real, first), (imaginary, second) = parts
    weakest = max(second, first, key=lambda metadata: weakness(metadata["guarantee"]))
    return real + 1j * imaginary, weakest | {
        "stds": first["stds"] + 1j * second["stds"],
        "rule": second["rule"],
        "samples": first["samples"] + second["samples"],
        "converged": first["converged"] and second["converged"],
    }
