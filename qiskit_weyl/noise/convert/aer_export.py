"""Writing a model as an Aer noise model."""

import warnings
from typing import Any

from qiskit.circuit import Delay
from qiskit_aer import noise as aer

from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.channels import Channel, SparsePauliChannel
from qiskit_weyl.noise.convert.aer_private import add_noise_pass
from qiskit_weyl.noise.coverage import crosstalk_terms, list_gates
from qiskit_weyl.noise.parts import SYMMETRIC_GATES, GateKey, Layer, NoiseParts
from qiskit_weyl.noise.physical import nearest_physical, physical_kraus, physical_probabilities
from qiskit_weyl.noise.relaxation import Relaxation

# Aer's relaxation pass fails on a delay on any qubit past the end of its lists.
_SPARE_QUBITS = 1000


def parts_to_aer(parts: NoiseParts) -> aer.NoiseModel:
    """Return Aer's model, with a warning for whatever it cannot hold."""
    model = aer.NoiseModel()
    projected: list[GateKey] = []
    shadowed: list[GateKey] = []
    for name, qubits in _all_gates(parts):
        channel = parts.channel(name, qubits)
        assert channel is not None
        channel, changed = nearest_physical(channel)
        error = _dense_error(channel) if isinstance(channel, Channel) else _sparse_error(channel)
        if changed:
            projected.append((name, qubits))
        try:
            if qubits is None:
                model.add_all_qubit_quantum_error(error, name, warnings=False)
            else:
                model.add_quantum_error(error, name, qubits, warnings=False)
        except aer.NoiseError as refusal:
            raise WeylError(f"Aer refuses the noise on {name!r}: {refusal}") from refusal
        if qubits is not None and (name, None) in parts.gates and error.ideal():
            shadowed.append((name, qubits))
    shadowed += _add_readout(model, parts)
    if parts.relaxation:
        add_noise_pass(model, _relaxation_pass(parts))
    lost = [gate for layer in parts.layers if not _is_kept(parts, layer) for gate in layer.gates]
    _report(lost, "Aer has no layer noise, so crosstalk is left out. Only local noise is kept for")
    _report(projected, "Negative rates or probabilities were clipped to give Aer channels for")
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
    for name, qubits in layer.gates:
        marginal = layer.channel.marginal([layer.qubits.index(qubit) for qubit in qubits])
        if parts.channel(name, qubits) != marginal:
            return False
    return True


def _dense_error(channel: Channel) -> aer.QuantumError:
    if not channel.is_pauli:
        return aer.kraus_error(list(physical_kraus(channel)))
    terms = zip(pauli_labels(channel.num_qubits), physical_probabilities(channel), strict=True)
    return aer.pauli_error([term for term in terms if term[1] > 1e-15])


def _sparse_error(channel: SparsePauliChannel) -> aer.PauliLindbladError | aer.PauliError:
    width = channel.num_qubits
    labels = ["I" * width]
    for letters, sites, _ in channel.to_sparse_list():
        at = dict(zip(sites, letters, strict=True))
        labels.append("".join(at.get(site, "I") for site in reversed(range(width))))
    if channel.form == "lindblad":
        return aer.PauliLindbladError(labels, [0, *channel.weights])
    return aer.PauliError(labels, [max(1 - channel.weights.sum(), 0), *channel.weights])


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
