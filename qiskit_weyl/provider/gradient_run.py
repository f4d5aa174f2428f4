"""The gradient of one circuit and observable, from submission to result."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Parameter
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_weyl.circuits.compiler import Task
from qiskit_weyl.circuits.observables import collect_terms
from qiskit_weyl.circuits.pubs import PubError, parameter_rows
from qiskit_weyl.circuits.reading import NeedsBindingError
from qiskit_weyl.provider.differences import finite_difference, opaque_parameters
from qiskit_weyl.provider.estimator import WeylEstimator
from qiskit_weyl.provider.job import Signals
from qiskit_weyl.provider.options import control_for, request_for
from qiskit_weyl.simulation.gradient.result import DIFFERENCE, Gradient, add_gradients
from qiskit_weyl.simulation.gradient.solver import solve_gradient
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.groups import Observable
from qiskit_weyl.simulation.solver.methods import Request, solve


class GradientRun:
    """One pub to differentiate, copied and compiled at submission."""

    def __init__(
        self,
        estimator: WeylEstimator,
        pub: EstimatorPub,
        parameters: Sequence[Parameter] | None,
        number: int,
    ) -> None:
        if pub.size != 1:
            raise PubError(
                f"Circuit {number} has observables and parameter values of the shape {pub.shape}. "
                "Give one observable and one set of values for each circuit."
            )
        self._compiler, self._options = estimator._compiler, estimator._options
        self._request = request_for(self._options, pub.precision)
        entropy = int(np.random.default_rng(self._options.seed).integers(2**63))
        self._seed = np.random.SeedSequence(entropy, spawn_key=(number,))
        self._terms = collect_terms(pub.observables.sparse_observables_array().ravel())
        known, self._values = list(pub.circuit.parameters), parameter_rows(pub)[0]
        self._asked = known if parameters is None else list(parameters)
        if parameters is not None and (strangers := set(parameters) - set(known)):
            raise PubError(
                f"Circuit {number} does not have the parameters {sorted(map(str, strangers))}. "
                "Choose from circuit.parameters."
            )
        self._opaque: dict[Parameter, float] = {}
        try:
            self._task = self._compiler.compile(pub.circuit, self._terms)
        except NeedsBindingError:
            opaque = opaque_parameters(pub.circuit, estimator.backend.noise_model)
            pairs = zip(known, self._values.tolist(), strict=True)
            self._opaque = {parameter: value for parameter, value in pairs if parameter in opaque}
            self._values = self._values[[parameter not in opaque for parameter in known]]
            self._circuit = pub.circuit.copy()
            self._task = self._assigned({})

    def result(self, signals: Signals) -> tuple[NDArray[np.float64], dict[str, Any]]:
        """Return the derivatives and the metadata."""
        place = {parameter: k for k, parameter in enumerate(dict.fromkeys(self._asked))}
        gradient = self._gradient(list(place), partial(control_for, self._options, signals.stop))
        order = [place[parameter] for parameter in self._asked]
        request, weakest = self._request, gradient.summary
        converged = weakest.std <= request.precision
        signals.warnings += self._task.warnings
        if not converged and request.samples is None and request.cutoff is None:
            signals.warnings.append(
                f"The gradient did not reach the precision {request.precision:g}: its largest "
                f"error bar is {weakest.std:.2g}. Raise max_seconds or max_memory_mb, or accept "
                "that error."
            )
        return gradient.values[order], {
            "parameters": self._asked,
            "stds": gradient.stds[order],
            "target_precision": request.precision,
            "method": weakest.method if request.method == "auto" else request.method,
            "rule": gradient.rule,
            "guarantee": gradient.guarantee,
            "samples": gradient.samples,
            "converged": converged,
        }

    def _gradient(self, wanted: list[Parameter], new_control: Callable[[], Control]) -> Gradient:
        observable = self._observable(self._task)
        jacobian = self._task.angles.jacobian(self._values, wanted)
        gradient = solve_gradient(observable, jacobian, self._request, self._seed, new_control)
        if self._opaque.keys().isdisjoint(wanted):
            return gradient
        values, stds = np.zeros((2, len(wanted)))
        for k, parameter in enumerate(wanted):
            if parameter in self._opaque:
                function = partial(self._exact_value, parameter, new_control)
                values[k], stds[k] = finite_difference(function, parameter, self._opaque[parameter])
        return add_gradients([gradient, Gradient(values, stds, "truncated", DIFFERENCE)])

    def _assigned(self, changes: dict[Parameter, float]) -> Task:
        """Compile the circuit with values for its opaque parameters."""
        circuit = self._circuit.assign_parameters(self._opaque | changes)
        return self._compiler.compile(circuit, self._terms)

    def _observable(self, task: Task) -> Observable:
        plans = task.bind(self._values)
        return [(plans[key], coefficients) for key, coefficients in self._terms.coefficients(0)]

    def _exact_value(
        self, parameter: Parameter, new_control: Callable[[], Control], value: float
    ) -> float:
        # A difference quotient would magnify any error, so the precision cannot apply to these.
        observable = self._observable(self._assigned({parameter: float(value)}))
        return solve(observable, Request("exact", 0.0), self._seed, new_control()).value
