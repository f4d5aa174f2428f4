"""The rows of an experiment's table of results."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit_experiments.framework import AnalysisResultData

from qiskit_weyl.algebra.paulis import LETTERS, pauli_label, pauli_labels
from qiskit_weyl.learning.design.blocks import Block
from qiskit_weyl.learning.design.cliffords import support
from qiskit_weyl.learning.fitting.crosstalk import LayerFit
from qiskit_weyl.learning.fitting.findings import Findings
from qiskit_weyl.learning.fitting.mixtures import identify_mixture
from qiskit_weyl.learning.fitting.observations import subsets
from qiskit_weyl.learning.fitting.paths import block_paulis
from qiskit_weyl.learning.statistics.decays import SIGNIFICANCE, p_value
from qiskit_weyl.learning.statistics.doubling import spectral_gap
from qiskit_weyl.learning.statistics.estimates import GateFit
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.values import with_std

Rows = Iterator[AnalysisResultData]


def result_rows(found: Findings, *, details: bool) -> Rows:
    """Yield the results. Without ``details``: fidelities, and crosstalk that stands out."""
    for block, gate, channel in zip(
        found.seen.design.blocks, found.gates, found.channels, strict=True
    ):
        where = {"gate": block.name, "qubits": found.physical(block.sites)}
        yield from _fidelity_rows(gate, channel, where)
        yield from _angle_rows(gate, where)
        if details:
            yield from _detail_rows(gate, channel, where)
            yield from _decay_rows(found, block, where)
            yield from _mixture_rows(gate, where)
    for element in found.elements:
        width = len(found.qubits)
        yield row(
            "transfer_element",
            with_std(element.value, element.std),
            element.good,
            output=pauli_label(element.output, width),
            input=pauli_label(element.input, width),
            learnable=support(element.output) == support(element.input),
            qubits=found.qubits,
        )
    if found.layer:
        yield from _layer_rows(found, found.layer, details)


def row(name: str, value: Any, good: Any, **columns: Any) -> AnalysisResultData:
    """Return one result."""
    return AnalysisResultData(name, value, quality="good" if good else "bad", extra=columns)


def _fidelity_rows(gate: GateFit, channel: Channel, where: dict[str, Any]) -> Rows:
    for index, label in list(enumerate(pauli_labels(channel.num_qubits)))[1:]:
        learnable = bool(gate.learnable[index])
        value = channel.fidelity(label)
        yield row("fidelity", value, gate.good[index], pauli=label, learnable=learnable, **where)
    yield row(
        "process_infidelity",
        with_std(channel.infidelity, gate.infidelity_std),
        gate.good[1:].all(),
        chisq=gate.chisq / max(gate.dof, 1),
        p_value=float(p_value(gate.chisq, gate.dof)),
        **where,
    )


def _angle_rows(gate: GateFit, where: dict[str, Any]) -> Rows:
    if gate.angles is not None:
        labels, stds = pauli_labels(len(where["qubits"])), gate.angles.std
        for index in np.flatnonzero(~np.isnan(gate.angles.values[1:])) + 1:
            value = with_std(gate.angles.values[index], stds[index])
            yield row("over_rotation", value, gate.good[1:].all(), pauli=labels[index], **where)


def _detail_rows(gate: GateFit, channel: Channel, where: dict[str, Any]) -> Rows:
    good = gate.good[1:].all()
    if gate.damping is not None:
        for qubit, *damping in zip(
            where["qubits"], gate.damping.values, gate.damping.std, strict=True
        ):
            yield row("damping", with_std(*damping), good, **{**where, "qubits": (qubit,)})
    for label, value in channel.error_probabilities().items():
        yield row("error_probability", value, good, pauli=label, **where)
    fidelities = gate.fidelities[1:]
    std = fidelities.std[np.abs(fidelities.values).argmax()]
    yield row("spectral_gap", with_std(spectral_gap(fidelities.values), std), good, **where)


def _decay_rows(found: Findings, block: Block, where: dict[str, Any]) -> Rows:
    for decays in found.decays:
        fit, width = decays.fit, len(block.sites)
        basis = "".join(LETTERS[decays.setting.basis[site]] for site in reversed(block.sites))
        paulis = block_paulis(block, decays.setting)
        for pauli, sites in zip(paulis, subsets(block.sites), strict=True):
            column = decays.columns[sites]
            yield row(
                "decay",
                with_std(fit.rate[column], fit.std[column]),
                fit.good[column],
                pauli=pauli_label(pauli, width),
                basis=basis,
                p_value=float(fit.p_value[column]),
                **where,
            )


def _mixture_rows(gate: GateFit, where: dict[str, Any]) -> Rows:
    mixture = identify_mixture(gate)
    good, weights = mixture.fits and gate.good[1:].all(), mixture.weights
    present = []
    for (kind, sites), value, std in zip(
        mixture.components, weights.values, weights.std, strict=True
    ):
        qubits = tuple(where["qubits"][site] for site in sites)
        place = {**where, "qubits": qubits}
        yield row("mixture_weight", with_std(value, std), good, component=kind, **place)
        present += [f"{kind} on {', '.join(map(str, qubits))}"] * bool(value > 4 * std)
    verdict = "; ".join(present) or "no component resolved"
    verdict = verdict if mixture.fits else "none of the mixtures fits"
    yield row("mixture", verdict, good, p_value=mixture.p_value, **where)


def _layer_rows(found: Findings, layer: LayerFit, details: bool) -> Rows:
    fit, design = layer.fit, found.seen.design
    # The equations share shots, which makes their χ² wider than that of independent ones.
    chance = float(p_value(fit.chisq / 1.5, fit.dof))
    stds, identifiable = fit.std, fit.identifiable
    terms = []
    for error in layer.errors:
        sites = np.flatnonzero(error)
        label = "".join(LETTERS[letter] for letter in error[sites][::-1])
        terms.append({"pauli": label, "qubits": found.physical(sites)})
    notable = details | (np.abs(fit.values) > 3 * stds) | ~identifiable
    for k in np.flatnonzero(layer.crossing & notable):
        value, known = with_std(fit.values[k], stds[k]), bool(identifiable[k])
        yield row("crosstalk", value, known and chance > SIGNIFICANCE, learnable=known, **terms[k])
    edges = [*(block.sites for block in design.blocks), *design.hyperedges]
    summary = {
        "form": found.form,
        "parameters": len(fit.values),
        "additive_parameters": sum(4 ** len(edge) for edge in edges),
        "rank": fit.rank - layer.gauge,
        "gauge": layer.gauge,
        "unidentifiable": [
            [terms[k]["pauli"], list(terms[k]["qubits"])] for k in np.flatnonzero(~identifiable)
        ],
        "stability": fit.stability,
    }
    yield row("layer_fit", summary, chance > SIGNIFICANCE, p_value=chance, qubits=found.qubits)
