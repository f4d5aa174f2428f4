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
    r"""A Qiskit estimator that gives the expectation values of noisy circuits, with error bars.

    For a circuit whose noisy gates make up the channel :math:`\mathcal{N}`, and an observable
    :math:`O`, the value is

    .. math::

        \langle O \rangle = \operatorname{tr}[O \, \mathcal{N}(|0\rangle\langle 0|)].

    Final measurements in the circuit are ignored. See :doc:`/estimating` for a guide, and
    :doc:`/methods` for the methods and the meaning of their error bars.

    Args:
        backend: The :class:`WeylSamplerBackend` whose noise is simulated. By default, there is no
            noise.
        method: ``"exact"``, ``"propagate"`` (Pauli propagation), ``"network"`` (a tensor network),
            ``"sample"`` (random Pauli paths), or ``"auto"`` to choose among them by cost.
        default_precision: The standard error to reach when neither the pub nor :meth:`run` gives
            one. 0 asks for the exact value. No random noise is ever added to an exact value.
        seed: The seed of the sampler. A seeded result does not depend on the threads or the
            executor.
        readout: Whether to include the model's readout error, so that the value is what a
            measurement without mitigation would show.
        model_error: Whether the error bars include the uncertainty of a learned model.
            ``data.model_stds`` is then the standard error from the model, and ``data.stds`` adds
            the simulation's error to it in quadrature. The precision applies to the simulation's
            error alone.
        twirl: Whether to give the mean over the Pauli twirls of every two-qubit gate.
        samples: If given, this many paths are sampled for each value, whatever the precision.
        cutoff: If given, Pauli propagation drops the coefficients below this threshold, whatever
            the precision.
        threads: The number of threads. By default, there is one for each core.
        max_seconds: The time allowed for one expectation value.
        max_memory_mb: The working memory allowed, in MiB.
        executor: A ``concurrent.futures.Executor`` to spread the work over. See :doc:`/clusters`.
        max_bond: If given, a tensor network is contracted at this bond dimension, whatever the
            precision.

    Raises:
        WeylError: If the backend is of another class, an option is not valid, or ``method="auto"``
            is combined with more than one of ``samples``, ``cutoff`` and ``max_bond``.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import WeylEstimator, WeylSamplerBackend
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.h(0)
        >>> _ = circuit.cx(0, 1)
        >>> estimator = WeylEstimator(WeylSamplerBackend(noise))
        >>> result = estimator.run([(circuit, ["ZZ", "YY"])]).result()[0]
        >>> result.data.evs.round(6).tolist(), result.metadata["guarantee"]
        ([0.95, -0.95], 'exact')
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
        """The standard error to reach when neither the pub nor :meth:`run` gives one."""
        return self._options.default_precision

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> WeylJob:
        """Estimate expectation values, in the background.

        The result of each pub has the values in ``data.evs``, and their error bars in
        ``data.stds``. With ``model_error=True``, it also has ``data.model_stds``. Its ``metadata``
        has these entries:

        - ``target_precision`` is the precision that was asked for.
        - ``converged`` says whether every value reached it.
        - ``method`` is the method that was used.
        - ``guarantee`` is ``"exact"``, ``"unbiased"`` or ``"truncated"``, whichever describes the
          least certain value.
        - ``samples`` is the largest number of paths that was sampled for one value.
        - ``convergence`` lists, for each value of the flattened ``evs``, the ``method``,
          ``effort``, ``value`` and ``std`` of every run. :func:`plot_convergence` draws them.

        Args:
            pubs: Tuples of a circuit, its observables and, optionally, parameter values and a
                precision. Observables and parameter sets are broadcast against each other.
            precision: The standard error to reach, for the pubs that give none.

        Returns:
            A job, whose result is a ``PrimitiveResult`` with one entry for each pub.

        Raises:
            WeylError: If a pub is malformed, or a circuit holds an instruction that is not
                :doc:`supported </circuits>`.
            SimulationCostError: From the job's ``result`` method, if ``"exact"``, ``"sample"``, a
                precision of 0 or a fixed amount of work does not fit the limits. In the other
                cases, the best value is returned with a warning.

        Examples:
            >>> import numpy as np
            >>> from qiskit.circuit import Parameter, QuantumCircuit
            >>> from qiskit_weyl import WeylEstimator
            >>> circuit = QuantumCircuit(1)
            >>> _ = circuit.rx(Parameter("angle"), 0)
            >>> job = WeylEstimator().run([(circuit, "Z", [[0], [np.pi / 3], [np.pi]])])
            >>> job.result()[0].data.evs.round(6).tolist()
            [1.0, 0.5, -1.0]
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
