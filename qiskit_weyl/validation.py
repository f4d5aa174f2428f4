"""Checking a noise model against fresh runs on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_weyl import _checks
from qiskit_weyl.circuits.walk import IfElse, PlacedInstruction, Walk
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.fitting.observations import outcomes
from qiskit_weyl.learning.hardware.backends import native_gates
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS, run_for_counts
from qiskit_weyl.learning.statistics.regression import SIGNIFICANCE, chisq_p_value
from qiskit_weyl.learning.statistics.variances import shot_variance
from qiskit_weyl.learning.used_gates import is_one_gate
from qiskit_weyl.noise.layers import NOT_GATES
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
        # Such an error has a mean square of 4 tolerance², which is 3 tolerance² too much.
        return self._allowance < 3 * self.tolerance**2

    @property
    def holds(self) -> bool:
        """Whether the runs were conclusive, within the tolerance, and free of gross outliers."""
        return self.conclusive and not self._refuted

    @property
    def _allowance(self) -> float:
        """Three standard deviations of the mean square difference, for a model at the tolerance.

        A difference with the bias t and normal noise σ has a square of variance 2σ⁴ + 4σ²t². The
        differences are taken as independent.
        """
        variances = 2 * self.stds**4 + 4 * self.stds**2 * self.tolerance**2
        return float(3 * np.sqrt(variances.sum()) / len(variances))

    @property
    def _refuted(self) -> bool:
        """Whether the mean square is too large, or the worst value is, by Bonferroni's test."""
        worst = np.max((self.predicted - self.measured) ** 2 / (self.stds**2 + self.tolerance**2))
        outlier = chisq_p_value(worst, 1) * len(self.stds) < SIGNIFICANCE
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
    modelled = {name for name, _ in simulator.noise_model.gates}
    bodies = [
        (circuit.num_qubits, _body(circuit, backend, modelled))
        for circuit in _bind(circuits, _checks.whole("num_samples", num_samples, 1), seed)
    ]
    bound = [_assemble(width, body) for width, body in bodies]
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

    used = [[sites[0] for sites in own if len(sites) == 1] for own in supports]
    runs = [_assemble(width, body, backend) for width, body in bodies]
    for run, qubits in zip(runs, used, strict=True):
        run.add_register(ClassicalRegister(len(qubits), "c"))
        run.barrier(qubits)
        run.measure(qubits, run.clbits)
    tallies = run_for_counts(backend, runs, shots, seed, sampler)
    values = []
    for counts, qubits, own in zip(tallies, used, supports, strict=True):
        signs, weights = outcomes(counts, len(qubits))
        values += [signs[[qubits.index(q) for q in sites]].prod(axis=0) @ weights for sites in own]
    measured = np.array(values)
    stds = np.sqrt(shot_variance(measured, shots) + errors**2)
    observables = tuple((number, sites) for number, own in enumerate(supports) for sites in own)
    return ValidationReport(observables, predicted, measured, stds, tolerance)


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


def _body(circuit: QuantumCircuit, backend: BackendV2, whole: set[str]) -> list[PlacedInstruction]:
    """Return the instructions that the device runs, without the final measurements and barriers.

    Composite gates are opened as they are for learning, unless their names are in ``whole``.
    """
    walk = Walk(keep_whole=lambda gate: gate.name in whole or is_one_gate(backend, gate))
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


def _assemble(
    width: int, body: list[PlacedInstruction], backend: BackendV2 | None = None
) -> QuantumCircuit:
    """Return instructions as a circuit. A backend gets custom gates as it does during learning."""
    circuit = QuantumCircuit(width)
    for name, qubits, _, record in body:
        if backend is None or record.is_standard_gate() or name in NOT_GATES:
            circuit.append(record.operation, qubits)
        else:
            for gate, sites in native_gates(record.operation, qubits, backend):
                circuit.append(gate, sites)
    return circuit
