"""Running an experiment in rounds, with lengths chosen from the data."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.analysis import read_findings
from qiskit_weyl.learning.design.sequences import default_samples, schedule
from qiskit_weyl.learning.fitting.findings import Findings
from qiskit_weyl.learning.fitting.observations import subsets
from qiskit_weyl.learning.statistics.doubling import next_length

if TYPE_CHECKING:
    from qiskit_weyl.learning.experiment import WeylRBExperiment


def run_doubling(
    experiment: "WeylRBExperiment", precision: float, shots: int, max_shots: int, max_length: int
) -> ExperimentData:
    """Run and analyse an experiment as :meth:`WeylRBExperiment.run_adaptive` describes."""
    design, options = experiment._design(), experiment.experiment_options
    rng = np.random.default_rng(options.seed)
    samples = options.num_samples or default_samples(design)
    plan, longest, circuits = schedule(design, [0, 1, 2], samples), 2, 0
    if len(plan) * shots > max_shots:
        raise WeylError(
            f"The first round takes {len(plan) * shots} shots, and max_shots is {max_shots}. "
            "Raise it, or lower shots or num_samples."
        )
    data = experiment._initialize_experiment_data()
    while True:
        # Each round needs sequences and shot noise of its own.
        experiment.set_experiment_options(seed=rng)
        batch = experiment._write(plan, experiment.physical_qubits, experiment.backend, rng)
        data.add_jobs(experiment._run_jobs(batch, **{**experiment.run_options, "shots": shots}))
        circuits += len(plan)
        found = read_findings(data.block_for_results(), split="even", form="lindblad")
        reached = _relative_error(found)
        if reached <= precision:
            break
        longer = _longer(found)
        if longer is not None and longer <= max_length:
            longest, lengths = longer, [longer]
        else:
            # Length 0 fixes the amplitude, and the last two lengths hold most of the information.
            samples, lengths = min(2 * samples, 256), sorted({0, max(longest // 2, 2), longest})
        plan = schedule(design, lengths, samples)
        plan = [entry for entry in plan if design.settings[entry[1]].kind != "element"]
        if (circuits + len(plan)) * shots > max_shots:
            warnings.warn(
                f"The relative precision is {reached:.2g}, not {precision:.2g}: the next round "
                f"would pass max_shots={max_shots}.",
                WeylWarning,
                stacklevel=3,
            )
            break
    data.metadata["weyl_circuits"] = circuits
    return experiment.analysis.run(data).block_for_results()


def _relative_error(found: Findings) -> float:
    """Return the worst relative error of a gate's process infidelity. Dead gates do not count."""
    named = [g for b, g in zip(found.seen.design.blocks, found.gates, strict=True) if b.name]
    errors = [
        gate.infidelity_std / max(1 - gate.fidelities.values.mean(), 1e-12)
        for gate in named or found.gates
        if gate.good.any()
    ]
    return max(errors, default=0.0)


def _longer(found: Findings) -> int | None:
    """Return the next length, if any gate still has signal to spend."""
    lengths = np.repeat([0, max(decays.lengths.max() for decays in found.decays)], 2)
    wishes = []
    for block, gate in zip(found.seen.design.blocks, found.gates, strict=True):
        if not block.is_clifford:
            # Each sequence's signal lasts as the fidelities do, though their mean is long gone.
            wishes.append(next_length(lengths, gate.fidelities.values[1:] ** lengths[:, None]))
            continue
        for decays in found.decays:
            columns = [decays.columns[sites] for sites in subsets(block.sites)]
            wishes.append(next_length(decays.lengths, decays.signals[:, columns]))
    return max(filter(None, wishes), default=None)
