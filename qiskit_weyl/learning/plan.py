"""Learning all the noise that a circuit meets on a device, in one round of jobs."""

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_weyl import _checks
from qiskit_weyl._summary import Listing, Summarized, Summary, counted
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.budget import ENOUGH_SHOTS, PlanCost, plan_cost, spend_seconds
from qiskit_weyl.learning.dispatch import Dispatch
from qiskit_weyl.learning.experiment import WeylRBExperiment
from qiskit_weyl.learning.fitting.clifford_fit import SPLITS
from qiskit_weyl.learning.hardware.backends import is_ibm, takes_templates
from qiskit_weyl.learning.hardware.jobs import MAX_EXECUTIONS
from qiskit_weyl.learning.hardware.manifest import Manifest
from qiskit_weyl.learning.hardware.routes import checked_rep_delay
from qiskit_weyl.learning.joint_analysis import model_from_data
from qiskit_weyl.learning.layering import needs_twirls, twirled_experiments, untwirled_experiments
from qiskit_weyl.learning.options import Locality, plain_locality
from qiskit_weyl.learning.run import LearningRun, start_run
from qiskit_weyl.learning.untwirled_experiment import UntwirledExperiment
from qiskit_weyl.learning.used_gates import UsedGates
from qiskit_weyl.noise.coverage import list_gates
from qiskit_weyl.noise.model import WeylNoiseModel
from qiskit_weyl.noise.parts import PlacedGate
from qiskit_weyl.simulation.runtime.progress_bar import activity

# A plan runs 6 sequences for each basis and length, or 4 if that would leave a circuit under 20
# shots. Four is the fewest for which ``benchmarks/learn_constants.py`` checks the error bars.
_TWIRLED_SAMPLES = (6, 4)
# The untwirled experiment has no bases to go through, and runs this many of each kind and length.
_SAMPLES = (40, 20, 10, 4)


class _DefaultShots(int):
    """The default of ``total_shots``, which differs from the same number if a user gives it."""


_MILLION = _DefaultShots(1_000_000)


class LearningPlan(Summarized):
    """The experiments that :func:`learn_noise` would run, and their cost.

    Making a plan submits nothing. Print the plan to see its cost, and then :meth:`submit` it. See
    :doc:`/hardware`.

    Args:
        backend: The device.
        circuit: A circuit that is transpiled for the device. Its gates are the ones to learn.
        total_shots: The most shots to spend.
        seed: The seed of the random sequences, and of a simulator's shots.
        locality: The sets of qubits on which one error can act, as in :func:`learn_noise`.
        lengths: The numbers of repetitions in the sequences, as in :func:`learn_noise`.
        twirled: Whether to learn only the Pauli errors, which are all that a twirled circuit feels.
        split: How to divide fidelities that can be measured only as a product, as in
            :func:`learn_noise`.
        qpu_seconds: A budget of estimated QPU time, in place of ``total_shots``.
        rep_delay: The seconds between two shots, in place of the device's default.

    Attributes:
        experiments: A :class:`WeylRBExperiment` for each layer of simultaneous gates.
        shots: The number of shots of each circuit.

    Raises:
        WeylError: If the circuit does not fit the device, the budget is too small, both budgets are
            given, or an option is not valid.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
        >>> from qiskit_weyl import LearningPlan
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.cx(0, 1)
        >>> plan = LearningPlan(FakeManilaV2(), circuit, qpu_seconds=30, seed=1)
        >>> plan.qpu_seconds <= 30
        True
    """

    # For the pickles of releases that did not have these options.
    _split = "readout"
    _budget: float | None = None
    # What the cost last depended on, and that cost.
    _costed: tuple[list[Any], PlanCost] | None = None

    def __init__(
        self,
        backend: BackendV2,
        circuit: QuantumCircuit,
        total_shots: int = _MILLION,
        seed: int | np.random.Generator | None = None,
        *,
        locality: Locality = "gates",
        lengths: Sequence[int] | None = None,
        twirled: bool = False,
        split: str = "readout",
        qpu_seconds: float | None = None,
        rep_delay: float | None = None,
    ) -> None:
        _checks.instance("backend", backend, BackendV2)
        if qpu_seconds is not None:
            self._budget = _checks.positive("qpu_seconds", qpu_seconds)
            if total_shots is not _MILLION and total_shots is not None:
                raise WeylError("Give one budget: total_shots or qpu_seconds.")
        budget = None if self._budget else _checks.whole("total_shots", total_shots, 1)
        used, seed = UsedGates(circuit, backend), _checks.plain_seed(seed)
        self._virtual = [[name, list(qubits)] for name, qubits in sorted(used.virtual)]
        self._split = _checks.choice("split", split, SPLITS)
        twirled = bool(twirled) if isinstance(twirled, np.bool_) else twirled
        twirled, locality = _checks.instance("twirled", twirled, bool), plain_locality(locality)
        twirled = twirled or needs_twirls(locality)
        hardware = is_ibm(backend) or qpu_seconds is not None or rep_delay is not None
        templates = hardware and takes_templates(backend)
        with activity("Planning the experiments"):
            if twirled:
                self.experiments = twirled_experiments(backend, used, locality, lengths)
            else:
                self.experiments = untwirled_experiments(
                    backend, used, locality, lengths, templates
                )
            rng = None if seed is None else np.random.default_rng(seed)
            for experiment in self.experiments:
                experiment.analysis.set_options(split=split)
                experiment._templates = templates
                if rep_delay is not None:
                    experiment.set_run_options(rep_delay=checked_rep_delay(backend, rep_delay))
            samples = _TWIRLED_SAMPLES if twirled else _SAMPLES
            if budget is None:
                count, self.shots = spend_seconds(
                    Dispatch(self.experiments), samples, self._budget or 0
                )
                self._use_samples(count, rng)
            else:
                self._spend_shots(budget, samples, rng)

    def _use_samples(self, count: int, rng: np.random.Generator | None) -> None:
        for experiment in self.experiments:
            experiment.set_experiment_options(num_samples=count, seed=rng)

    def _spend_shots(
        self, budget: int, samples: Sequence[int], rng: np.random.Generator | None
    ) -> None:
        for count in samples:
            self._use_samples(count, rng)
            if budget >= ENOUGH_SHOTS * self.num_circuits:
                break
        self.shots = min(budget // self.num_circuits, MAX_EXECUTIONS)
        if self.shots < 2:
            raise WeylError(
                f"total_shots={budget} is too few for the {self.num_circuits} circuits of "
                f"{len(self.experiments)} layers. It must be at least {2 * self.num_circuits}, "
                "and a thousand times that gives a useful model."
            )
        # A layer that the device cannot run, or that no job can hold, is refused at once.
        self._cost()

    def _cost(self) -> PlanCost:
        """Return the cost. That needs every writer, so it is kept until an option changes."""
        inputs: list[Any] = [self.shots]
        for each in self.experiments:
            options = repr([vars(each.experiment_options), vars(each.run_options)])
            inputs.append((each, each.backend, id(each.backend.target), options))
        if self._costed is None or self._costed[0] != inputs:
            self._costed = inputs, plan_cost(Dispatch(self.experiments), self.shots)
        return self._costed[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_costed": None}

    @property
    def num_circuits(self) -> int:
        """The number of circuits in all."""
        return sum(len(experiment._sequences()) for experiment in self.experiments)

    @property
    def total_shots(self) -> int:
        """The shots in all. They keep to the budget, unless you change an experiment's options."""
        return self.shots * self.num_circuits

    @property
    def num_jobs(self) -> int:
        """The number of jobs that :meth:`submit` will send."""
        return len(self._cost().jobs)

    @property
    def qpu_seconds(self) -> float | None:
        """The estimated QPU time in seconds, or None if the backend's timing is not known.

        The estimate counts 2 s for each job. For each shot, it counts the device's ``rep_delay``
        and the duration of the circuit.
        """
        return self._cost().seconds

    def __repr__(self) -> str:
        return (
            f"<LearningPlan: {len(self.experiments)} layers, {self.num_circuits} circuits of "
            f"{self.shots} shots, {self.total_shots} shots in all; {self._cost()}>"
        )

    def _summary(self) -> Summary:
        first = self.experiments[0]
        untwirled = isinstance(first, UntwirledExperiment)
        facts: dict[str, object] = {
            "Learns": "Pauli errors" + ", coherent errors, relaxation" * untwirled + " and readout",
            "Circuits": f"{self.num_circuits:,}, of {self.shots:,} shots each",
            "Shots in all": f"{self.total_shots:,}",
            "Cost": self._cost(),
        }
        rows = [
            [number, list_gates(_tested_gates(each), 1), each.num_qubits, len(each._sequences())]
            for number, each in enumerate(self.experiments)
        ]
        layers = Listing("Layers", ["layer", "gates", "qubits", "circuits"], rows)
        width = len({qubit for each in self.experiments for qubit in each.physical_qubits})
        title = f"LearningPlan for {counted(width, 'qubit')} of {first.backend.name}"
        return Summary(title, facts, [layers])

    def submit(
        self,
        receipt: str | os.PathLike[str] | None = None,
        *,
        sampler: BaseSamplerV2 | None = None,
        **run_options: Any,
    ) -> LearningRun:
        """Check every circuit against the device, submit the jobs, and return without waiting.

        Args:
            receipt: The path of a file to create, from which :meth:`LearningRun.load` can resume
                the run in another process. It is updated as each job is submitted.
            sampler: A sampler to submit through, such as one in a runtime batch.
            **run_options: Options for the jobs, such as ``max_execution_time``, ``job_tags`` and
                ``rep_delay``.

        Returns:
            The run, whose :meth:`~LearningRun.result` is the noise model. :class:`LearningRun` has
            an example.

        Raises:
            WeylError: If a circuit, an option or the file cannot be used, or the options would take
                the plan past its ``qpu_seconds``. In these cases nothing has been submitted.
        """
        with activity("Checking the circuits"):
            dispatch, manifest = self._prepare(sampler, run_options, {})
        if (limit := run_options.get("max_execution_time")) is not None:
            jobs, seconds, _ = plan_cost(dispatch, self.shots)
            if seconds and _checks.positive("max_execution_time", limit) < seconds / len(jobs):
                warnings.warn(
                    f"A job takes about {seconds / len(jobs):.1f} QPU seconds. The service would "
                    f"cancel it after max_execution_time={limit}, and its shots would be lost. "
                    "Cancel it while it queues, and raise the limit or lower the budget.",
                    WeylWarning,
                    stacklevel=2,
                )
        return start_run(dispatch, manifest, receipt)

    def _prepare(
        self, sampler: BaseSamplerV2 | None, run_options: dict[str, Any], metadata: dict[str, Any]
    ) -> tuple[Dispatch, Manifest]:
        """Settle and check a run, and send nothing. ``metadata`` goes to each experiment."""
        dispatch = Dispatch(self.experiments, sampler, run_options)
        jobs, seconds, _ = plan_cost(dispatch, self.shots)
        if self._budget is not None and seconds is not None and seconds > self._budget:
            raise WeylError(
                f"With these options, the plan would take {seconds:.1f} QPU seconds, and its "
                f"budget is {self._budget:g}. Make a new plan, and give it the rep_delay."
            )
        extra = {"weyl_virtual_gates": self._virtual, "weyl_split": self._split}
        dispatch.check(manifest := dispatch.describe(self.shots, jobs, extra | metadata))
        return dispatch, manifest

    def run(self, *, sampler: BaseSamplerV2 | None = None) -> list[ExperimentData]:
        """Submit every job, and return the raw data without waiting.

        Args:
            sampler: A sampler to submit through, such as one in a runtime batch.

        Returns:
            The data of each experiment, which fill as the jobs end. Pass them to :meth:`analyze`.

        Raises:
            WeylError: In the same cases as :meth:`submit`.
        """
        return self.submit(sampler=sampler)._data()

    @staticmethod
    def analyze(data: Iterable[ExperimentData]) -> WeylNoiseModel:
        """Fit a noise model to the raw data of a plan, after waiting for them if necessary.

        Args:
            data: What :meth:`run` or :meth:`LearningRun.data` returned, or a saved copy of it.

        Returns:
            The learned noise model.

        Raises:
            WeylError: If no job gave any counts.
        """
        return model_from_data(data)


def _tested_gates(experiment: WeylRBExperiment) -> list[PlacedGate]:
    layer, qubits = experiment._layer, experiment.physical_qubits
    return [
        (each.label or each.name, tuple(qubits[layer.find_bit(bit).index] for bit in each.qubits))
        for each in layer.data
    ]


def learn_noise(
    backend: BackendV2,
    circuit: QuantumCircuit,
    total_shots: int = _MILLION,
    seed: int | np.random.Generator | None = None,
    *,
    locality: Locality = "gates",
    lengths: Sequence[int] | None = None,
    sampler: BaseSamplerV2 | None = None,
    twirled: bool = False,
    split: str = "readout",
    qpu_seconds: float | None = None,
    rep_delay: float | None = None,
    receipt: str | os.PathLike[str] | None = None,
    max_execution_time: int | None = None,
    job_tags: Sequence[str] | None = None,
) -> WeylNoiseModel:
    """Learn the noise of every gate and readout that a circuit uses.

    The function submits all its jobs at once, waits for them, and fits a model. To see the cost
    first, or to come back for the result later, use a :class:`LearningPlan`. See :doc:`/learning`.

    Args:
        backend: The device.
        circuit: A circuit that is transpiled for the device. Its parameters need no values. The
            gates inside its boxes, loops, conditionals and subcircuits are learned too.
        total_shots: The most shots to spend.
        seed: The seed of the random sequences, and of a simulator's shots.
        locality: The sets of qubits on which one error can act, as in :class:`WeylRBExperiment`.
            With anything but ``"gates"``, each layer of two-qubit gates is learned as the circuit
            runs it, with its crosstalk and its idle qubits.
        lengths: The numbers of repetitions in the twirled sequences. The periodic sequences, which
            amplify coherent errors, are no longer than the longest of these.
        sampler: A sampler to submit through, such as one in a runtime batch.
        twirled: Whether to learn only the Pauli errors, which are all that a twirled circuit feels.
            By default, coherent errors and relaxation are learned too.
        split: How to divide fidelities that can be measured only as a product. ``"readout"`` takes
            state preparation as perfect, unless the data rule that out. ``"even"`` makes the
            fidelities equal. See :doc:`/learnability`.
        qpu_seconds: A budget of estimated QPU time, in place of ``total_shots``.
        rep_delay: The seconds between two shots, in place of the device's default.
        receipt: The path of a file to create, from which :meth:`LearningRun.load` can resume.
        max_execution_time: The QPU seconds after which the service cancels a job.
        job_tags: Tags for the jobs, in addition to the package's own.

    Returns:
        A model of the one-qubit gates, the two-qubit gates and the readout. If a job fails or a
        gate gives no signal, there is a warning, and the rest is still learned.

    Raises:
        WeylError: If the circuit does not fit the device, the budget is too small, an option is not
            valid, or all jobs failed.

    Examples:
        Learn a simulated device, whose CZ gate has a process infidelity of 0.03.

        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import WeylSamplerBackend, learn_noise
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.032, 2), "cz")
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.cz(0, 1)
        >>> model = learn_noise(WeylSamplerBackend(noise), circuit, 100_000, seed=1)
        >>> print(f"{model.channel('cz', (0, 1)).infidelity:.2f}")
        0.03
    """
    options: dict[str, Any] = {"locality": locality, "lengths": lengths, "twirled": twirled}
    options |= {"split": split, "qpu_seconds": qpu_seconds, "rep_delay": rep_delay}
    plan = LearningPlan(backend, circuit, total_shots, seed, **options)
    given = {"max_execution_time": max_execution_time, "job_tags": job_tags}
    options = {name: value for name, value in given.items() if value is not None}
    return plan.submit(receipt, sampler=sampler, **options).result()
