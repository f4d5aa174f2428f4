"""The estimator primitive."""

import math
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike

from qiskit_weyl import _checks
from qiskit_weyl.circuits.compiler import Compiler
from qiskit_weyl.circuits.pubs import coerce_pub
from qiskit_weyl.circuits.variation.uncertainty import UncertainNumbers
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.provider import first_job
from qiskit_weyl.provider.backend import WeylSamplerBackend
from qiskit_weyl.provider.job import Signals, WeylJob
from qiskit_weyl.provider.options import EstimatorOptions
from qiskit_weyl.provider.pub_run import PubRun
from qiskit_weyl.simulation import costs

# Our own options, and those that people set on the estimators of other packages.
_OPTION_NAMES = {field.name for field in fields(EstimatorOptions)}
_OPTION_NAMES |= {"options", "precision", "shots", "default_shots", "noise_model"}


class WeylEstimator(BaseEstimatorV2):
    """Expectation values of noisy circuits, with an error bar for each.

    A result's ``data`` has ``evs`` and ``stds``. Its ``metadata`` has ``target_precision``; the
    ``method`` used; the ``guarantee`` (``"exact"``, ``"unbiased"`` or ``"truncated"``) of its
    weakest value; the most ``samples`` drawn for one value; and whether every value ``converged``
    to the precision. Its ``convergence`` lists, for each value of the flattened ``evs``, the
    ``method``, ``effort``, ``value`` and ``std`` of every run, for :func:`plot_convergence`.
    With ``model_error``, ``data`` also has ``model_stds``. Final measurements in a circuit are
    ignored.

    Args:
        backend: The :class:`WeylSamplerBackend` whose noise is simulated. By default, no noise.
        method: ``"auto"``, ``"exact"``, ``"propagate"``, ``"network"`` or ``"sample"``.
        default_precision: The standard error to reach where neither the pub nor :meth:`run` names
            one. 0 means exact. No noise is ever added to an exact value.
        seed: Fixes the result, whatever the threads or the executor.
        readout: Whether to give what unmitigated measurement would show, with the model's readout
            error, in place of the state's expectation value.
        model_error: Whether to carry the uncertainty of a learned model through to the values.
            ``data.model_stds`` is then the model's standard error, and ``data.stds`` is that and
            the simulation's in quadrature. The precision applies to the simulation's alone.
        twirl: Whether to give the mean over the Pauli twirls of every two-qubit gate.
        samples: Draw this many paths for each value, whatever the precision.
        cutoff: Propagate with this threshold on the coefficients, whatever the precision.
        max_bond: Contract a tensor network at this bond dimension, whatever the precision.
        threads: The number of threads. By default, one for each core.
        max_seconds: The time allowed for one expectation value.
        max_memory_mb: The working memory allowed, in MiB.
        executor: A ``concurrent.futures.Executor`` to spread the work over.
    """

    # The pickles of earlier releases lack this.
    _varying: Compiler | None = None

    def __init__(
        self,
        backend: WeylSamplerBackend | None = None,
        *,
        method: str = "auto",
        default_precision: float = 0.01,
        seed: int | np.random.Generator | None = None,
        readout: bool = False,
        model_error: bool = False,
        twirl: bool = False,
        samples: int | None = None,
        cutoff: float | None = None,
        threads: int | None = None,
        max_seconds: float = 60,
        max_memory_mb: float = 4096,
        executor: Executor | None = None,
        max_bond: int | None = None,
    ) -> None:
        remedy = "Pass WeylSamplerBackend(noise_model) or WeylSamplerBackend.from_backend(device)."
        backend = WeylSamplerBackend() if backend is None else backend
        self._backend = _checks.instance("The backend", backend, WeylSamplerBackend, remedy)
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
            executor,
            model_error,
            twirl,
            max_bond,
        )
        compiler = partial(Compiler, self._backend.noise_model, readout=readout, twirl=twirl)
        self._compiler = compiler()
        self._varying = compiler(numbering=UncertainNumbers) if model_error else None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # A subclass may have attributes of its own by these names.
        if name in _OPTION_NAMES and type(self) is WeylEstimator:
            message = f"Setting {name} has no effect. Pass options to a new WeylEstimator."
            warnings.warn(message, WeylWarning, stacklevel=2)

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
        if not isinstance(pubs, Iterable):
            raise WeylError(f"pubs must be a list of pubs, not {type(pubs).__name__}.")
        precision = self.default_precision if precision is None else precision
        seed, compilers = self._options.entropy(), (self._compiler, self._varying)
        runs = [
            PubRun(coerce_pub(pub, precision), *compilers, self._options, (seed, number))
            for number, pub in enumerate(pubs)
        ]
        if first_job.claim():
            return WeylJob(partial(self._first_results, runs))
        brief = sum(run.known_cost for run in runs) < costs.BRIEF_JOB
        return WeylJob(lambda signals: _result(run.result(signals) for run in runs), brief=brief)

    def _first_results(self, runs: list[PubRun], signals: Signals) -> PrimitiveResult:
        """Run a job while no kernel is compiled."""
        plain = [run.uncompiled() for run in runs]
        if sum(math.inf if pub is None else pub.cost for pub in plain) <= costs.NUMPY_JOB:
            return _result(run.result(signals, pub) for run, pub in zip(runs, plain, strict=True))
        with first_job.shared_compiling(self._options):
            return _result(run.result(signals) for run in runs)


def _result(pubs: Iterable[PubResult]) -> PrimitiveResult:
    return PrimitiveResult(list(pubs), {"version": 2})
