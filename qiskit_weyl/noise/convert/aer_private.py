"""Every use of Aer's private attributes. A test checks each against the installed Aer.

``NoiseModel.to_dict`` is the only public way to read a model, but it expands every error, takes
seconds for a device and leaves out the relaxation during delays.
"""

from collections.abc import Iterator
from typing import Any

from qiskit.circuit import Delay

from qiskit_weyl.exceptions import WeylError


def quantum_errors(noise_model: Any) -> Iterator[tuple[str, tuple[int, ...] | None, Any]]:
    """Yield (name or label, qubits or None for all, error)."""
    for name, error in noise_model._default_quantum_errors.items():
        yield name, None, error
    for name, errors in noise_model._local_quantum_errors.items():
        for qubits, error in errors.items():
            yield name, qubits, error


def readout_errors(noise_model: Any) -> Iterator[tuple[tuple[int, ...] | None, Any]]:
    """Yield (qubits or None for all, error)."""
    if noise_model._default_readout_error is not None:
        yield None, noise_model._default_readout_error
    yield from noise_model._local_readout_errors.items()


def delay_relaxation(noise_model: Any) -> tuple[list[tuple[float, float, float]], float | None]:
    """Return each qubit's (T1, T2, excited population) during delays, and dt."""
    from qiskit_aer.noise import RelaxationNoisePass

    passes = noise_model._custom_noise_passes
    if not passes:
        return [], None
    first = passes[0]
    if len(passes) > 1 or type(first) is not RelaxationNoisePass or first._ops != (Delay,):
        names = ", ".join(type(noise_pass).__name__ for noise_pass in passes)
        raise WeylError(
            f"The Aer model has custom noise passes ({names}) other than one relaxation pass on "
            "delays. Run them on the circuit yourself, and leave them out of the model."
        )
    times = zip(first._t1s.tolist(), first._t2s.tolist(), first._p1s.tolist(), strict=True)
    return list(times), first._dt


def add_noise_pass(noise_model: Any, noise_pass: Any) -> None:
    """Make Aer run a pass on every circuit that it simulates with this model."""
    noise_model._custom_noise_passes.append(noise_pass)


def error_of_instruction(instruction: Any) -> Any:
    """Return the error inside a ``quantum_channel`` instruction."""
    if not hasattr(instruction, "_quantum_error"):
        raise WeylError(
            "This 'quantum_channel' instruction has lost its error, as happens in a file. "
            "Append the channel as a Kraus instruction, or put it in a noise model."
        )
    return instruction._quantum_error
