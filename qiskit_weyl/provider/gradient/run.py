"""The gradient of one circuit and observable, from submission to result."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_weyl.circuits.compiler import CompiledPub
from qiskit_weyl.circuits.observables import collect_terms
from qiskit_weyl.circuits.pubs import PubError, parameter_rows
from qiskit_weyl.circuits.reading import read_circuit
from qiskit_weyl.circuits.walk import NeedsBindingError
from qiskit_weyl.noise.model import WeylNoiseModel
from qiskit_weyl.provider.estimator import WeylEstimator
from qiskit_weyl.provider.job import Signals
from qiskit_weyl.provider.options import metadata_for
from qiskit_weyl.simulation.estimate import Estimate, Request, add_estimates
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.gradient import solve_gradient
from qiskit_weyl.simulation.solver.groups import PauliSum
from qiskit_weyl.simulation.solver.methods import solve
from qiskit_weyl.simulation.solver.shift import finite_difference


class GradientRun:
    """One pub to differentiate, copied and compiled at submission.

    The runs of one submission share ``compiled``, so that a circuit which is given many times, with
    other values each time, is read once.
    """

    def __init__(
        self,
        estimator: WeylEstimator,
        pub: EstimatorPub,
        parameters: Sequence[Parameter] | None,
        seed: tuple[int, int],
        compiled: dict[Hashable, CompiledPub],
    ) -> None:
        entropy, number = seed
        self._values = the_one_row(pub, number)
        self._compiler, self._options = estimator._compiler, estimator._options
        self._request = self._options.request(pub.precision)
        self._seed = np.random.SeedSequence(entropy, spawn_key=(number,))
        self._terms = collect_terms(pub.observables.sparse_observables_array().ravel())
        known = list(pub.circuit.parameters)
        self._asked = asked_parameters(pub, parameters, number)
        self._opaque: dict[Parameter, float] = {}
        key = id(pub.circuit), *((at, *strings) for at, strings in self._terms.strings.items())
        try:
            if key not in compiled:
                compiled[key] = self._compiler.compile(pub.circuit, self._terms)
            self._task = compiled[key]
        except NeedsBindingError:
            opaque = _opaque_parameters(pub.circuit, estimator.backend.noise_model)
            pairs = zip(known, self._values.tolist(), strict=True)
            self._opaque = {parameter: value for parameter, value in pairs if parameter in opaque}
            self._values = self._values[[parameter not in opaque for parameter in known]]
            self._circuit = pub.circuit.copy()
            self._task = self._assigned({})

    def result(self, signals: Signals) -> tuple[NDArray[np.float64], dict[str, Any]]:
        """Return the derivatives and the metadata."""
        place = {parameter: k for k, parameter in enumerate(dict.fromkeys(self._asked))}
        found, rule = self._gradient(list(place), self._options.control(signals.stop))
        order = [place[parameter] for parameter in self._asked]
        signals.warnings += self._task.warnings
        found = replace(found, value=found.value[order], std=found.std[order])
        return found.value, gradient_metadata(self._asked, found, rule, self._request, signals)

    def _gradient(self, wanted: list[Parameter], control: Control) -> tuple[Estimate, str]:
        jacobian = self._task.angles.jacobian(self._values, wanted)
        observable = self._observable(self._task)
        found, rule = solve_gradient(observable, jacobian, self._request, self._seed, control)
        if self._opaque.keys().isdisjoint(wanted):
            return found, rule
        values, stds = np.zeros((2, len(wanted)))
        for k, parameter in enumerate(wanted):
            if (value := self._opaque.get(parameter)) is not None:
                function = partial(self._exact_value, parameter, control)
                values[k], stds[k] = finite_difference(function, parameter.name, value)
        return add_estimates([found, Estimate(values, stds, "truncated")]), "finite-difference"

    def _assigned(self, changes: dict[Parameter, float]) -> CompiledPub:
        """Compile the circuit with values for its opaque parameters."""
        circuit = self._circuit.assign_parameters(self._opaque | changes)
        return self._compiler.compile(circuit, self._terms)

    def _observable(self, task: CompiledPub) -> PauliSum:
        plans, _ = task.bound(self._values)
        return [(plans[key], coefficients) for key, coefficients in self._terms.coefficients(0)]

    def _exact_value(self, parameter: Parameter, control: Control, value: float) -> float:
        # A difference quotient would magnify any error, so the precision cannot apply to these.
        observable = self._observable(self._assigned({parameter: float(value)}))
        return solve(observable, Request("exact", 0.0), self._seed, control.restarted()).value


def the_one_row(pub: EstimatorPub, number: int) -> NDArray[np.float64]:
    """Return the parameter values of a pub that has one observable and one set of them."""
    if pub.size != 1:
        raise PubError(
            f"Circuit {number} has observables and parameter values of the shape {pub.shape}. "
            "Give one observable and one set of values for each circuit."
        )
    return parameter_rows(pub)[0]


def asked_parameters(
    pub: EstimatorPub, parameters: Sequence[Parameter] | None, number: int
) -> list[Parameter]:
    """Return the parameters to differentiate by: those given, or else all of the circuit's."""
    if parameters is None:
        return list(pub.circuit.parameters)
    if strangers := set(parameters) - set(pub.circuit.parameters):
        raise PubError(
            f"Circuit {number} does not have the parameters {sorted(map(str, strangers))}. "
            "Choose from circuit.parameters."
        )
    return list(parameters)


def gradient_metadata(
    parameters: list[Parameter], found: Estimate, rule: str, request: Request, signals: Signals
) -> dict[str, Any]:
    """Return a gradient's metadata, and leave a warning if it has not converged."""
    shortfall = "The gradient did not reach the precision {:g}"
    metadata = {"parameters": parameters, "stds": found.std, "rule": rule}
    return metadata | metadata_for(request, found, shortfall, signals.warnings)


def _opaque_parameters(circuit: QuantumCircuit, model: WeylNoiseModel) -> set[Parameter]:
    """Return the parameters that are no angles: a time, or the argument of a matrix-only gate."""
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
