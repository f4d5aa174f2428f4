"""The work on one estimator pub: broadcasting, seeds, and the result with its metadata."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from qiskit.primitives import DataBin, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_weyl.circuits.compiler import CompiledPub, Compiler, DeferredPub
from qiskit_weyl.circuits.observables import ObservableTerms, collect_terms
from qiskit_weyl.circuits.pubs import parameter_rows
from qiskit_weyl.provider.batch import ExactBatch
from qiskit_weyl.provider.first_job.uncompiled import UncompiledPub
from qiskit_weyl.provider.job import Signals
from qiskit_weyl.provider.model_error import model_stds
from qiskit_weyl.provider.options import EstimatorOptions, metadata_for
from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.estimate import Estimate, Request, add_estimates, weakness
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.solver.methods import solve

# From this many parameter sets on, exact ones are contracted together.
_SETS_TO_BATCH = 4

#: One set of parameter values, and the (flat position in the result, observable) wanted there.
_Row = tuple[NDArray[np.float64], list[tuple[int, int]]]
#: A value, and the model's standard error in it.
_Found = tuple[Estimate, float]


@dataclass(frozen=True)
class _SharedWork:
    """What all parameter sets of a pub share. ``varied`` is for the model's error."""

    task: CompiledPub | DeferredPub
    varied: CompiledPub | DeferredPub | None
    terms: ObservableTerms
    request: Request
    seed: tuple[int, int]
    seconds: float


class PubRun:
    """One pub, copied and compiled when it is submitted."""

    def __init__(
        self,
        pub: EstimatorPub,
        compiler: Compiler,
        varying: Compiler | None,
        options: EstimatorOptions,
        seed: tuple[int, int],
    ) -> None:
        self._options, self._shape, self._metadata = options, pub.shape, pub.circuit.metadata
        terms = collect_terms(pub.observables.sparse_observables_array().ravel())
        task = compiler.prepare(pub.circuit, terms)
        varied = None if varying is None else varying.prepare(pub.circuit, terms)
        request = options.request(pub.precision)
        self._shared = _SharedWork(task, varied, terms, request, seed, options.max_seconds)
        self._values = parameter_rows(pub)
        arrays = pub.parameter_values, pub.observables
        indices = [np.arange(array.size).reshape(array.shape) for array in arrays]
        rows, observables = (np.add(own, np.zeros(pub.shape, int)).ravel() for own in indices)
        # Broadcasting gives each set of values equally many positions in the result.
        shape = len(self._values), len(rows) // max(len(self._values), 1)
        self._positions = rows.argsort(kind="stable").reshape(shape)
        self._observables = observables[self._positions]

    @property
    def known_cost(self) -> float:
        """The nominal nanoseconds, if an earlier run has planned the dense engine; else inf."""
        task, local = self._shared.task, self._options.executor is None
        if not (self._is_plain and local and isinstance(task, CompiledPub)):
            return math.inf
        planned = sum(plan.known_cost for plan in task.plans.values())
        return len(self._values) * planned + costs.VALUE * math.prod(self._shape)

    def uncompiled(self) -> UncompiledPub | None:
        """Return the way to the exact values that needs no kernels, if the options allow it."""
        shared = self._shared
        if not (self._is_plain and isinstance(shared.task, CompiledPub)):
            return None
        return UncompiledPub(shared.task, shared.terms, len(self._values), self._options.control())

    @property
    def _is_plain(self) -> bool:
        """Whether exact values are all that is asked for."""
        return self._shared.request.method in ("auto", "exact") and self._shared.varied is None

    def result(self, signals: Signals, uncompiled: UncompiledPub | None = None) -> PubResult:
        """Compute the pub's result."""
        control = self._options.control(signals.stop).restarted(math.inf)
        if (batch := uncompiled or self._batch(control)) is None:
            return self._row_by_row(control, signals)
        evs = np.empty(self._positions.size)
        evs[self._positions] = batch.values(self._values, self._observables, control)
        signals.warnings += batch.task.warnings
        whole = Estimate(evs.reshape(self._shape), np.zeros(self._shape))
        return self._packed(whole, [[] for _ in range(len(evs))], None, signals)

    def _batch(self, control: Control) -> ExactBatch | None:
        """Return the way to all parameter sets at once, if there are enough and all are exact."""
        shared, (rows, each) = self._shared, self._positions.shape
        enough = each and rows >= _SETS_TO_BATCH
        if not (self._is_plain and enough and isinstance(shared.task, CompiledPub)):
            return None
        limits = control.restarted(shared.seconds)
        return ExactBatch.of(shared.task, shared.terms, self._values, each, limits)

    def _row_by_row(self, control: Control, signals: Signals) -> PubResult:
        wanted = map(list, map(zip, self._positions.tolist(), self._observables.tolist()))
        rows: list[_Row] = list(zip(self._values, wanted, strict=True))
        solved = control.solve_each(_solve_row, self._shared, rows, label="Estimating")
        found: dict[int, _Found] = {}
        for estimates, warnings in solved:
            found |= estimates
            signals.warnings += warnings
        return self._joined([found[position] for position in range(len(found))], signals)

    def _joined(self, results: list[_Found], signals: Signals) -> PubResult:
        estimates = [estimate for estimate, _ in results]
        evs = np.array([estimate.value for estimate in estimates]).reshape(self._shape)
        stds = np.array([estimate.std for estimate in estimates]).reshape(self._shape)
        weakest = max({found.guarantee for found in estimates}, key=weakness, default="exact")
        samples = max((found.samples for found in estimates), default=0)
        method = next((found.method for found in estimates if found.guarantee == weakest), None)
        whole = Estimate(evs, stds, weakest, samples, method)
        histories = [[s._asdict() for s in found.history] for found in estimates]
        model = np.array([std for _, std in results]) if self._options.model_error else None
        return self._packed(whole, histories, model, signals)

    def _packed(
        self, whole: Estimate, histories: list[list[dict]], model: NDArray | None, signals: Signals
    ) -> PubResult:
        shortfall = "The precision {:g} was not reached"
        metadata = metadata_for(self._shared.request, whole, shortfall, signals.warnings)
        metadata["convergence"] = histories
        metadata["circuit_metadata"] = self._metadata
        data = {"evs": whole.value, "stds": whole.std}
        if model is not None:
            model = model.reshape(self._shape)
            data |= {"stds": np.asarray(np.hypot(whole.std, model)), "model_stds": model}
        return PubResult(DataBin(**data, shape=self._shape), metadata)


def _solve_row(
    shared: _SharedWork, row: _Row, control: Control
) -> tuple[dict[int, _Found], list[str]]:
    """Return the estimates at one set of parameter values, by position, and the warnings."""
    control.check()
    plans, warnings = shared.task.bound(row[0])
    found = {}
    for position, observable in row[1]:
        parts = [(plans[key], weights) for key, weights in shared.terms.coefficients(observable)]
        seed = np.random.SeedSequence(shared.seed[0], spawn_key=(shared.seed[1], position))
        estimate = solve(parts, shared.request, seed, control.restarted(shared.seconds))
        constant = shared.terms.constants[observable]
        found[position] = add_estimates([estimate, Estimate(constant)]) if constant else estimate
    stds = [0.0] * len(found)
    if shared.varied is not None:
        wanted = [(observable, found[at]) for at, observable in row[1]]
        limits = control.restarted(shared.seconds)
        stds, more = model_stds(shared.varied, row[0], shared.terms, wanted, limits)
        warnings = warnings + more
    return dict(zip(found, zip(found.values(), stds, strict=True), strict=True)), warnings
