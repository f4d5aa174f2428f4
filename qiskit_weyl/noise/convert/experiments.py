"""Collecting the models that analyses leave in their experiment data."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.noise.format.serialization import parts_from_dict
from qiskit_weyl.noise.merging import overlay_parts
from qiskit_weyl.noise.parts import NoiseParts, merge_parts

ARTIFACT_NAME = "weyl_noise_model"


def parts_from_experiments(data: Iterable[Any]) -> NoiseParts:
    """Wait for experiments and merge their models. Report those that have none."""
    models: list[NoiseParts] = []
    failures: list[str] = []
    for experiment in _flattened(data):
        _collect(experiment.block_for_results(), models, failures)
    if not models:
        reasons = " ".join(failures) or "Pass the data that WeylRBExperiment.run returns."
        raise WeylError(f"No noise model was learned. {reasons}")
    if failures:
        message = f"Some experiments add nothing to the model. {' '.join(failures)}"
        warnings.warn(message, WeylWarning, stacklevel=3)
    return reduce(_joined, models)


def _joined(earlier: NoiseParts, later: NoiseParts) -> NoiseParts:
    # Two layers that share a gate have each measured it beside their own neighbours.
    return merge_parts([earlier, later]) if later.layers else overlay_parts(earlier, later)


def _flattened(data: Iterable[Any]) -> Iterator[Any]:
    for item in data:
        if hasattr(item, "artifacts"):
            yield item
        elif isinstance(item, Iterable) and not isinstance(item, str | bytes):
            yield from _flattened(item)
        else:
            raise WeylError(
                f"Expected the ExperimentData that an experiment's run returns, "
                f"not {type(item).__name__}."
            )


def _collect(experiment: Any, models: list[NoiseParts], failures: list[str]) -> None:
    """Add the models of an experiment and its children, or the reasons why there are none."""
    found = [artifact for artifact in experiment.artifacts() if artifact.name == ARTIFACT_NAME]
    models += [parts_from_dict(artifact.data) for artifact in found]
    children = experiment.child_data()
    for child in children:
        _collect(child.block_for_results(), models, failures)
    errors = _last_lines(experiment.errors())
    name = experiment.experiment_type or "An experiment"
    if errors and not found:
        failures.append(f"{name} failed: {errors}")
    elif not found and not children:
        failures.append(f"{name} holds no model: WeylRBAnalysis has not run on it, or failed.")
    elif found and "component_metadata" in experiment.metadata:
        # A composite that flattens its results keeps no trace of a component that failed.
        learned = Counter(tuple(q.index for q in each.device_components) for each in found)
        failures += [
            f"The component on the qubits {list(qubits)} gave no model: its jobs or its analysis "
            "failed."
            for qubits in (Counter(_component_qubits(experiment.metadata)) - learned).elements()
        ]


def _component_qubits(metadata: dict[str, Any]) -> Iterator[tuple[int, ...]]:
    """Yield the qubits of each experiment in a composite that learns noise."""
    if "weyl_circuits" in metadata:
        yield tuple(metadata["physical_qubits"])
    for component in metadata.get("component_metadata", ()):
        yield from _component_qubits(component)


def _last_lines(errors: str) -> str:
    """Drop the frames of tracebacks, which are indented, and keep the messages."""
    lines = [line for line in errors.splitlines() if line and not line.startswith(" ")]
    return " ".join(line for line in lines if not line.startswith("Traceback"))
