"""Learning all the noise that a circuit meets on a device, in one round of jobs."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.analysis import fit_experiment, joint_parts, warn_of_bad_gates
from qiskit_weyl.learning.fitting.clifford_fit import SPLITS
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS
from qiskit_weyl.learning.layering import needs_twirls, twirled_experiments, untwirled_experiments
from qiskit_weyl.learning.options import Locality, plain_locality
from qiskit_weyl.learning.untwirled.analysis import fit_gate_set
from qiskit_weyl.learning.untwirled.design import METADATA_KEY
from qiskit_weyl.learning.used_gates import UsedGates
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.model import WeylNoiseModel, model_from_parts
from qiskit_weyl.noise.parts import GateKey, NoiseParts, merge_parts

# A plan runs 6 sequences for each basis and length, or 4 if that would leave a circuit under 20
# shots. Four is the fewest for which ``benchmarks/learn_constants.py`` checks the error bars.
_TWIRLED_SAMPLES = (6, 4)
# The untwirled experiment has no bases to go through, and runs this many of each kind and length.
_SAMPLES = (40, 20, 10, 4)
_ENOUGH_SHOTS = 20


class LearningPlan:
    """The experiments that :func:`learn_noise` would run. Making a plan submits nothing.

    The arguments are those of :func:`learn_noise`. Print a plan to see its cost. Use :meth:`run`
    and :meth:`analyze` in place of :func:`learn_noise` to keep the raw data.

    Attributes:
        experiments: A :class:`WeylRBExperiment` for each layer.
        num_circuits: The number of circuits in all.
        shots: The shots of each circuit.
        total_shots: The shots in all, which never exceed the budget.
    """

    # For the pickles of releases that did not have the option.
    _split = "readout"

    def __init__(
        self,
        backend: BackendV2,
        circuit: QuantumCircuit,
        total_shots: int = 1_000_000,
        seed: int | np.random.Generator | None = None,
        *,
        locality: Locality = "gates",
        lengths: Sequence[int] | None = None,
        twirled: bool = False,
        split: str = "readout",
    ) -> None:
        _checks.instance("backend", backend, BackendV2)
        budget = _checks.whole("total_shots", total_shots, 1)
        used, seed = UsedGates(circuit, backend), _checks.plain_seed(seed)
        self._virtual = [[name, list(qubits)] for name, qubits in sorted(used.virtual)]
        self._split = _checks.choice("split", split, SPLITS)
        twirled, locality = _checks.instance("twirled", twirled, bool), plain_locality(locality)
        twirled = twirled or needs_twirls(locality)
        choose = twirled_experiments if twirled else untwirled_experiments
        self.experiments = choose(backend, used, locality, lengths)
        for experiment in self.experiments:
            experiment.analysis.set_options(split=split)
            # A layer that the device cannot run must be refused before any other is submitted.
            experiment._write([])
        rng = None if seed is None else np.random.default_rng(seed)
        for samples in _TWIRLED_SAMPLES if twirled else _SAMPLES:
            for experiment in self.experiments:
                experiment.set_experiment_options(num_samples=samples, seed=rng)
            self.num_circuits = sum(len(e._sequences()) for e in self.experiments)
            if budget >= _ENOUGH_SHOTS * self.num_circuits:
                break
        self.shots = min(budget // self.num_circuits, MAX_EXECUTIONS)
        self.total_shots = self.shots * self.num_circuits
        if self.shots < 2:
            raise WeylError(
                f"total_shots={budget} is too few for the {self.num_circuits} circuits of "
                f"{len(self.experiments)} layers. It must be at least {2 * self.num_circuits}, "
                "and a thousand times that gives a useful model."
            )

    def __repr__(self) -> str:
        return (
            f"<LearningPlan: {len(self.experiments)} layers, {self.num_circuits} circuits of "
            f"{self.shots} shots, {self.total_shots} shots in all>"
        )

    def run(self, *, sampler: BaseSamplerV2 | None = None) -> list[ExperimentData]:
        """Submit every job without waiting, and return each experiment's raw data.

        Args:
            sampler: A sampler to submit through, such as one in a runtime batch.
        """
        data, refusals = [], []
        for experiment in self.experiments:
            try:
                data.append(experiment.run(sampler=sampler, analysis=None, shots=self.shots))
            except Exception as error:
                refusals.append((experiment, error))
            else:
                data[-1].metadata.update(weyl_virtual_gates=self._virtual, weyl_split=self._split)
        if not data:
            raise refusals[0][1]
        for experiment, refusal in refusals:
            _warn_of_lost_layer(experiment.physical_qubits, refusal)
        return data

    @staticmethod
    def analyze(data: Iterable[ExperimentData]) -> WeylNoiseModel:
        """Wait for the data that :meth:`run` returned, or take saved ones, and fit the model.

        Raises:
            WeylError: If no job gave any counts.
        """
        fits, untwirled, shots = [], [], 0
        virtual: dict[GateKey, Channel] = {}
        for item in data:
            if not item.block_for_results().data():
                _warn_of_lost_layer(item.metadata["physical_qubits"], "all its jobs failed")
                continue
            split = item.metadata.get("weyl_split", "readout")
            if METADATA_KEY in item.metadata:
                untwirled.append(item)
            else:
                fits.append(fit_experiment(item, split=split, form="lindblad"))
                warn_of_bad_gates(fits[-1])
            shots += sum(sum(datum.get("counts", {}).values()) for datum in item.data())
            for name, qubits in item.metadata.get("weyl_virtual_gates", []):
                virtual[name, tuple(qubits)] = Channel(np.eye(4), provenance={"source": "virtual"})
        if not fits and not untwirled:
            raise WeylError("There are no counts to learn from: all jobs failed.")
        parts = [NoiseParts(gates=virtual)]
        if fits:
            parts.append(joint_parts(fits))
        if untwirled:
            parts.append(fit_gate_set(untwirled, split)[1].parts())
        provenance = {"source": "learn_noise", "backend": item.backend_name, "shots": shots}
        return model_from_parts(replace(merge_parts(parts), provenance=provenance))


def learn_noise(
    backend: BackendV2,
    circuit: QuantumCircuit,
    total_shots: int = 1_000_000,
    seed: int | np.random.Generator | None = None,
    *,
    locality: Locality = "gates",
    lengths: Sequence[int] | None = None,
    sampler: BaseSamplerV2 | None = None,
    twirled: bool = False,
    split: str = "readout",
) -> WeylNoiseModel:
    """Learn the noise of every gate and readout that a circuit uses.

    All jobs are submitted at once. :class:`LearningPlan` shows their cost beforehand.

    Args:
        backend: The device.
        circuit: A circuit transpiled for the device. Its parameters need no values. The gates
            inside its boxes, loops, conditionals and subcircuits are learned too.
        total_shots: The most shots to spend.
        seed: Fixes the sequences, and a simulator's shots.
        locality: As for :class:`WeylRBExperiment`. With anything but ``"gates"``, each layer of
            two-qubit gates is learned as the circuit runs it, with its crosstalk and idle qubits.
        lengths: The numbers of repetitions in the twirled sequences. The periodic sequences, which
            amplify coherent errors, are no longer than the longest of these.
        sampler: A sampler to submit through, such as one in a runtime batch.
        twirled: Whether to learn only the Pauli errors, which are what a twirled circuit feels. By
            default, coherent errors and relaxation are learned too.
        split: How to divide fidelities that can be measured only as a product. ``"readout"`` takes
            preparation as perfect, unless the data rule that out. ``"even"`` makes them alike.

    Returns:
        A model of the one-qubit gates, the two-qubit gates and the readout. A failed job or a dead
        gate costs only its own part, with a warning.

    Raises:
        WeylError: If the circuit does not fit the device, or the budget is too small.
    """
    options: dict[str, Any] = {"lengths": lengths, "twirled": twirled, "split": split}
    plan = LearningPlan(backend, circuit, total_shots, seed, locality=locality, **options)
    return plan.analyze(plan.run(sampler=sampler))


def _warn_of_lost_layer(qubits: Sequence[int], reason: object) -> None:
    warnings.warn(
        f"The layer on the qubits {list(qubits)} gave no data, and its gates are missing from the "
        f"model: {reason}",
        WeylWarning,
        stacklevel=3,
    )
