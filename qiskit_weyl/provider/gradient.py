"""Gradients of expectation values, for qiskit-algorithms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from qiskit_weyl import _checks
from qiskit_weyl.circuits.pubs import PubError, coerce_pub
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.provider.estimator import WeylEstimator
from qiskit_weyl.provider.gradient_run import GradientRun
from qiskit_weyl.provider.job import Signals, WeylJob

try:
    from qiskit_algorithms.gradients import BaseEstimatorGradient, EstimatorGradientResult
except ImportError as error:
    _UNAVAILABLE: ImportError | None = error
    BaseEstimatorGradient = object
else:
    _UNAVAILABLE = None


class WeylEstimatorGradient(BaseEstimatorGradient):
    """The derivatives of noisy expectation values by all parameters at once, in reverse mode.

    Circuits are taken as they are, so they get the same noise as in the estimator. Each entry of
    a result's ``metadata`` has the ``parameters``; the error bar of each derivative in ``stds``;
    the ``rule`` (``"reverse"``, ``"parameter-shift"`` or ``"finite-difference"``); and
    ``target_precision``, ``method``, ``guarantee``, ``samples`` and ``converged``, as for a value.

    Args:
        estimator: The :class:`WeylEstimator` whose noise and options apply. By default, no noise.
        precision: The error to reach in each derivative. By default, the estimator's.

    Raises:
        WeylError: If the extra ``algorithms`` is not installed.
    """

    def __init__(
        self, estimator: WeylEstimator | None = None, precision: float | None = None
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
        super().__init__(estimator, precision)

    def run(
        self,
        circuits: Sequence[QuantumCircuit],
        observables: Sequence[Any],
        parameter_values: Sequence[Sequence[float]],
        parameters: Sequence[Sequence[Parameter] | None] | None = None,
        *,
        precision: float | Sequence[float] | None = None,
    ) -> WeylJob:
        """Differentiate in the background.

        Args:
            circuits: The circuits.
            observables: One observable for each circuit, in any form that an estimator takes.
            parameter_values: One set of values for each circuit.
            parameters: For each circuit, those to differentiate by, or None for all.
            precision: The error to reach in each derivative, for all circuits or for each.

        Returns:
            A job, whose ``result()`` is an ``EstimatorGradientResult`` and whose ``cancel()``
            stops it.
        """
        estimator = self._estimator
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        if hasattr(observables, "num_qubits") or isinstance(observables, str | dict):
            observables = [observables]
        choices = (precision, self.precision, estimator.default_precision)
        precision = next(choice for choice in choices if choice is not None)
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
        runs = [
            GradientRun(estimator, coerce_pub(tuple(pub), target), wanted, (entropy, number))
            for number, (*pub, wanted, target) in enumerate(rows)
        ]

        def work(signals: Signals) -> EstimatorGradientResult:
            found = [run.result(signals) for run in runs]
            gradients, metadata = [g for g, _ in found], [m for _, m in found]
            return EstimatorGradientResult(gradients, metadata, precision)

        return WeylJob(work)

    def _run(self, *arguments: Any, precision: Any) -> "EstimatorGradientResult":
        return self.run(*arguments, precision=precision).result()
