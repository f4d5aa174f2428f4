"""The simulated device, and the provider that hands it out."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from qiskit.circuit import BoxOp, ForLoopOp, IfElseOp, Instruction, QuantumCircuit, SwitchCaseOp
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.providers import BackendV2, JobV1, Options, QiskitBackendNotFoundError
from qiskit.providers.providerutils import filter_backends
from qiskit.result import Result
from qiskit.transpiler import Target

from qiskit_weyl import __version__, _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.hardware.backends import default_rep_delay
from qiskit_weyl.noise.model import WeylNoiseModel, as_weyl_model, model_from_parts, parts_of
from qiskit_weyl.provider.aer_routes import DOUBLE_NOISE, GuardedBackend, has_runtime_noise
from qiskit_weyl.provider.job import Signals, WeylJob
from qiskit_weyl.provider.run_options import DEFAULTS, bound_circuits, run_settings, unknown_option

MAX_RESULT_BITS = 2**30


class WeylSamplerBackend(GuardedBackend):
    """A Qiskit backend that simulates a noisy device.

    It accepts any gate on any number of qubits. :meth:`run` gives counts, and
    :class:`WeylEstimator` gives expectation values. The backend also works with Qiskit's backend
    primitives, with those of ``qiskit_ibm_runtime``, and with qiskit-experiments. See
    :doc:`/backend`.

    Args:
        noise_model: A :class:`WeylNoiseModel` or an Aer noise model. By default, there is no noise.

    Raises:
        WeylError: If the argument is not a noise model, or :meth:`WeylNoiseModel.from_aer` refuses
            it.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_weyl import WeylSamplerBackend
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.h(0)
        >>> _ = circuit.cx(0, 1)
        >>> circuit.measure_all()
        >>> job = WeylSamplerBackend().run(circuit, shots=1000, seed_simulator=1)
        >>> sorted(job.result().get_counts())
        ['00', '11']
    """

    _rep_delay: float | None = None

    def __init__(self, noise_model: Any = None) -> None:
        super().__init__(
            name="weyl_sampler",
            description="A noisy simulator in the Weyl basis",
            backend_version=__version__,
        )
        self._noise_model = as_weyl_model(noise_model)
        self._target: Target | None = None

    @classmethod
    def from_backend(cls, device: BackendV2, noise_model: Any = None) -> "WeylSamplerBackend":
        """Make a backend that simulates a given device, and that you can transpile for.

        Args:
            device: The device, whose target is used.
            noise_model: The noise to simulate. By default, it comes from the device's calibration
                data, through :meth:`WeylNoiseModel.from_backend`.

        Returns:
            A backend with the device's qubits and gates.

        Raises:
            WeylError: If the device has no target, or the noise model cannot be used.

        Examples:
            >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
            >>> from qiskit_weyl import WeylSamplerBackend
            >>> WeylSamplerBackend.from_backend(FakeManilaV2()).num_qubits
            5
        """
        if not isinstance(getattr(device, "target", None), Target):
            raise WeylError(f"Expected a backend with a target, not {type(device).__name__}.")
        backend = cls(WeylNoiseModel.from_backend(device) if noise_model is None else noise_model)
        backend._target = device.target
        backend._rep_delay = default_rep_delay(device)
        return backend

    @property
    def noise_model(self) -> WeylNoiseModel:
        """The noise that is simulated."""
        return self._noise_model

    @property
    def target(self) -> Target:
        """The instructions that the transpiler may use, which are a device's or all usual ones."""
        if self._target is None:
            self._target = _open_target()
        return self._target

    @property
    def max_circuits(self) -> None:
        """None, since a job may hold any number of circuits."""
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options(**DEFAULTS)

    def set_options(self, **fields: Any) -> None:
        """Set the default options of :meth:`run`.

        Args:
            **fields: Values for ``shots``, ``seed_simulator`` and ``memory``. At first they are
                1024, None and False.

        Raises:
            WeylError: If there is no such option. The error is also an ``AttributeError``.
        """
        if unknown := [name for name in fields if not hasattr(self.options, name)]:
            raise unknown_option(unknown[0], DEFAULTS)
        super().set_options(**fields)

    def run(self, run_input: QuantumCircuit | Iterable[QuantumCircuit], **options: Any) -> JobV1:
        """Sample the measurement outcomes of circuits, in the background.

        The backend can sample Clifford circuits with Pauli noise, any circuit on at most 12 active
        qubits, and wider circuits that measure few qubits. If a circuit is too costly, the job's
        ``result`` method raises :class:`SimulationCostError`.

        Args:
            run_input: A circuit, or a list of circuits.
            **options: ``shots``, ``seed_simulator`` and ``memory`` override the defaults in
                ``backend.options``. ``parameter_binds`` has a dictionary ``{parameter: values}``
                for each circuit, as in Aer. ``job_tags`` become the job's ``tags``.

        Returns:
            A :class:`WeylJob`, whose result is a Qiskit ``Result`` with the counts.

        Raises:
            WeylError: If an option is not valid, a circuit has free parameters or is wider than the
                device, or a circuit's shots would hold more than :math:`2^{30}` bits.
        """
        from qiskit_weyl.circuits.flat import Flattener
        from qiskit_weyl.provider.results import run_circuits

        shots, seed, memory, binds, tags = run_settings(dict(self.options.items()), options)
        single = isinstance(run_input, QuantumCircuit) or not isinstance(run_input, Iterable)
        items = [run_input] if single else run_input
        unbound = (_checks.instance("Each circuit", item, QuantumCircuit) for item in items)
        given = (self._checked(item, shots) for item in bound_circuits(unbound, binds))
        # The caller may change a circuit while the job runs. The flat form is a copy too, and takes
        # a fortieth of the memory, which counts when many jobs are submitted at once.
        flatten = Flattener(self._noise_model).flatten
        circuits = [flatten(circuit) or circuit.copy() for circuit in given]

        def work(signals: Signals, job_id: str) -> Result:
            model, notes = self._sampled
            signals.warnings += notes
            return Result(
                backend_name=self.name,
                backend_version=self.backend_version,
                job_id=job_id,
                success=True,
                results=run_circuits(
                    circuits, model, signals, shots=shots, seed=seed, memory=memory
                ),
                date=datetime.now(UTC).isoformat(),
                status="COMPLETED",
                metadata={},
            )

        return _CountsJob(self, work, tags)

    @cached_property
    def _sampled(self) -> tuple[WeylNoiseModel, list[str]]:
        """The model with physical layers, and what the user should be told about that.

        A layer is fitted as a whole, before a circuit cuts it up. The channel of a single gate is
        made physical when a circuit first needs it.
        """
        parts = parts_of(self._noise_model)
        if not parts.layers:
            return self._noise_model, []
        layers, changed = zip(*(layer._physical for layer in parts.layers), strict=True)
        note = (
            "The model's layers have negative rates, which cannot be sampled. They were clipped, "
            "keeping the sum of all. WeylEstimator uses them as they are."
        )
        return model_from_parts(replace(parts, layers=layers)), [note] * any(changed)

    def _checked(self, circuit: QuantumCircuit, shots: int) -> QuantumCircuit:
        """Return a circuit, if the backend can take it."""
        if circuit.num_parameters:
            raise WeylError(
                f"The circuit {circuit.name} has free parameters, such as "
                f"{circuit.parameters[0]}. Call assign_parameters first, or pass parameter_binds."
            )
        if has_runtime_noise(circuit) and self._noise_model.gates:
            warnings.warn(DOUBLE_NOISE, WeylWarning, stacklevel=2)
        if self.num_qubits is not None and circuit.num_qubits > self.num_qubits:
            raise WeylError(
                f"The circuit {circuit.name} has {circuit.num_qubits} qubits, but the device has "
                f"{self.num_qubits}. Use WeylSamplerBackend(noise_model), which has no target."
            )
        if shots * circuit.num_clbits > MAX_RESULT_BITS:
            raise WeylError(
                f"{shots:,} shots of {circuit.num_clbits} bits are past the limit of "
                f"{MAX_RESULT_BITS:,} bits a circuit. Split the shots over several runs."
            )
        return circuit


def _open_target() -> Target:
    target = Target(num_qubits=None)
    for name, instruction in get_standard_gate_name_mapping().items():
        target.add_instruction(instruction, name=name)
    kinds = {"unitary": UnitaryGate, "if_else": IfElseOp, "for_loop": ForLoopOp, "box": BoxOp}
    channels = ["kraus", "superop", "quantum_channel", "lindblad_evolution"]
    # The runtime numbers a device's other measurements and resets from 2.
    plain = "measure", "reset", "measure_reset"
    variants = ["measure_reset", *(f"{name}_{k}" for name in plain for k in range(2, 10))]
    kinds |= {"switch_case": SwitchCaseOp}
    kinds |= dict.fromkeys([*channels, *variants, "store"], Instruction)
    for name, kind in kinds.items():
        target.add_instruction(kind, name=name)
    return target


class _CountsJob(WeylJob, JobV1):
    """A :class:`WeylJob` with what Qiskit expects of a backend's job."""

    def __init__(
        self, backend: BackendV2, work: Callable[[Signals, str], Result], tags: list[str]
    ) -> None:
        self._backend, self.tags = backend, tags
        self.metadata: dict[str, Any] = {}
        super().__init__(lambda signals: work(signals, self.job_id()))

    def submit(self) -> None:
        """Refuse: the job started when it was made."""
        raise WeylError("The job has been submitted already. Call result() to wait for it.")

    def error_message(self) -> str | None:
        """Return why the job failed, if it did."""
        return None if self._error is None else str(self._error)


class BackendNotFoundError(WeylError, QiskitBackendNotFoundError):
    """No backend has the name that was asked for."""


class WeylProvider:
    """A provider of :class:`WeylSamplerBackend`, for code that expects a Qiskit provider.

    Args:
        noise_model: The backend's noise, as a :class:`WeylNoiseModel` or an Aer noise model. By
            default, there is no noise.

    Raises:
        WeylError: If the noise model cannot be used.

    Examples:
        >>> from qiskit_weyl import WeylProvider
        >>> WeylProvider().get_backend().name
        'weyl_sampler'
    """

    def __init__(self, noise_model: Any = None) -> None:
        self._noise_model = as_weyl_model(noise_model)

    def backends(
        self, name: str | None = None, filters: Callable[[BackendV2], bool] | None = None
    ) -> list[WeylSamplerBackend]:
        """List the provider's backends, of which there is one.

        Args:
            name: If given, only a backend with this name is listed.
            filters: If given, only a backend for which this function returns True is listed.

        Returns:
            A list that holds the backend, or an empty list.
        """
        backend = WeylSamplerBackend(self._noise_model)
        backend._provider = self
        return filter_backends([backend] if name in (None, backend.name) else [], filters)

    def get_backend(self, name: str | None = None) -> WeylSamplerBackend:
        """Return the provider's backend.

        Args:
            name: ``"weyl_sampler"``, or None.

        Returns:
            A backend with the provider's noise.

        Raises:
            WeylError: If the name is any other. The error is also a ``QiskitBackendNotFoundError``.
        """
        if not (found := self.backends(name)):
            raise BackendNotFoundError(f"There is no backend {name!r}. Use 'weyl_sampler'.")
        return found[0]
