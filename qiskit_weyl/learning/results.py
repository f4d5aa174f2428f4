"""The rows of an experiment's table of results."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit_experiments.framework import AnalysisResultData, ArtifactData, ExperimentData

from qiskit_weyl.algebra.paulis import LETTERS, pauli_label, pauli_labels
from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import support
from qiskit_weyl.learning.fitting.crosstalk import LayerFit
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit
from qiskit_weyl.learning.fitting.gate_noise import GateFit
from qiskit_weyl.learning.fitting.mixtures import identify_mixture
from qiskit_weyl.learning.statistics.estimates import Estimates
from qiskit_weyl.learning.statistics.regression import SIGNIFICANCE
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.format.serialization import parts_to_dict
from qiskit_weyl.noise.parts import NoiseParts
from qiskit_weyl.noise.values import with_std

_ResultRows = Iterator[AnalysisResultData]
# A table without details lists crosstalk from this many standard errors on, which lets through
# about one of the 450 absent terms of a 100-qubit chain. The model holds every term.
_LISTED_CROSSTALK = 3


def result_rows(fit: ExperimentFit, *, details: bool) -> _ResultRows:
    """Yield the results. Without ``details``: fidelities, and crosstalk that stands out."""
    for block, gate, channel in zip(fit.design.blocks, fit.gates, fit.channels, strict=True):
        where = {"gate": block.name, "qubits": fit.physical(block.sites)}
        yield from _fidelity_rows(gate, channel, where)
        if details:
            yield from _detail_rows(gate, channel, where)
            yield from _decay_rows(fit, block, where)
            yield from _mixture_rows(gate, where)
    for qubit, error in fit.preparation.items():
        value = with_std(error.probability, error.probability_std)
        yield row("preparation_error", value, True, qubits=(qubit,))
    for element in fit.elements:
        width = len(fit.qubits)
        yield row(
            "transfer_element",
            with_std(element.value, element.std),
            element.good,
            output=pauli_label(element.output, width),
            input=pauli_label(element.input, width),
            learnable=support(element.output) == support(element.input),
            qubits=fit.qubits,
        )
    if fit.layer:
        yield from _layer_rows(fit, fit.layer, details)


def closing_rows(data: ExperimentData, counted: int, parts: NoiseParts) -> list[Any]:
    """Return the number of circuits that gave no counts, and the noise model to store."""
    missing = max(data.metadata["weyl_circuits"] - counted, 0)
    model = ArtifactData("weyl_noise_model", parts_to_dict(parts))
    return [row("missing_circuits", missing, not missing), model]


def row(name: str, value: Any, good: Any, **columns: Any) -> AnalysisResultData:
    """Return one result."""
    return AnalysisResultData(name, value, quality="good" if good else "bad", extra=columns)


def _entry(estimates: Estimates, index: Any) -> Any:
    return with_std(estimates.values[index], estimates.std[index])


def _fidelity_rows(gate: GateFit, channel: Channel, where: dict[str, Any]) -> _ResultRows:
    for index, label in list(enumerate(pauli_labels(channel.num_qubits)))[1:]:
        learnable = bool(gate.learnable[index])
        value = channel.fidelity(label)
        yield row("fidelity", value, gate.good[index], pauli=label, learnable=learnable, **where)
    yield row(
        "process_infidelity",
        with_std(channel.infidelity, gate.infidelity_std),
        gate.all_good,
        chisq=gate.reduced_chisq,
        p_value=gate.p_value,
        **where,
    )
    if gate.angles is not None:
        for index in (np.flatnonzero(~np.isnan(gate.angles.values[1:])) + 1).tolist():
            angle, label = _entry(gate.angles, index), pauli_label(index, channel.num_qubits)
            yield row("over_rotation", angle, gate.all_good, pauli=label, **where)


def _detail_rows(gate: GateFit, channel: Channel, where: dict[str, Any]) -> _ResultRows:
    good = gate.all_good
    if gate.damping is not None:
        for k, qubit in enumerate(where["qubits"]):
            yield row("damping", _entry(gate.damping, k), good, **{**where, "qubits": (qubit,)})
    for label, value in channel.error_probabilities().items():
        yield row("error_probability", value, good, pauli=label, **where)
    # The Weyl spectral gap is 1 − max |f|, over all Paulis but the identity.
    gaps = -abs(gate.fidelities[1:]) + 1
    yield row("spectral_gap", _entry(gaps, gaps.values.argmin()), good, **where)


def _decay_rows(fit: ExperimentFit, block: GateBlock, where: dict[str, Any]) -> _ResultRows:
    for decays in fit.decays:
        basis = "".join(LETTERS[decays.setting.basis[site]] for site in reversed(block.sites))
        for pauli, column in decays.columns_of(block).items():
            yield row(
                "decay",
                _entry(decays.fit.rate, column),
                decays.fit.good[column],
                pauli=pauli_label(pauli, len(block.sites)),
                basis=basis,
                p_value=float(decays.fit.p_value[column]),
                **where,
            )


def _mixture_rows(gate: GateFit, where: dict[str, Any]) -> _ResultRows:
    mixture = identify_mixture(gate)
    good, weights = mixture.fits and gate.all_good, mixture.weights
    present = []
    for k, (kind, sites) in enumerate(mixture.components):
        qubits = tuple(where["qubits"][site] for site in sites)
        place = {**where, "qubits": qubits}
        yield row("mixture_weight", _entry(weights, k), good, component=kind, **place)
        if weights.resolved[k] and weights.values[k] > 0:
            present.append(f"{kind} on {', '.join(map(str, qubits))}")
    verdict = "; ".join(present) or "no component resolved"
    verdict = verdict if mixture.fits else "none of the mixtures fits"
    yield row("mixture", verdict, good, p_value=mixture.p_value, **where)


def _layer_rows(fit: ExperimentFit, layer: LayerFit, details: bool) -> _ResultRows:
    regression = layer.regression
    weights, identifiable = regression.solution, regression.identifiable
    p_value = regression.p_value()
    good, terms = p_value > SIGNIFICANCE, []
    for error in layer.errors:
        sites = np.flatnonzero(error)
        label = "".join(LETTERS[letter] for letter in error[sites][::-1])
        terms.append({"pauli": label, "qubits": fit.physical(sites)})
    listed = details | (np.abs(weights.values) > _LISTED_CROSSTALK * weights.std) | ~identifiable
    for k in np.flatnonzero((layer.touched.sum(axis=0) > 1) & listed):
        known = bool(identifiable[k])
        yield row("crosstalk", _entry(weights, k), known and good, learnable=known, **terms[k])
    gauge = sum(gate.gauge for gate in fit.gates)
    summary = {
        "form": layer.form,
        "parameters": len(weights.values),
        "additive_parameters": sum(4 ** len(edge) for edge in fit.design.edges),
        "rank": regression.rank - gauge,
        "gauge": gauge,
        "unidentifiable": [
            [terms[k]["pauli"], list(terms[k]["qubits"])] for k in np.flatnonzero(~identifiable)
        ],
        "stability": regression.stability,
    }
    yield row("layer_fit", summary, good, p_value=p_value, qubits=fit.qubits)
