"""Running an experiment in rounds, with lengths chosen from the data."""

import warnings
from collections.abc import Callable

import numpy as np

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.sequences import SequenceSpec, list_sequences
from qiskit_weyl.learning.fitting.experiment_fit import ExperimentFit
from qiskit_weyl.learning.statistics.doubling import next_length

# The most sequences that one round adds for each setting and length. It bounds a round's size.
_MAX_SAMPLES = 256


def run_rounds(
    design: Design,
    run: Callable[[list[SequenceSpec]], ExperimentFit],
    *,
    samples: int,
    precision: float,
    shots: int,
    max_shots: int,
    max_length: int,
) -> None:
    """Choose the rounds of :meth:`WeylRBExperiment.run_adaptive`, whose arguments these are.

    ``run`` runs one round, and returns the fit to all the data so far.
    """
    specs, longest = list_sequences(design, [0, 1, 2], samples), 2
    if (spent := len(specs) * shots) > max_shots:
        raise WeylError(
            f"The first round takes {spent} shots, and max_shots is {max_shots}. "
            "Raise it, or lower shots or num_samples."
        )
    while (reached := _relative_error(fit := run(specs))) > precision:
        longer = _longer(fit)
        if longer is not None and longer <= max_length:
            longest, lengths = longer, [longer]
        else:
            # Length 0 fixes the amplitude, and the last two lengths hold most of the information.
            samples = min(2 * samples, _MAX_SAMPLES)
            lengths = sorted({0, max(longest // 2, 2), longest})
        specs = list_sequences(design, lengths, samples)
        specs = [spec for spec in specs if design.settings[spec.setting].kind != "element"]
        if (spent := spent + len(specs) * shots) > max_shots:
            warnings.warn(
                f"The relative precision is {reached:.2g}, not {precision:.2g}: the next round "
                f"would pass max_shots={max_shots}.",
                WeylWarning,
                stacklevel=3,
            )
            return


def _relative_error(fit: ExperimentFit) -> float:
    """Return the worst relative error of a gate's process infidelity. Dead gates do not count."""
    named = [gate for block, gate in zip(fit.design.blocks, fit.gates, strict=True) if block.name]
    errors = [
        gate.infidelity_std / max(1 - gate.fidelities.values.mean(), 1e-12)
        for gate in named or fit.gates
        if gate.good.any()
    ]
    return max(errors, default=0.0)


def _longer(fit: ExperimentFit) -> int | None:
    """Return the next length, or None once every gate's signal has fallen far enough."""
    lengths = np.repeat([0, max(decays.lengths.max() for decays in fit.decays)], 2)
    wishes = []
    for block, gate in zip(fit.design.blocks, fit.gates, strict=True):
        if not block.is_clifford:
            # The mean signal of such a gate vanishes in a few steps. But its fit uses each
            # sequence's own signal, which decays as the fidelities f^m.
            wishes.append(next_length(lengths, gate.fidelities.values[1:] ** lengths[:, None]))
            continue
        for decays in fit.decays:
            columns = list(decays.columns_of(block).values())
            wishes.append(next_length(decays.lengths, decays.signals[:, columns]))
    return max(filter(None, wishes), default=None)
