"""Weyl randomized benchmarking, for qiskit-experiments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData, Options

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.adaptive import run_rounds
from qiskit_weyl.learning.analysis import WeylRBAnalysis, fit_experiment
from qiskit_weyl.learning.design.blocks import as_layer, find_blocks, warn_of_made_up_name
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.sequences import (
    SequenceSpec,
    default_samples,
    draw,
    full_lengths,
    list_sequences,
)
from qiskit_weyl.learning.design.settings import make_design
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit
from qiskit_weyl.learning.hardware.circuits import CircuitWriter
from qiskit_weyl.learning.hardware.composite import adopt_running_composite
from qiskit_weyl.learning.hardware.jobs import checked_shots, stream_jobs, submit_batches
from qiskit_weyl.learning.hardware.labels import ExperimentShare, add_label
from qiskit_weyl.learning.hardware.manifest import Manifest
from qiskit_weyl.learning.hardware.routes import job_runner
from qiskit_weyl.learning.hardware.waiting import Submission
from qiskit_weyl.learning.hardware.writer import LazyCircuits, SequenceWriter
from qiskit_weyl.learning.options import (
    Locality,
    checked_elements,
    checked_qubits,
    crosstalk_edges,
    plain_options,
)
from qiskit_weyl.learning.storage.data import WeylExperimentData

_REMEDY = "data = WeylRBAnalysis().run(LearningRun.from_jobs(jobs).data()[0])"


class WeylRBExperiment(BaseExperiment):
    """Learns the noise of a gate, or of a layer of simultaneous gates.

    The method is from Stilck França, Strelchuk and Studziński, "Efficient classical simulation and
    benchmarking of quantum processes in the Weyl basis". The operation is repeated between random
    Paulis, and the decay of each Pauli gives its fidelity, whatever the errors of preparation and
    readout. The number of circuits depends on the noise's locality, and not on the width.

    Args:
        operation: A one- or two-qubit gate, Clifford or not, or a circuit of such gates on
            separate qubits. The circuit's idle qubits are measured too.
        physical_qubits: Where each of the operation's qubits runs.
        backend: The device.
        lengths: The numbers of repetitions. 0 and 1 are always added, and for Clifford gates odd
            lengths are rounded up. The default suits error rates from 1e-4 to 5e-2.
        num_samples: The number of random sequences for each basis and length.
        seed: Fixes the sequences, and a simulator's shots.
        elements: Entries of the noisy gate's transfer matrix to measure, as (output, input) Pauli
            labels, or ``"all"``. For one or two qubits.
        locality: Where one error can act: on the ``"gates"``, also on the edges of the backend's
            ``"coupling"`` map, on any k qubits, or on hyperedges of physical qubits.
        reference: Whether to measure the noise of the twirl gates and correct for it.
        insertion: ``"local"`` inserts only one-qubit Cliffords. ``"entangling"`` inserts the
            inverse of a Clifford operation, which makes every fidelity learnable but is right only
            if that inverse is noiseless. It carries the label ``"weyl_insertion"``.

    Raises:
        WeylError: If an argument cannot be used.
    """

    # Whether a plan sends this experiment as templates, whose Cliffords all have the same pulses.
    _templates = False

    def __init__(
        self,
        operation: Gate | QuantumCircuit,
        physical_qubits: Sequence[int],
        backend: BackendV2 | None = None,
        *,
        lengths: Sequence[int] | None = None,
        num_samples: int | None = None,
        seed: int | np.random.Generator | None = None,
        elements: Sequence[tuple[str, str]] | str | None = None,
        locality: Locality = "gates",
        reference: bool = True,
        insertion: str = "local",
    ) -> None:
        self._layer = as_layer(operation)
        self._blocks = find_blocks(self._layer)
        # In the untwirled subclass, gates that share qubits take turns and keep their names.
        if type(self) is WeylRBExperiment:
            warn_of_made_up_name(self._layer, self._blocks)
        self._designed: tuple[Any, Design] | None = None
        qubits = checked_qubits(physical_qubits, self._layer.num_qubits)
        super().__init__(qubits, analysis=WeylRBAnalysis())
        if backend is not None:
            self._set_backend(backend)
        # None, until run() is told otherwise: the backend then decides.
        self._backend_run: bool | None = None
        self.set_experiment_options(
            lengths=lengths,
            num_samples=num_samples,
            seed=seed,
            elements=elements,
            locality=locality,
            reference=reference,
            insertion=insertion,
        )
        # The framework stores the arguments as given, and not all of them survive JSON.
        self.__init_args__ = {"operation": self._layer, "physical_qubits": qubits}
        self.__init_kwargs__: dict[str, Any] = {}

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Return the default options.

        Experiment Options:
            lengths, num_samples, seed, elements, locality, reference, insertion: As for the class.
        """
        options = super()._default_experiment_options()
        options.update_options(lengths=None, num_samples=None, seed=None, elements=None)
        options.update_options(locality="gates", reference=True, insertion="local")
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Change any keyword argument of the constructor, or ``max_circuits`` for each job."""
        super().set_experiment_options(**plain_options(fields, self._blocks, self.physical_qubits))

    def circuits(self) -> list[QuantumCircuit]:
        """Return the sequences on abstract qubits, in Qiskit's named Clifford gates."""
        return list(self._write(self._sequences(), on_device=False))

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Submit the circuits, and analyse them when they are done.

        IBM hardware is reached through the runtime's sampler and any other backend through its own
        ``run``, unless ``sampler`` or ``backend_run`` says otherwise. A failed job costs only its
        own circuits, and a request that fails is retried. The arguments are those of
        ``BaseExperiment.run``. The run options include ``shots`` (200), and on IBM hardware
        ``max_execution_time``, ``job_tags`` and ``rep_delay``.
        """
        if backend is None and sampler is None and self.backend is None:
            raise WeylError("The experiment has no backend. Pass one to run().")
        return super().run(backend, sampler, analysis, timeout, backend_run, **run_options)

    def run_adaptive(
        self,
        backend: BackendV2 | None = None,
        *,
        precision: float = 0.1,
        shots: int = 200,
        max_shots: int = 10_000_000,
        max_length: int = 4096,
    ) -> ExperimentData:
        """Choose the lengths from the data, in place of the option ``lengths``, and wait.

        The length doubles until the signal has fallen, and then sequences are added until every
        gate's process infidelity has the relative standard error ``precision``. Each round is a
        job that waits for the one before.

        Args:
            backend: The device.
            precision: The relative standard error to reach.
            shots: The shots of each circuit.
            max_shots: The most to spend. If that is not enough, there is a warning.
            max_length: The longest sequence to run.
        """
        experiment = self.copy()
        if backend is not None:
            experiment.backend = backend
        if experiment.backend is None:
            raise WeylError("The experiment has no backend. Pass one to run_adaptive().")
        precision = _checks.positive("precision", precision)
        shots = _checks.whole("shots", shots, 2)
        max_shots = _checks.whole("max_shots", max_shots, 2)
        max_length = _checks.whole("max_length", max_length, 2)
        rng = np.random.default_rng(self.experiment_options.seed)
        data = experiment._initialize_experiment_data()
        data.metadata["weyl_circuits"] = 0
        # The advice on how to resume names the jobs of all rounds.
        submission = Submission(_REMEDY)
        options = {**self.run_options, "shots": shots, "submission": submission}

        def run(specs: list[SequenceSpec]) -> ExperimentFit:
            # Each round needs sequences and shot noise of its own.
            experiment.set_experiment_options(seed=rng)
            batch = experiment._write(specs, rng=rng)
            data.add_jobs(experiment._run_jobs(batch, **options))
            data.metadata["weyl_circuits"] += len(batch)
            return fit_experiment(data.block_for_results(), split="even", form="lindblad")

        with submission.guard(Exception):
            run_rounds(
                experiment._design(),
                run,
                samples=experiment._num_samples(),
                precision=precision,
                shots=shots,
                max_shots=max_shots,
                max_length=max_length,
            )
            return experiment.analysis.run(data).block_for_results()

    def _set_backend(self, backend: BackendV2) -> None:
        super()._set_backend(_checks.instance("backend", backend, BackendV2))

    def _design(self) -> Design:
        options = self.experiment_options
        edges = crosstalk_edges(options.locality, self._blocks, self.physical_qubits, self.backend)
        elements = checked_elements(options.elements, self.num_qubits)
        flags = {"undo": options.insertion == "entangling", "reference": options.reference}
        # A run asks several times, and choosing the bases of a wide layer takes a while.
        if self._designed is None or self._designed[0] != (edges, elements, flags):
            design = make_design(self._blocks, edges, elements, **flags)
            self._designed = (edges, elements, flags), design
        return self._designed[1]

    def _num_samples(self) -> int:
        return self.experiment_options.num_samples or default_samples(self._design())

    def _sequences(self) -> list[SequenceSpec]:
        lengths = full_lengths(self._design(), self.experiment_options.lengths)
        return list_sequences(self._design(), lengths, self._num_samples())

    def _writer(self, *, on_device: bool = True) -> SequenceWriter:
        if not on_device:
            return CircuitWriter(self._layer, self._design(), range(self.num_qubits))
        qubits = self.physical_qubits
        return CircuitWriter(self._layer, self._design(), qubits, self.backend, self._templates)

    def _draw(self, writer: Any, specs: list[Any], rng: Any = None) -> Sequence[Any]:
        """Draw the Paulis of some sequences, by default from the seed."""
        return draw(
            self._design(), specs, rng or np.random.default_rng(self.experiment_options.seed)
        )

    def _write(
        self, specs: list[Any], *, on_device: bool = True, rng: Any = None
    ) -> Sequence[QuantumCircuit]:
        writer = self._writer(on_device=on_device)
        return LazyCircuits(writer.write, self._draw(writer, specs, rng))

    def _finalize(self) -> None:
        adopt_running_composite(self, WeylRBExperiment)

    def _initialize_experiment_data(self) -> ExperimentData:
        return WeylExperimentData(experiment=self)

    def _transpiled_circuits(self) -> Sequence[QuantumCircuit]:
        return self._write(self._sequences())

    def _metadata(self) -> dict[str, Any]:
        own = {"weyl_design": self._design().to_dict(), "weyl_circuits": len(self._sequences())}
        return {**super()._metadata(), **own}

    def _run_jobs(
        self,
        circuits: Sequence[QuantumCircuit],
        sampler: BaseSamplerV2 | None = None,
        submission: Submission | None = None,
        **options: Any,
    ) -> list[Any]:
        options["shots"] = shots = checked_shots(options.get("shots"))
        batches = stream_jobs(circuits, shots, self._max_circuits())
        # A round of an adaptive run has other circuits than the options describe.
        metadata = self._metadata() | {"weyl_circuits": len(circuits)}
        manifest = Manifest.of_experiment(metadata, self.backend.name, shots)
        if isinstance(circuits, LazyCircuits):
            # Other circuits come from a composite experiment, and have its metadata.
            label = manifest.label()
            batches = (add_label(batch, label) for batch in batches)
        send = job_runner(
            self.backend,
            sampler,
            options,
            tag=manifest.run,
            num_qubits=self.num_qubits,
            seed=self.experiment_options.seed,
            backend_run=self._backend_run,
        )
        jobs = submit_batches(submission or Submission(_REMEDY), self.backend, send, batches)
        return [ExperimentShare(job) for job in jobs]
