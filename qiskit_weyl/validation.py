"""Checking a noise model against fresh runs on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning import options as checks
from qiskit_weyl.learning.fitting.observations import outcomes
from qiskit_weyl.learning.hardware.jobs import run_for_counts
from qiskit_weyl.learning.statistics.decays import SIGNIFICANCE, p_value
from qiskit_weyl.provider.backend import WeylSamplerBackend
from qiskit_weyl.provider.estimator import WeylEstimator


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
        """Whether there were shots enough to see an error of twice the tolerance."""
        return self._allowance < 3 * self.tolerance**2

    @property
    def holds(self) -> bool:
        """Whether the runs were conclusive, within the tolerance, and free of gross outliers."""
        return self.conclusive and not self._refuted

    @property
    def _allowance(self) -> float:
        """Three standard deviations of the mean square difference, for a model at the tolerance."""
        variances = 2 * self.stds**4 + 4 * self.stds**2 * self.tolerance**2
        return float(3 * np.sqrt(variances.sum()) / len(variances))

    @property
    def _refuted(self) -> bool:
        worst = np.max((self.predicted - self.measured) ** 2 / (self.stds**2 + self.tolerance**2))
        outlier = p_value(worst, 1) * len(self.stds) < SIGNIFICANCE
        return bool(outlier or self.model_error**2 > self.tolerance**2 + self._allowance)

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
        circuits: Circuits transpiled for the device. Their final measurements are replaced.
        num_samples: How often to run a circuit that has parameters, each time at random angles.
        shots: The shots of each run.
        tolerance: The RMS error, beyond shot noise, with which the model still holds.
        seed: Fixes the angles, and a simulator's shots.
        sampler: A sampler to submit through, such as one in a runtime batch.

    Raises:
        WeylError: If an argument cannot be used.
    """
    shots, seed = checks.integer(shots, "shots", 2), checks.plain_seed(seed)
    tolerance = checks.positive(tolerance, "tolerance")
    bound = _bind(circuits, checks.integer(num_samples, "num_samples", 1), seed)
    supports = [_supports(circuit) for circuit in bound]
    # Predicting comes first: if that fails, no time on the device has been spent.
    estimator = WeylEstimator(WeylSamplerBackend(model), readout=True, seed=seed)
    pubs = [
        (c, [SparsePauliOp.from_sparse_list([("Z" * len(s), s, 1)], c.num_qubits) for s in own])
        for c, own in zip(bound, supports, strict=True)
    ]
    results = estimator.run(pubs, precision=tolerance / 10).result()
    predicted = np.concatenate([result.data.evs for result in results])
    errors = np.concatenate([result.data.stds for result in results])

    used = [[sites[0] for sites in own if len(sites) == 1] for own in supports]
    runs = [_measured(circuit, qubits) for circuit, qubits in zip(bound, used, strict=True)]
    tallies = run_for_counts(backend, runs, shots, seed, sampler)
    values = []
    for counts, qubits, own in zip(tallies, used, supports, strict=True):
        signs, weights = outcomes(counts, len(qubits))
        values += [signs[[qubits.index(q) for q in sites]].prod(axis=0) @ weights for sites in own]
    measured = np.array(values)
    stds = np.sqrt((np.maximum(1 - measured**2, 0) + 1 / shots) / shots + errors**2)
    observables = tuple((number, sites) for number, own in enumerate(supports) for sites in own)
    return ValidationReport(observables, predicted, measured, stds, tolerance)


def _bind(circuits: Any, num_samples: int, seed: int | None) -> list[QuantumCircuit]:
    given = list(circuits) if isinstance(circuits, Sequence) else [circuits]
    if not given or not all(isinstance(circuit, QuantumCircuit) for circuit in given):
        raise WeylError("circuits must be a QuantumCircuit, or a list of them that is not empty.")
    rng = np.random.default_rng(seed)
    return [
        circuit.remove_final_measurements(inplace=False).assign_parameters(
            rng.uniform(-np.pi, np.pi, circuit.num_parameters)
        )
        for circuit in given
        for _ in range(num_samples if circuit.num_parameters else 1)
    ]


def _supports(circuit: QuantumCircuit) -> list[tuple[int, ...]]:
    places = {
        tuple(sorted(circuit.find_bit(qubit).index for qubit in instruction.qubits))
        for instruction in circuit.data
        if instruction.name not in ("barrier", "delay")
    }
    singles = {(qubit,) for place in places for qubit in place}
    if not singles or any(instruction.clbits for instruction in circuit.data):
        raise WeylError("A circuit to validate on needs gates, and can measure only at its end.")
    return sorted(singles) + sorted(place for place in places if len(place) == 2)


def _measured(circuit: QuantumCircuit, qubits: list[int]) -> QuantumCircuit:
    run = QuantumCircuit(circuit.num_qubits, len(qubits))
    for instruction in circuit.data:
        run.append(instruction.operation, [circuit.find_bit(q).index for q in instruction.qubits])
    run.barrier(qubits)
    run.measure(qubits, run.clbits)
    return run
