"""Checking a noise model against fresh runs on the device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import ClassicalRegister, Gate, QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import _checks
from qiskit_weyl.circuits.walk import IfElse, PlacedInstruction, Walk
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.fitting.observations import outcomes
from qiskit_weyl.learning.hardware.backends import native_gates, simulates_noise_of
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS, run_for_counts
from qiskit_weyl.learning.statistics.regression import SIGNIFICANCE, chisq_p_value
from qiskit_weyl.learning.statistics.variances import shot_variance
from qiskit_weyl.noise.model import parts_of
from qiskit_weyl.provider.backend import WeylSamplerBackend
from qiskit_weyl.provider.estimator import WeylEstimator

_Operations = list[tuple[Any, Sequence[int]]]


@dataclass(frozen=True, eq=False, repr=False)
class ValidationReport:
    """A model's predictions beside the device's results.

    Each array has an entry for each observable of each circuit.

    Attributes:
        observables: The number of the circuit, and the qubits whose product of Z was taken.
        predicted: The model's values, readout error included.
        measured: The device's values.
        stds: The standard errors of their differences, from shots and from the simulation.
        tolerance: The RMS error that the model was allowed.
    """

    observables: tuple[tuple[int, tuple[int, ...]], ...]
    predicted: NDArray[np.float64]
    measured: NDArray[np.float64]
    stds: NDArray[np.float64]
    tolerance: float
    # For each observable i, m_i = Σ_j R_ij² over its correlations R: 1 if it is independent.
    _multiplicities: NDArray[np.float64] | float = 1.0

    @property
    def rms(self) -> float:
        """The RMS difference between prediction and measurement, shot noise included."""
        return float(np.sqrt(np.mean((self.predicted - self.measured) ** 2)))

    @property
    def model_error(self) -> float:
        """The part of ``rms`` that shot noise does not explain."""
        return float(np.sqrt(max(self.rms**2 - np.mean(self.stds**2), 0)))

    @property
    def conclusive(self) -> bool:
        """Whether there were shots enough to see an error of twice the tolerance.

        That counts the observables as independent. It is also false if the differences are too
        large for independent observables, but could be chance given their correlations.
        """
        allowance = self._allowance(1.0)
        undecided = self.model_error**2 > self.tolerance**2 + allowance and not self._refuted
        # Twice the tolerance gives a mean square of 4 tolerance², which is 3 tolerance² too much.
        return allowance < 3 * self.tolerance**2 and not undecided

    @property
    def holds(self) -> bool:
        """Whether the runs were conclusive, within the tolerance, and free of gross outliers."""
        return self.conclusive and not self._refuted

    def _allowance(self, multiplicities: NDArray[np.float64] | float) -> float:
        """Three standard deviations of the mean square difference, for a model at the tolerance.

        A difference with the bias t and normal noise σ has a square of variance v = 2σ⁴ + 4σ²t².
        The observables of a circuit share their shots. If their biases are correlated as their
        noise is, two squares have a covariance of at most R_ij² (v_i + v_j) / 2, and so the sum of
        all has a variance of at most Σ m_i v_i.
        """
        variances = 2 * self.stds**4 + 4 * self.stds**2 * self.tolerance**2
        return float(3 * np.sqrt((multiplicities * variances).sum()) / len(variances))

    @property
    def _refuted(self) -> bool:
        """Whether the mean square is too large, or the worst value is, by Bonferroni's test."""
        worst = np.max((self.predicted - self.measured) ** 2 / (self.stds**2 + self.tolerance**2))
        outlier = chisq_p_value(worst, 1) * len(self.stds) < SIGNIFICANCE
        limit = self.tolerance**2 + self._allowance(self._multiplicities)
        return bool(outlier or self.model_error**2 > limit)

    def __repr__(self) -> str:
        verdict = "holds" if self.conclusive else "needs more shots to be judged"
        verdict = "does not hold" if self._refuted else verdict
        return (
            f"<ValidationReport: the model {verdict}; RMS difference {self.rms:.2g} over "
            f"{len(self.stds)} values, {self.model_error:.2g} beyond shot noise, "
            f"tolerance {self.tolerance:g}>"
        )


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
) -> ValidationReport:
    """Run circuits on the device, and compare the results with a model's predictions.

    The observables are Z on each qubit that a circuit uses, and ZZ on each pair that shares a gate.

    Args:
        model: A :class:`WeylNoiseModel` or an Aer noise model.
        backend: The device.
        circuits: Circuits transpiled for the device. They may have boxes, loops and composite
            gates. Their final measurements are replaced.
        num_samples: How often to run a circuit that has parameters, each time at random angles.
        shots: The shots of each run.
        tolerance: The RMS error, beyond shot noise, with which the model still holds.
        seed: Fixes the angles, and a simulator's shots.
        sampler: A sampler to submit through, such as one in a runtime batch.

    Raises:
        WeylError: If an argument cannot be used.
    """
    _checks.instance("backend", backend, BackendV2)
    shots, seed = _checks.whole("shots", shots, 2, MAX_EXECUTIONS), _checks.plain_seed(seed)
    tolerance = _checks.positive("tolerance", tolerance)
    simulator = WeylSamplerBackend(model)
    parts = parts_of(simulator.noise_model)

    def has_noise(gate: PlacedInstruction) -> bool:
        key = gate.name, gate.qubits
        return parts.has_channel(*key) or simulates_noise_of(backend, *key)

    def on_device(placed: PlacedInstruction) -> _Operations:
        """Send a custom gate with noise of its own as learning does, and all else unchanged."""
        record = placed.instruction
        custom = not record.is_standard_gate() and isinstance(record.operation, Gate)
        if custom and has_noise(placed):
            return native_gates(record.operation, placed.qubits, backend)
        return _unchanged(placed)

    def keep_whole(gate: PlacedInstruction) -> bool:
        return has_noise(gate) or gate.instruction.name in backend.target

    bodies = [
        (circuit.num_qubits, _body(circuit, Walk(keep_whole)))
        for circuit in _bind(circuits, _checks.whole("num_samples", num_samples, 1), seed)
    ]
    bound = [_assemble(width, body, _unchanged) for width, body in bodies]
    supports = [_supports(body) for _, body in bodies]
    # Predicting comes first: if that fails, no time on the device has been spent.
    estimator = WeylEstimator(simulator, readout=True, seed=seed)
    pubs = [
        (c, [SparsePauliOp.from_sparse_list([("Z" * len(s), s, 1)], c.num_qubits) for s in own])
        for c, own in zip(bound, supports, strict=True)
    ]
    # At this precision, the simulation adds 1% to the square of the tolerance.
    results = estimator.run(pubs, precision=tolerance / 10).result()
    predicted = np.concatenate([result.data.evs for result in results])
    errors = np.concatenate([result.data.stds for result in results])

    runs = [_assemble(width, body, on_device) for width, body in bodies]
    for run, own in zip(runs, supports, strict=True):
        qubits = [sites[0] for sites in own if len(sites) == 1]
        run.add_register(ClassicalRegister(len(qubits), "c"))
        run.barrier(qubits)
        run.measure(qubits, run.clbits)
    tallies = run_for_counts(backend, runs, shots, seed, sampler)
    measured, multiplicities = np.hstack(list(map(_parities, tallies, supports)))
    stds = np.sqrt(shot_variance(measured, shots) + errors**2)
    observables = tuple((number, sites) for number, own in enumerate(supports) for sites in own)
    return ValidationReport(observables, predicted, measured, stds, tolerance, multiplicities)


def _parities(counts: dict[str, int], supports: list[tuple[int, ...]]) -> NDArray[np.float64]:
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


def _bind(circuits: Any, num_samples: int, seed: int | None) -> list[QuantumCircuit]:
    given = list(circuits) if isinstance(circuits, Sequence) else [circuits]
    if not given or not all(isinstance(circuit, QuantumCircuit) for circuit in given):
        raise WeylError("circuits must be a QuantumCircuit, or a list of them that is not empty.")
    rng = np.random.default_rng(seed)
    return [
        circuit.assign_parameters(rng.uniform(-np.pi, np.pi, circuit.num_parameters))
        for circuit in given
        for _ in range(num_samples if circuit.num_parameters else 1)
    ]


def _body(circuit: QuantumCircuit, walk: Walk) -> list[PlacedInstruction]:
    """Return the instructions that the device runs, without the final measurements and barriers."""
    body: list[PlacedInstruction] = []
    busy: set[int] = set()
    for placed in reversed(list(walk.over(circuit))):
        if isinstance(placed, IfElse):
            raise WeylError(
                "A circuit to validate on can measure only at its end. Remove its if_test."
            )
        if placed.name not in ("measure", "barrier") or not busy.isdisjoint(placed.qubits):
            body.append(placed)
            busy.update(placed.qubits)
    if not _supports(body) or any(placed.clbits for placed in body):
        raise WeylError("A circuit to validate on needs gates, and can measure only at its end.")
    return body[::-1]


def _supports(body: list[PlacedInstruction]) -> list[tuple[int, ...]]:
    """Return each qubit that is acted on, and then each pair that shares a gate."""
    places = {tuple(sorted(p.qubits)) for p in body if p.name not in ("barrier", "delay")}
    singles = {(qubit,) for place in places for qubit in place}
    return sorted(singles) + sorted(place for place in places if len(place) == 2)


def _unchanged(placed: PlacedInstruction) -> _Operations:
    return [(placed.instruction.operation, placed.qubits)]


def _assemble(
    width: int, body: list[PlacedInstruction], write: Callable[[PlacedInstruction], _Operations]
) -> QuantumCircuit:
    """Return the circuit of the operations that ``write`` gives for each instruction."""
    circuit = QuantumCircuit(width)
    for operation, qubits in chain.from_iterable(map(write, body)):
        circuit.append(operation, qubits)
    return circuit
