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
from qiskit_weyl.simulation.runtime.progress_bar import activity

_REMEDY = "data = WeylRBAnalysis().run(LearningRun.from_jobs(jobs).data()[0])"


class WeylRBExperiment(BaseExperiment):
    r"""An experiment that learns the noise of one gate, or of a layer of simultaneous gates.

    This is Weyl randomized benchmarking, from Stilck França, Strelchuk and Studziński, "Efficient
    classical simulation and benchmarking of quantum processes in the Weyl basis". The operation is
    repeated between random Paulis. After :math:`m` repetitions, the signal of a Pauli :math:`P`
    that the operation leaves in place is

    .. math::

        q_P(m) = A_P \, f_P^m,

    where :math:`f_P` is the fidelity of that Pauli. Errors of preparation and readout change only
    the amplitude :math:`A_P`. The number of circuits depends on how local the noise is, and not on
    the number of qubits.

    The class is an experiment of qiskit-experiments. To learn all the gates of a circuit at once,
    use :func:`learn_noise`. See :doc:`/learning`.

    Args:
        operation: A gate on one or two qubits, Clifford or not, or a circuit of such gates on
            separate qubits. The circuit's idle qubits are measured too.
        physical_qubits: The qubit of the device on which each of the operation's qubits runs.
        backend: The device. It can also be given to :meth:`run`.
        lengths: The numbers of repetitions. 0 and 1 are always added, and for Clifford gates odd
            lengths are rounded up. The default suits error rates from 1e-4 to 5e-2.
        num_samples: The number of random sequences for each measurement basis and length.
        seed: The seed of the random sequences, and of a simulator's shots.
        elements: The entries of the noisy gate's transfer matrix to measure, as (output, input)
            pairs of Pauli labels, or ``"all"``. The operation must be on one or two qubits.
        locality: The sets of qubits on which one error can act. ``"gates"`` allows the qubits of
            each gate, and ``"coupling"`` adds the edges of the backend's coupling map. A number k
            allows any k qubits, and a list of lists allows those physical qubits. A set has at most
            4 qubits.
        reference: Whether to measure the noise of the random Paulis too, and correct for it.
        insertion: The gates to insert between the repetitions. ``"local"`` inserts only one-qubit
            Cliffords. ``"entangling"`` inserts the inverse of a Clifford operation, with the label
            ``"weyl_insertion"``. That makes every fidelity learnable, but it is right only if the
            inverse is noiseless.

    Raises:
        WeylError: If the operation is not a layer of gates on one or two qubits, the physical
            qubits do not match it, or an option is not valid for it.

    Examples:
        >>> from qiskit.circuit.library import CZGate
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import WeylNoiseModel, WeylRBExperiment, WeylSamplerBackend
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cz")
        >>> experiment = WeylRBExperiment(CZGate(), [0, 1], num_samples=4, seed=1)
        >>> model = WeylNoiseModel.from_experiments(experiment.run(WeylSamplerBackend(noise)))
        >>> fidelity = model.channel("cz", (0, 1)).fidelity("ZZ")
        >>> print(f"{fidelity.nominal_value:.2f}")
        0.98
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
        """Change the options of the experiment.

        Args:
            **fields: Any keyword-only argument of the constructor, or ``max_circuits``, which
                limits the number of circuits in one job.

        Raises:
            WeylError: If a value is not valid for this operation.
            AttributeError: If there is no such option.
        """
        super().set_experiment_options(**plain_options(fields, self._blocks, self.physical_qubits))

    def circuits(self) -> list[QuantumCircuit]:
        """Build the random sequences, without running them.

        Returns:
            One circuit for each sequence. The circuits use Qiskit's named Clifford gates on the
            qubits 0, 1, 2 and so on, and are not transpiled for the device.

        Raises:
            WeylError: If the experiment is too large, or ``locality="coupling"`` has no coupling
                map.
        """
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

        IBM hardware is reached through the runtime's sampler, and any other backend through its own
        ``run`` method, unless ``sampler`` or ``backend_run`` says otherwise. A request that fails
        is tried again. If a job fails, the other jobs are still analysed.

        Args:
            backend: The device, in place of the experiment's own.
            sampler: A sampler to submit through, such as one in a runtime batch.
            analysis: The analysis to run in place of :class:`WeylRBAnalysis`, or None for none.
            timeout: The most seconds that the analysis waits for the jobs. After that,
                qiskit-experiments cancels them.
            backend_run: Whether to submit through ``backend.run`` rather than a sampler.
            **run_options: Options for the jobs. ``shots`` is 200 by default. IBM hardware also
                takes ``max_execution_time``, ``job_tags`` and ``rep_delay``.

        Returns:
            The experiment's data, which fill as the jobs end. Call their ``block_for_results``
            method to wait, or pass them to :meth:`WeylNoiseModel.from_experiments`.

        Raises:
            WeylError: If there is no backend, the device cannot run the circuits, or a run option
                is not valid.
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
        """Run the experiment in rounds that choose the lengths from the data, and wait for it.

        The option ``lengths`` is not used. The length doubles until the signal has fallen.
        Sequences are then added until the process infidelity of every gate is known to the
        requested precision. Each round is a job that waits for the one before it.

        Args:
            backend: The device, in place of the experiment's own.
            precision: The relative standard error to reach in each process infidelity.
            shots: The number of shots of each circuit.
            max_shots: The most shots to spend. If they are not enough, there is a warning.
            max_length: The most repetitions in one sequence.

        Returns:
            The data of all rounds, with the finished analysis.

        Raises:
            WeylError: If there is no backend, or a number is out of range.

        Examples:
            >>> from qiskit.circuit.library import XGate
            >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
            >>> from qiskit_weyl import WeylNoiseModel, WeylRBExperiment, WeylSamplerBackend
            >>> noise = NoiseModel()
            >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), "x")
            >>> experiment = WeylRBExperiment(XGate(), [0], WeylSamplerBackend(noise), seed=1)
            >>> model = WeylNoiseModel.from_experiments(experiment.run_adaptive(precision=0.03))
            >>> print(f"{model.channel('x', (0,)).infidelity:.2f}")
            0.03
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
            data.block_for_results()
            with activity("Fitting the rounds so far"):
                return fit_experiment(data, split="even", form="lindblad")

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
