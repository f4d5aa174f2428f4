"""The work on one estimator pub: broadcasting, seeds, and the result with its metadata."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from qiskit.primitives import DataBin, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from qiskit_weyl.circuits.compiler import Compiler, DeferredTask, Task
from qiskit_weyl.circuits.observables import ObservableTerms, collect_terms
from qiskit_weyl.circuits.pubs import parameter_rows
from qiskit_weyl.provider.job import Signals
from qiskit_weyl.provider.options import EstimatorOptions, control_for, request_for
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.jit import working_clock
from qiskit_weyl.simulation.runtime.progress_bar import progress
from qiskit_weyl.simulation.solver.methods import Request, solve

# From this many parameter sets on, an executor gets whole sets rather than parts of each value.
_SETS_TO_SPREAD = 4
# The nominal nanoseconds of a value, besides those of its engine.
_PER_VALUE = 1e5

#: One set of parameter values, and the (flat position in the result, observable) wanted there.
Row = tuple[NDArray[np.float64], list[tuple[int, int]]]


@dataclass(frozen=True)
class _Problem:
    """What all parameter sets of a pub share."""

    task: Task | DeferredTask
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
        options: EstimatorOptions,
        seed: tuple[int, int],
    ) -> None:
        self._options, self._shape, self._metadata = options, pub.shape, pub.circuit.metadata
        terms = collect_terms(pub.observables.sparse_observables_array().ravel())
        task = compiler.compile_or_defer(pub.circuit, terms)
        request = request_for(options, pub.precision)
        self._problem = _Problem(task, terms, request, seed, options.max_seconds)
        self._rows: list[Row] = [(values, []) for values in parameter_rows(pub)]
        arrays = pub.parameter_values, pub.observables
        indices = (np.arange(array.size).reshape(array.shape) for array in arrays)
        for position, (row, observable) in enumerate(np.broadcast(*indices)):
            self._rows[row][1].append((position, observable))

    @property
    def known_cost(self) -> float:
        """The nominal nanoseconds, if an earlier run has planned the dense engine; else inf."""
        task, options = self._problem.task, self._options
        dense = self._problem.request.method in ("auto", "exact") and options.executor is None
        if not dense or isinstance(task, DeferredTask):
            return math.inf
        planned = sum(plan.known_cost for plan in task.plans.values())
        return len(self._rows) * planned + _PER_VALUE * math.prod(self._shape)

    def result(self, signals: Signals) -> PubResult:
        """Compute the pub's result."""
        control = replace(control_for(self._options, signals.stop), seconds=math.inf)
        if control.remote is not None and len(self._rows) >= _SETS_TO_SPREAD:
            solved = control.spread(_solve_row, self._problem, self._rows, label="Estimating")
        else:
            solved = []
            with progress("Estimating") as report:
                for row in self._rows:
                    solved.append(_solve_row(self._problem, row, control))
                    report(len(solved) / len(self._rows))
        found: dict[int, Estimate] = {}
        for estimates, warnings in solved:
            found |= estimates
            signals.warnings += warnings
        return self._packed([found[position] for position in range(len(found))], signals)

    def _packed(self, estimates: list[Estimate], signals: Signals) -> PubResult:
        request, weakest = self._problem.request, add_estimates(estimates)
        evs = np.array([estimate.value for estimate in estimates]).reshape(self._shape)
        stds = np.array([estimate.std for estimate in estimates]).reshape(self._shape)
        converged = bool((stds <= request.precision).all())
        if not converged and request.samples is None and request.cutoff is None:
            signals.warnings.append(
                f"The precision {request.precision:g} was not reached: the error bar is "
                f"{stds.max():.2g}. Raise max_seconds or max_memory_mb, or accept that error."
            )
        metadata = {
            "target_precision": request.precision,
            "method": weakest.method if request.method == "auto" else request.method,
            "guarantee": weakest.guarantee,
            "samples": max((estimate.samples for estimate in estimates), default=0),
            "converged": converged,
            "circuit_metadata": self._metadata,
        }
        return PubResult(DataBin(evs=evs, stds=stds, shape=self._shape), metadata)


def _solve_row(
    problem: _Problem, row: Row, control: Control
) -> tuple[dict[int, Estimate], list[str]]:
    """Return the estimates at one set of parameter values, by position, and the warnings."""
    control.check()
    plans, warnings = problem.task.at(row[0])
    found = {}
    for position, observable in row[1]:
        parts = [(plans[key], weights) for key, weights in problem.terms.coefficients(observable)]
        seed = np.random.SeedSequence(problem.seed[0], spawn_key=(problem.seed[1], position))
        limits = replace(control, seconds=problem.seconds, started=working_clock())
        estimate = solve(parts, problem.request, seed, limits)
        value = estimate.value + problem.terms.constants[observable]
        found[position] = replace(estimate, value=value)
    return found, warnings
