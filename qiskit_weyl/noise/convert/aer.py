"""Reading and writing Aer's noise models.

This uses private attributes of Aer, which the tests check against the installed release.
``NoiseModel.to_dict`` is the only public way to read a model, but it expands every error, takes
seconds for a device and leaves out the relaxation during delays.
"""

import warnings
from copy import deepcopy
from math import inf
from typing import Any

from qiskit.circuit import Delay
from qiskit_aer import noise as aer

from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.algebra.weyl import probabilities_from_eigenvalues
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.channels import AnyChannel, SparsePauliChannel, pauli_list
from qiskit_weyl.noise.convert.instructions import error_channel
from qiskit_weyl.noise.covariance import PREPARATION
from qiskit_weyl.noise.coverage import crosstalk_terms, list_gates
from qiskit_weyl.noise.parts import (
    SYMMETRIC_GATES,
    GateChannels,
    GateKey,
    Layer,
    NoiseParts,
    Readout,
    describe,
)
from qiskit_weyl.noise.physical import nearest_physical, physical_kraus
from qiskit_weyl.noise.relaxation import Relaxation

# Aer's relaxation pass fails on a delay on any qubit past the end of its lists.
_SPARE_QUBITS = 1000


def parts_from_aer(noise_model: Any) -> NoiseParts:
    """Take a snapshot of an Aer model. Each error is converted when it is first needed."""
    if not isinstance(noise_model, aer.NoiseModel):
        raise WeylError(
            f"Expected a WeylNoiseModel or an Aer NoiseModel, not {type(noise_model).__name__}. "
            "For a backend use WeylNoiseModel.from_backend, and for a file WeylNoiseModel.load."
        )
    errors = {(name, None): error for name, error in noise_model._default_quantum_errors.items()}
    for name, local in noise_model._local_quantum_errors.items():
        errors.update({(name, qubits): error for qubits, error in local.items()})
    pending: dict[int, _PendingError] = {}
    for (name, qubits), error in errors.items():
        if name in ("measure", "reset") and error.num_qubits > 1:
            raise _correlated(f"error on {describe(name, qubits)}")
        if id(error) not in pending:
            pending[id(error)] = _PendingError(error, describe(name, qubits))
    readout: dict[int | None, Readout] = {}
    if noise_model._default_readout_error is not None:
        readout[None] = Readout(noise_model._default_readout_error.probabilities)
    for qubits, error in noise_model._local_readout_errors.items():
        if len(qubits) > 1:
            raise _correlated(f"readout error on the qubits {qubits}")
        readout[qubits[0]] = Readout(error.probabilities)
    relaxation, dt = _read_relaxation(noise_model._custom_noise_passes)
    return NoiseParts(
        gates=GateChannels({key: pending[id(error)] for key, error in errors.items()}),
        readout=readout,
        relaxation=relaxation,
        dt=dt or None,
        provenance={"source": "aer"},
    )


def _read_relaxation(passes: list[Any]) -> tuple[dict[int, Relaxation], float | None]:
    """Return how each qubit decays during delays, and dt."""
    if not passes:
        return {}, None
    first = passes[0]
    if len(passes) > 1 or type(first) is not aer.RelaxationNoisePass or first._ops != (Delay,):
        names = ", ".join(type(noise_pass).__name__ for noise_pass in passes)
        raise WeylError(
            f"The Aer model has custom noise passes ({names}) other than one relaxation pass on "
            "delays. Run them on the circuit yourself, and leave them out of the model."
        )
    times = zip(first._t1s.tolist(), first._t2s.tolist(), first._p1s.tolist(), strict=True)
    return {q: Relaxation(*row) for q, row in enumerate(times) if min(row[:2]) < inf}, first._dt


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


def parts_to_aer(parts: NoiseParts) -> aer.NoiseModel:
    """Return Aer's model, with a warning for whatever it cannot hold."""
    model = aer.NoiseModel()
    projected: list[GateKey] = []
    shadowed: list[GateKey] = []
    for name, qubits in _all_gates(parts):
        channel = parts.channel(name, qubits)
        assert channel is not None
        channel, changed = nearest_physical(channel)
        error = _aer_error(channel)
        if changed:
            projected.append((name, qubits))
        try:
            if qubits is None:
                model.add_all_qubit_quantum_error(error, name, warnings=False)
            else:
                model.add_quantum_error(error, name, qubits, warnings=False)
        except aer.noiseerror.NoiseError as refusal:
            raise WeylError(f"Aer refuses the noise on {name!r}: {refusal}") from refusal
        if qubits is not None and (name, None) in parts.gates and error.ideal():
            shadowed.append((name, qubits))
    shadowed += _add_readout(model, parts)
    if parts.relaxation:
        model._custom_noise_passes.append(_relaxation_pass(parts))
    lost = [gate for layer in parts.layers if not _is_kept(parts, layer) for gate in layer.gates]
    _report(lost, "Aer has no layer noise, so crosstalk is left out. Only local noise is kept for")
    prepared = [(PREPARATION, (qubit,)) for qubit, flip in parts.preparation.items() if flip]
    _report(
        prepared,
        "Aer starts every qubit in |0⟩, so preparation error is left out. To keep it, begin the "
        "circuit with bit flips in place of",
    )
    _report(projected, "Negative rates or probabilities were clipped, keeping the sum of all, for")
    _report(shadowed, "Aer cannot exempt a gate from an all-qubit error, which now also acts on")
    return model


def _report(gates: list[Any], problem: str) -> None:
    if gates:
        warnings.warn(f"{problem} {list_gates(dict.fromkeys(gates))}.", WeylWarning, stacklevel=4)


def _all_gates(parts: NoiseParts) -> list[GateKey]:
    """List the model's gates. One in a layer matches in either direction, if it is symmetric."""
    gates = [*parts.gates, *parts.layer_of]
    gates += [(name, qubits[::-1]) for name, qubits in parts.layer_of if name in SYMMETRIC_GATES]
    return list(dict.fromkeys(gates))


def _is_kept(parts: NoiseParts, layer: Layer) -> bool:
    """Return whether the channels of the layer's gates, one by one, make up its noise."""
    if crosstalk_terms(layer) or (layer.channel.form == "mixture" and len(layer.gates) > 1):
        return False
    # A gate that keeps its own channel must have nothing added by the layer.
    return all(
        layer._marginal(gate[1]).infidelity == 0
        if gate in layer.own_noise
        else parts.channel(*gate) == layer._marginal(gate[1])
        for gate in layer.gates
    )


def _aer_error(channel: AnyChannel) -> Any:
    """Return a physical channel as the kind of error that Aer simulates fastest."""
    if isinstance(channel, SparsePauliChannel):
        paulis = pauli_list([(), *channel.generators], channel.num_qubits)
        if channel.form == "lindblad":
            return aer.PauliLindbladError(paulis, [0, *channel.weights])
        return aer.PauliError(paulis, [max(1 - channel.weights.sum(), 0), *channel.weights])
    if not channel.is_pauli:
        return aer.kraus_error(list(physical_kraus(channel)))
    probabilities = probabilities_from_eigenvalues(channel.matrix.diagonal())
    terms = zip(pauli_labels(channel.num_qubits), probabilities, strict=True)
    return aer.pauli_error([term for term in terms if term[1] > 1e-15])


def _add_readout(model: aer.NoiseModel, parts: NoiseParts) -> list[GateKey]:
    """Add the readout errors, and return the perfect measurements that Aer will make noisy."""
    shadowed: list[GateKey] = []
    for qubit, readout in parts.readout.items():
        error = aer.ReadoutError(readout.matrix)
        if qubit is None:
            model.add_all_qubit_readout_error(error, warnings=False)
        elif error.ideal() and None in parts.readout:
            shadowed.append(("measure", (qubit,)))
        else:
            model.add_readout_error(error, [qubit], warnings=False)
    return shadowed


def _relaxation_pass(parts: NoiseParts) -> aer.RelaxationNoisePass:
    qubits = range(max(parts.relaxation) + _SPARE_QUBITS)
    times = [parts.relaxation.get(qubit, Relaxation()) for qubit in qubits]
    return aer.RelaxationNoisePass(
        t1s=[qubit.t1 for qubit in times],
        t2s=[qubit.t2 for qubit in times],
        dt=parts.dt,
        op_types=Delay,
        excited_state_populations=[qubit.excited_population for qubit in times],
    )
