"""Reading an Aer noise model."""

from copy import deepcopy
from math import inf
from typing import Any

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import AnyChannel
from qiskit_weyl.noise.convert import aer_private
from qiskit_weyl.noise.convert.instructions import error_channel
from qiskit_weyl.noise.parts import GateChannels, GateKey, NoiseParts, Readout, describe
from qiskit_weyl.noise.relaxation import Relaxation


def parts_from_aer(noise_model: Any) -> NoiseParts:
    """Take a snapshot of an Aer model. Each error is converted when it is first needed."""
    from qiskit_aer.noise import NoiseModel

    if not isinstance(noise_model, NoiseModel):
        raise WeylError(
            f"Expected a WeylNoiseModel or an Aer NoiseModel, not {type(noise_model).__name__}. "
            "For a backend use WeylNoiseModel.from_backend, and for a file WeylNoiseModel.load."
        )
    pending: dict[int, _PendingError] = {}
    gates: dict[GateKey, _PendingError] = {}
    for name, qubits, error in aer_private.quantum_errors(noise_model):
        if name in ("measure", "reset") and error.num_qubits > 1:
            raise _correlated(f"error on {describe(name, qubits)}")
        if id(error) not in pending:
            pending[id(error)] = _PendingError(error, describe(name, qubits))
        gates[name, qubits] = pending[id(error)]
    readout = {}
    for qubits, error in aer_private.readout_errors(noise_model):
        if qubits is not None and len(qubits) > 1:
            raise _correlated(f"readout error on the qubits {qubits}")
        readout[None if qubits is None else qubits[0]] = Readout(error.probabilities)
    times, dt = aer_private.delay_relaxation(noise_model)
    return NoiseParts(
        gates=GateChannels(gates),
        readout=readout,
        relaxation={q: Relaxation(*row) for q, row in enumerate(times) if min(row[:2]) < inf},
        dt=dt or None,
        provenance={"source": "aer"},
    )


class _PendingError:
    """An Aer error that is converted once, however many gates share it."""

    def __init__(self, error: Any, where: str) -> None:
        # Pauli errors hand out their arrays, which the caller could change later. Copying the
        # circuits of a device's other errors would take seconds, and Aer never changes those.
        self._error = error if hasattr(error, "circuits") else deepcopy(error)
        self._where = where
        self._channel: AnyChannel | None = None

    def __call__(self) -> AnyChannel:
        if self._channel is None:
            try:
                self._channel = error_channel(self._error)
            except WeylError as error:
                raise WeylError(f"The noise on {self._where} cannot be used. {error}") from error
        return self._channel


def _correlated(what: str) -> WeylError:
    return WeylError(
        f"The Aer model has a correlated multi-qubit {what}, which is not supported. "
        "Give each qubit an error of its own."
    )
