"""What kind of backend a device is, and how it runs a gate."""

from collections.abc import Sequence

from qiskit import transpile
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.model import WeylNoiseModel, parts_of


def _comes_from(thing: object, package: str) -> bool:
    return any(cls.__module__.startswith(package) for cls in type(thing).__mro__)


def is_aer(backend: BackendV2 | None) -> bool:
    """Return whether the backend is one of Aer's simulators."""
    return _comes_from(backend, "qiskit_aer.")


def is_fake(backend: BackendV2 | None) -> bool:
    """Return whether the backend is a snapshot of an IBM device, which Aer simulates."""
    return _comes_from(backend, "qiskit_ibm_runtime.fake_provider")


def needs_sampler(backend: BackendV2 | None) -> bool:
    """Return whether the backend is IBM hardware, which takes jobs only through the sampler."""
    return _comes_from(backend, "qiskit_ibm_runtime.ibm_backend")


def is_ibm(backend: BackendV2 | None) -> bool:
    """Return whether the backend is an IBM device or a snapshot, which is held to its rules."""
    return needs_sampler(backend) or is_fake(backend)


def is_remote(job: object) -> bool:
    """Return whether a job lives on IBM's service, and so outlasts this process."""
    return _comes_from(job, "qiskit_ibm_runtime.runtime_job")


def is_runtime_sampler(sampler: object) -> bool:
    """Return whether a sampler is the runtime's, and so has its options."""
    return _comes_from(sampler, "qiskit_ibm_runtime.")


def has_layout(target: Target) -> bool:
    """Return whether the target ties its gates to pairs of qubits, as a device does."""
    return any(len(qubits or ()) > 1 for qubits in target.qargs or ())


def takes_templates(backend: BackendV2) -> bool:
    """Return whether the backend has RZ and SX, in which templates write the Cliffords."""
    return "rz" in backend.target and "sx" in backend.target


def default_rep_delay(backend: BackendV2) -> float | None:
    """Return the seconds between two shots on a device or on the one that a simulator copies."""
    return getattr(backend, "default_rep_delay", getattr(backend, "_rep_delay", None))


def simulates_noise_of(backend: BackendV2, name: str, qubits: tuple[int, ...]) -> bool:
    """Return whether the backend takes any gate, and has noise under this label or name."""
    if is_aer(backend):
        model = backend.options.noise_model
        found = model is not None and name in model.noise_instructions
    else:
        model = getattr(backend, "noise_model", None)
        found = isinstance(model, WeylNoiseModel) and parts_of(model).has_channel(name, qubits)
    return found and not has_layout(backend.target)


def native_gates(
    gate: Instruction, qubits: tuple[int, ...], backend: BackendV2
) -> list[tuple[Instruction, Sequence[int]]]:
    """Return a gate in those that the device has, each with its physical qubits.

    Raises:
        WeylError: If that is not possible on these qubits.
    """
    target, name = backend.target, getattr(gate, "label", None) or gate.name
    layout = qubits if has_layout(target) else None
    if target.instruction_supported(gate.name, layout):
        return [(gate, qubits)]
    if simulates_noise_of(backend, name, qubits):
        # A translation would lose the noise that the simulator has under this name.
        return [(UnitaryGate(Operator(gate), label=name), qubits)]
    circuit = QuantumCircuit(len(qubits))
    circuit.append(gate, circuit.qubits)
    try:
        native = transpile(
            circuit,
            target=target,
            initial_layout=layout and list(layout),
            routing_method="none",
            optimization_level=0,
        )
    except QiskitError as error:
        raise WeylError(
            f"The backend cannot run {gate.name!r} on the qubits {list(qubits)}. Choose "
            "physical_qubits that are coupled, and a gate that has a definition."
        ) from error
    physical = range(native.num_qubits) if layout else qubits
    return [
        (part.operation, [physical[native.find_bit(qubit).index] for qubit in part.qubits])
        for part in native.data
    ]
