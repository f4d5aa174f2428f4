"""The estimator primitive."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.provider.backend import WeylSamplerBackend
from qiskit_weyl.provider.compiler import Compiler
from qiskit_weyl.provider.job import Signals, WeylJob
from qiskit_weyl.provider.observables import collect_terms
from qiskit_weyl.provider.options import EstimatorOptions, request_for
from qiskit_weyl.provider.pubs import coerce_pub, parameter_rows
from qiskit_weyl.simulation.control import Control, available_threads, progress
from qiskit_weyl.simulation.estimate import Estimate, add_estimates
from qiskit_weyl.simulation.solver import solve


class WeylEstimator(BaseEstimatorV2):
    """Expectation values of noisy circuits, with an error bar for each.

    A result's ``data`` has ``evs`` and ``stds``. Its ``metadata`` has ``target_precision``; the
    ``method`` used; the ``guarantee`` (``"exact"``, ``"unbiased"`` or ``"truncated"``) of its
    weakest value; the most ``samples`` drawn for one value; and whether every value ``converged``
    to the precision. Final measurements in a circuit are ignored.

    Args:
        backend: The :class:`WeylSamplerBackend` whose noise is simulated. By default, no noise.
        method: ``"auto"``, ``"exact"``, ``"propagate"`` or ``"sample"``.
        default_precision: The standard error to reach where neither the pub nor :meth:`run` names
            one. 0 means exact. No noise is ever added to an exact value.
        seed: Fixes the result, whatever the threads or the executor.
        readout: Whether to give what unmitigated measurement would show, with the model's readout
            error, in place of the state's expectation value.
        samples: Draw this many paths for each value, whatever the precision.
        cutoff: Propagate with this threshold on the coefficients, whatever the precision.
        threads: The number of threads. By default, one for each core.
        max_seconds: The time allowed for one expectation value.
        max_memory_mb: The working memory allowed, in MiB.
        executor: A ``concurrent.futures.Executor`` to spread the work over.
    """

    def __init__(
        self,
        backend: WeylSamplerBackend | None = None,
        *,
        method: str = "auto",
        default_precision: float = 0.01,
        seed: int | np.random.Generator | None = None,
        readout: bool = False,
        samples: int | None = None,
        cutoff: float | None = None,
        threads: int | None = None,
        max_seconds: float = 60,
        max_memory_mb: float = 4096,
        executor: Any = None,
    ) -> None:
        if backend is not None and not isinstance(backend, WeylSamplerBackend):
            raise WeylError(
                f"The backend is a {type(backend).__name__}. Pass WeylSamplerBackend(noise_model) "
                "or WeylSamplerBackend.from_backend(device)."
            )
        self._backend = WeylSamplerBackend() if backend is None else backend
        self._options = EstimatorOptions(
            method,
            default_precision,
            seed,
            readout,
            samples,
            cutoff,
            threads,
            max_seconds,
            max_memory_mb,
        )
        self._compiler = Compiler(self._backend.noise_model, readout=readout)

    @property
    def backend(self) -> WeylSamplerBackend:
        """The simulated device."""
        return self._backend

    @property
    def default_precision(self) -> float:
        """The precision of pubs that name none."""
        return self._options.default_precision

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> WeylJob:
        """Estimate expectation values in the background.

        Args:
            pubs: Tuples of a circuit, its observables and, optionally, parameter values and a
                precision. Observables and parameter sets are broadcast against each other.
            precision: The standard error to reach, for the pubs that name none.

        Returns:
            A job, whose ``result()`` has one entry for each pub and whose ``cancel()`` stops it.
        """
        precision = self.default_precision if precision is None else precision
        seed = self._options.seed
        if not isinstance(seed, int | float | np.integer):
            seed = np.random.default_rng(seed).integers(2**63)
        runs = [
            _PubRun(coerce_pub(pub, precision), self._compiler, self._options, (int(seed), number))
            for number, pub in enumerate(pubs)
        ]
        return WeylJob(
            lambda signals: PrimitiveResult([run.result(signals) for run in runs], {"version": 2})
        )


class _PubRun:
    """One pub, copied and compiled at submission."""

    def __init__(
        self,
        pub: EstimatorPub,
        compiler: Compiler,
        options: EstimatorOptions,
        seed: tuple[int, int],
    ) -> None:
        self._options, self._seed, self._shape = options, seed, pub.shape
        self._request = request_for(options, pub.precision)
        self._rows = parameter_rows(pub)
        self._terms = collect_terms(pub.observables.sparse_observables_array().ravel())
        self._warnings: list[str] = []
        self._bind = compiler.binder(pub.circuit, self._terms, self._warnings)
        self._circuit_metadata = pub.circuit.metadata
        # For each parameter set, the flat positions in the result and their observables.
        self._wanted: dict[int, list[tuple[int, int]]] = {}
        indices = (
            np.arange(a.size).reshape(a.shape) for a in (pub.parameter_values, pub.observables)
        )
        for position, (row, observable) in enumerate(np.broadcast(*indices)):
            self._wanted.setdefault(row, []).append((position, observable))

    def result(self, signals: Signals) -> PubResult:
        found: dict[int, Estimate] = {}
        with progress("Estimating") as report:
            for row, wanted in self._wanted.items():
                plans = self._bind(self._rows[row])
                for position, observable in wanted:
                    parts = [(plans[key], c) for key, c in self._terms.coefficients(observable)]
                    seed = np.random.SeedSequence(
                        self._seed[0], spawn_key=(self._seed[1], position)
                    )
                    estimate = solve(parts, self._request, seed, self._control(signals))
                    value = estimate.value + self._terms.constants[observable]
                    found[position] = replace(estimate, value=value)
                    report(len(found) / np.prod(self._shape))
        signals.warnings += self._warnings
        return self._packed([found[position] for position in range(len(found))], signals)

    def _control(self, signals: Signals) -> Control:
        options = self._options
        threads = available_threads() if options.threads is None else int(options.threads)
        control = Control(threads, options.max_seconds, options.max_memory_mb * 2**20, signals.stop)
        control.check()
        return control

    def _packed(self, estimates: list[Estimate], signals: Signals) -> PubResult:
        request, weakest = self._request, add_estimates(estimates)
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
            "circuit_metadata": self._circuit_metadata,
        }
        return PubResult(DataBin(evs=evs, stds=stds, shape=self._shape), metadata)
