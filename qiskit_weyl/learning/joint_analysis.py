"""One model from the raw data of all of a plan's experiments."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.analysis import fit_experiment, joint_parts, warn_of_bad_gates
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit
from qiskit_weyl.learning.storage.components import component_results, leaves
from qiskit_weyl.learning.untwirled.analysis import fit_gate_set
from qiskit_weyl.learning.untwirled.design import METADATA_KEY
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.model import WeylNoiseModel, model_from_parts
from qiskit_weyl.noise.parts import GateKey, NoiseParts, merge_parts
from qiskit_weyl.simulation.runtime.progress_bar import activity


def model_from_data(data: Iterable[ExperimentData]) -> WeylNoiseModel:
    """Wait for the experiments' data, and fit them together."""
    fits: list[ExperimentFit] = []
    untwirled, shots = [], 0
    virtual: dict[GateKey, Channel] = {}
    for item in (own for each in data for own in _experiments(each)):
        if not item.block_for_results().data():
            warn_of_lost_layer(item.metadata["physical_qubits"], "all its jobs failed")
            continue
        split = item.metadata.get("weyl_split", "readout")
        if METADATA_KEY in item.metadata:
            untwirled.append(item)
        else:
            with activity(f"Fitting layer {len(fits) + 1}"):
                fits.append(fit_experiment(item, split=split, form="lindblad"))
            warn_of_bad_gates(fits[-1])
        shots += sum(sum(datum.get("counts", {}).values()) for datum in item.data())
        for name, qubits in item.metadata.get("weyl_virtual_gates", []):
            virtual[name, tuple(qubits)] = Channel(np.eye(4), provenance={"source": "virtual"})
    if not fits and not untwirled:
        raise WeylError("There are no counts to learn from: all jobs failed.")
    parts = [NoiseParts(gates=virtual)]
    if fits:
        with activity("Joining the layers' fits"):
            parts.append(joint_parts(fits))
    if untwirled:
        parts.append(fit_gate_set(untwirled, split)[1].parts())
    provenance = {"source": "learn_noise", "backend": item.backend_name, "shots": shots}
    return model_from_parts(replace(merge_parts(parts), provenance=provenance))


def _experiments(data: ExperimentData) -> Iterator[ExperimentData]:
    """Yield the data themselves, or those of each of our experiments in a composite."""
    for path, metadata in leaves(data.metadata):
        if not path:
            yield data
        elif "weyl_circuits" in metadata:
            own = ExperimentData(backend=data.backend, metadata=dict(metadata))
            own.add_data(component_results(data.block_for_results().data(), path))
            yield own


def warn_of_lost_layer(qubits: Sequence[int], reason: object) -> None:
    """Tell the user that the model lacks a layer's gates."""
    warnings.warn(
        f"The layer on the qubits {list(qubits)} gave no data, and its gates are missing from the "
        f"model: {reason}",
        WeylWarning,
        stacklevel=3,
    )
