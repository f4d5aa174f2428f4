"""Checking a noise model against fresh runs on the device."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import _checks
from qiskit_weyl.circuits.variation.uncertainty import has_uncertainty
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.fitting.observations import outcomes
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS
from qiskit_weyl.learning.statistics.variances import shot_variance
from qiskit_weyl.noise.model import parts_of
from qiskit_weyl.provider.backend import WeylSamplerBackend
from qiskit_weyl.provider.estimator import WeylEstimator
from qiskit_weyl.simulation.runtime.progress_bar import activity
from qiskit_weyl.validation.jobs import Counts, ValidationJobs, checked_options
from qiskit_weyl.validation.report import ValidationReport
from qiskit_weyl.validation.runs import Run, make_runs

__all__ = ["ValidationReport", "validate_model"]

# The scatter between fewer randomizations is too uncertain to serve as an error bar: at 16, its
# own relative error is 1 / √(2 · 15), or 18%.
_FEWEST_RANDOMIZATIONS = 16


def validate_model(
    model: Any,
    backend: BackendV2,
    circuits: QuantumCircuit | Sequence[QuantumCircuit],
    *,
    num_samples: int = 8,
    shots: int = 10_000,
    tolerance: float = 0.01,
    seed: int | np.random.Generator | None = None,
    sampler: BaseSamplerV2 | None = None,
    num_randomizations: int = 32,
    jobs: Iterable[Any] | None = None,
    **run_options: Any,
) -> ValidationReport:
    """Run circuits on the device, and compare the results with a model's predictions.

    The observables are Z on each qubit that a circuit uses, and ZZ on each pair of qubits that
    share a gate. A box counts as a layer, and its body is sent between barriers. If boxes have a
    ``Twirl`` annotation, samplomatic draws randomizations of the circuit. The same randomizations
    are run and predicted, and their means are compared.

    All jobs are submitted before any is waited for, and a request that fails is tried again. If a
    job fails, the circuits of the other jobs are still compared. Ctrl-C cancels no job, and prints
    how to resume.

    Args:
        model: The :class:`WeylNoiseModel` or Aer noise model to test.
        backend: The device.
        circuits: One or more circuits that are transpiled for the device. They may have boxes,
            loops and composite gates. Their final measurements are replaced.
        num_samples: How many times to run a circuit that has parameters. Each run has random angles
            that the device accepts.
        shots: The number of shots of each run.
        tolerance: The largest root-mean-square error, beyond shot noise, with which the model still
            holds.
        seed: The seed of the angles, the twirls and a simulator's shots.
        sampler: A sampler to submit through, such as one in a runtime batch.
        num_randomizations: The number of randomizations among which the shots of a twirled run are
            divided. It must be at least 16.
        jobs: The jobs of an earlier call, to resume it. The arguments must be the same, except for
            the model and the tolerance. The jobs carry their seed, and only the circuits that they
            lack are submitted.
        **run_options: The options ``max_execution_time``, ``job_tags``, ``rep_delay`` and
            ``init_qubits`` for the jobs.

    Returns:
        The predicted and the measured values, with a verdict on the model.

    Raises:
        WeylError: If an argument or an annotation of a box cannot be used, the device would refuse
            a circuit, the service stays out of reach, or all jobs failed.

    Examples:
        The device's true noise passes the test, and a noiseless model fails it.

        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import WeylNoiseModel, WeylSamplerBackend
        >>> from qiskit_weyl import maxcut_ansatz, validate_model
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
        >>> device, circuit = WeylSamplerBackend(noise), maxcut_ansatz(2, depth=2)
        >>> validate_model(noise, device, circuit, seed=1).holds
        True
        >>> validate_model(WeylNoiseModel(), device, circuit, seed=1).holds
        False
    """
    _checks.instance("backend", backend, BackendV2)
    shots, seed = _checks.whole("shots", shots, 2, MAX_EXECUTIONS), _checks.plain_seed(seed)
    tolerance = _checks.positive("tolerance", tolerance)
    simulator = WeylSamplerBackend(model)
    parts = parts_of(simulator.noise_model)
    num_samples = _checks.whole("num_samples", num_samples, 1)
    count = _checks.whole("num_randomizations", num_randomizations, _FEWEST_RANDOMIZATIONS)
    options = checked_options(run_options)
    submission = ValidationJobs(jobs, seed)
    seed = submission.seed
    runs = make_runs(circuits, parts, backend, num_samples, count, np.random.default_rng(seed))
    if any(len(run.sent) > shots // 2 for run in runs):
        raise WeylError(f"{count} randomizations need at least {2 * count} shots. Raise shots.")
    sent = [(circuit, shots // len(run.sent)) for run in runs for circuit in run.sent]
    submission.prepare(backend, sent, sampler, options)
    # Predicting comes first: if that fails, no time on the device has been spent.
    with activity("Predicting the values to compare"):
        predictions = _predict(simulator, runs, has_uncertainty(parts), tolerance, seed)
    counts = iter(submission.run_for_counts())
    tallies = [[next(counts) for _ in run.sent] for run in runs]
    kept = _usable(tallies, submission.advice())
    columns = [_compare(runs[k], tallies[k], *predictions[k]) for k in kept]
    predicted, measured, stds, multiplicities, own = np.hstack(columns)
    observables = tuple((k, sites) for k in kept for sites in runs[k].supports)
    missing = sum(tally.count(None) for tally in tallies)
    model_stds = own if has_uncertainty(parts) else None
    return ValidationReport(
        observables, predicted, measured, stds, tolerance, multiplicities, model_stds, missing
    )


def _usable(tallies: list[list[Counts | None]], advice: str) -> list[int]:
    """Return the runs that have counts enough to be compared, and warn of any loss."""
    arrived = [len(tally) - tally.count(None) for tally in tallies]
    kept = [k for k, n in enumerate(arrived) if n >= min(len(tallies[k]), _FEWEST_RANDOMIZATIONS)]
    total = sum(map(len, tallies))
    loss = f"{total - sum(arrived)} of the validation's {total} circuits gave no counts"
    if not kept:
        raise WeylError(f"{loss}, which leaves too few to compare.{advice}")
    if sum(arrived) < total:
        message = f"{loss}. The report compares {len(kept)} of its {len(tallies)} runs.{advice}"
        warnings.warn(message, WeylWarning, stacklevel=3)
    return kept


def _predict(
    simulator: WeylSamplerBackend,
    runs: list[Run],
    uncertain: bool,
    tolerance: float,
    seed: int | None,
) -> list[tuple[NDArray, NDArray, NDArray]]:
    """Return, for each run, the values and stds of its randomizations, and the model's errors."""
    plain = WeylEstimator(simulator, readout=True, seed=seed)
    carrying = {
        twirl: WeylEstimator(simulator, readout=True, seed=seed, model_error=True, twirl=twirl)
        for twirl in (False, True)
    }
    found = []
    for run in runs:
        width, twirled = run.circuit.num_qubits, len(run.sent) > 1
        zs = [SparsePauliOp.from_sparse_list([("Z" * len(s), s, 1)], width) for s in run.supports]
        # At this precision, the simulation adds 1% to the square of the tolerance.
        data = plain.run([(run.circuit, zs, run.values[:, None], tolerance / 10)]).result()[0].data
        own = np.zeros(len(zs))
        if uncertain:
            # The mean over twirls stands for the mean of the randomizations. Its value is not used.
            pub = run.circuit, zs, run.values[0], tolerance
            own = carrying[twirled].run([pub]).result()[0].data.model_stds
        found.append((data.evs, data.stds, own))
    return found


def _compare(
    run: Run, counts: list[Counts | None], values: NDArray, errors: NDArray, own: NDArray
) -> NDArray[np.float64]:
    """Return the rows predicted, measured, stds, multiplicities and ``own`` of a run."""
    arrived = np.array([tally is not None for tally in counts])
    tallies = [tally for tally in counts if tally is not None]
    means, multiplicities = np.stack([_parities(tally, run.supports) for tally in tallies], 1)
    values, means, errors = (
        (values * run.signs)[arrived],
        means * run.signs[arrived],
        errors[arrived],
    )
    shots = sum(sum(tally.values()) for tally in tallies)
    variances = shot_variance(means.mean(axis=0), shots) + errors.mean(axis=0) ** 2
    if len(tallies) > 1:
        # A model of twirled noise is right on average only. This scatter includes the shot noise.
        variances = np.maximum(variances, (values - means).var(axis=0, ddof=1) / len(tallies))
    rows = values.mean(axis=0), means.mean(axis=0), np.sqrt(variances), multiplicities.mean(axis=0)
    return np.array([*rows, own])


def _parities(counts: Counts, supports: list[tuple[int, ...]]) -> NDArray[np.float64]:
    """Return the mean of each product of Z, and in a second row its Σ_j R_ij² over correlations."""
    qubits = [sites[0] for sites in supports if len(sites) == 1]
    signs, weights = outcomes(counts, len(qubits))
    bits = [[qubits.index(qubit) for qubit in sites] for sites in supports]
    means, moments = np.zeros(len(bits)), np.zeros((len(bits), len(bits)))
    # A wide circuit has a distinct outcome for every shot, so they are taken a chunk at a time.
    for start in range(0, len(weights), 4096):
        chunk = slice(start, start + 4096)
        products = [signs[own, chunk].prod(axis=0, dtype=np.int8) for own in bits]
        scaled = np.array(products) * (roots := np.sqrt(weights[chunk]))
        means += scaled @ roots
        moments += scaled @ scaled.T
    # This is never zero, so a parity that no shot flipped is correlated with nothing.
    stds = np.sqrt(shot_variance(means, shots := sum(counts.values())) * shots)
    correlations = (moments - np.outer(means, means)) / np.outer(stds, stds)
    np.fill_diagonal(correlations, 1)
    return np.array([means, (correlations**2).sum(axis=1)])
