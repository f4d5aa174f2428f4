"""The analysis of untwirled experiments, together or one at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit_experiments.framework import AnalysisResultData, ExperimentData

from qiskit_weyl.algebra.paulis import pauli_labels
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.results import closing_rows, row
from qiskit_weyl.learning.untwirled.counts import read_clusters
from qiskit_weyl.learning.untwirled.design import METADATA_KEY, GateSetDesign
from qiskit_weyl.learning.untwirled.figure import plot_fit
from qiskit_weyl.learning.untwirled.fit import GateSetFit
from qiskit_weyl.learning.untwirled.model import LearnedGateSet
from qiskit_weyl.simulation.runtime.progress_bar import activity


def fit_gate_set(data: Sequence[ExperimentData], split: str) -> tuple[GateSetFit, LearnedGateSet]:
    """Fit the counts of some untwirled experiments jointly, and warn of what is amiss."""
    clusters, shots = [], []
    with activity("Fitting the model"):
        for item in data:
            design, results = GateSetDesign.from_dict(item.metadata[METADATA_KEY]), item.data()
            clusters += read_clusters(design, results, item.metadata["physical_qubits"])
            shots += [sum(result["counts"].values()) for result in results if result.get("counts")]
        if not clusters:
            raise WeylError("The experiment has no counts to analyse: all its jobs failed.")
        fit = GateSetFit(clusters, split)
        provenance = {"source": "learn_noise", "circuits": len(shots), "shots": sum(shots)}
        learned = LearnedGateSet(fit, split, provenance)
    learned.warn()
    return fit, learned


def analyze_alone(data: ExperimentData, split: str, *, plot: bool) -> tuple[list[Any], list[Any]]:
    """Return the results and the figures of one experiment of a plan."""
    fit, learned = fit_gate_set([data], split)
    counted = sum(len(length.counts) for length in fit.clusters[0].blocks[0].lengths)
    results = [*_rows(learned), *closing_rows(data, counted, learned.parts())]
    return results, [plot_fit(fit, learned)] if plot else []


def _rows(learned: LearnedGateSet) -> Iterator[AnalysisResultData]:
    for key, channel in learned.channels.items():
        good, where = key not in learned.bad, {"gate": key[0], "qubits": key[1]}
        labels = pauli_labels(channel.num_qubits)
        for label, known in list(zip(labels, np.array(channel.learnable).tolist(), strict=True))[
            1:
        ]:
            yield row(
                "fidelity", channel.fidelity(label), good, pauli=label, learnable=known, **where
            )
        errors = channel.error_probabilities()
        infidelity = 1 - errors.pop(labels[0])
        yield row("process_infidelity", infidelity, good, chisq=learned.misfits[key], **where)
        for label, probability in errors.items():
            yield row("error_probability", probability, good, pauli=label, **where)
