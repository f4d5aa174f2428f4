"""The outcome probabilities of sequences on one or two qubits, and their derivatives."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Linearized(NamedTuple):
    """Some matrices, and their derivatives by some of the fit's numbers.

    Attributes:
        values: The matrices, along the first axis.
        slopes: Their derivatives, along a further first axis.
        columns: The place of each of those numbers among the fit's.
    """

    values: NDArray
    slopes: NDArray
    columns: NDArray[np.intp]


class NoisyQubit(NamedTuple):
    """A qubit's state as a column, its 24 Cliffords, and the effects of its results as rows."""

    state: Linearized
    cliffords: Linearized
    effects: Linearized


class Prediction(NamedTuple):
    """The outcomes of some sequences of one length. Each array's first axis is the sequence.

    Attributes:
        probabilities: Those of each outcome.
        slopes: Their derivatives, along a last axis.
        states: The state just after each gate and its noise.
        duals: The effects of all outcomes but the last, taken back to those places.
    """

    probabilities: NDArray
    slopes: NDArray
    states: NDArray
    duals: NDArray


def on_sites(matrices: Sequence[NDArray]) -> NDArray:
    """Return the tensor product of a stack of matrices for each site, with site 0 last."""

    def kron(low: NDArray, high: NDArray) -> NDArray:
        product = high[..., :, None, :, None] * low[..., None, :, None, :]
        return product.reshape(*product.shape[:-4], -1, high.shape[-1] * low.shape[-1])

    return reduce(kron, matrices)


def columns_of(gates: Linearized, qubits: Sequence[NoisyQubit]) -> NDArray[np.intp]:
    """Return the number that each derivative of :func:`predict` is by. They can repeat."""
    return np.concatenate([gates.columns, *(part.columns for qubit in qubits for part in qubit)])


def predict(
    gates: Linearized, qubits: Sequence[NoisyQubit], chosen: NDArray, cliffords: NDArray
) -> Prediction:
    """Predict sequences of one length, by a pass forward and a pass back.

    Args:
        gates: The block's noisy gates.
        qubits: Its qubits.
        chosen: The gate that each sequence repeats.
        cliffords: The Cliffords, by sequence, step and site.
    """
    count, steps, width = cliffords.shape
    own = [qubit.cliffords.values[cliffords[..., site]] for site, qubit in enumerate(qubits)]
    local, gate = on_sites(own), gates.values[chosen]
    whole = local.copy()
    whole[:, 1:-1] = local[:, 1:-1] @ gate[:, None]
    # The last outcome follows from the others.
    effects = on_sites([qubit.effects.values[0] for qubit in qubits])[:-1]
    states = np.empty((count, steps + 1, 4**width, 1))
    duals = np.empty((count, steps + 1, len(effects), 4**width))
    states[:, 0], duals[:, -1] = on_sites([qubit.state.values[0] for qubit in qubits]), effects
    for step in range(steps):
        np.matmul(whole[:, step], states[:, step], out=states[:, step + 1])
        np.matmul(duals[:, -1 - step], whole[:, -1 - step], out=duals[:, -2 - step])

    after_gate = duals[:, 2:-1] @ local[:, 1:-1]
    by_entry = (
        after_gate.reshape(count, steps - 2, effects.size).swapaxes(1, 2) @ states[:, 1:-2, :, 0]
    )
    slopes = [_chain(by_entry.reshape(count, 1, len(effects), -1), chosen[:, None], gates)]
    inputs = states[:, :-1, :, 0].copy()
    inputs[:, 1:-1] = inputs[:, 1:-1] @ gate.swapaxes(1, 2)
    for site, qubit in enumerate(qubits):
        starts = _site_slopes([each.state for each in qubits], site)
        ends = _site_slopes([each.effects for each in qubits], site)[:, :-1]
        by_entry = _by_clifford_entry(duals[:, 1:], inputs, own, site)
        slopes += [
            duals[:, 0] @ starts[..., 0].T,
            _chain(by_entry, cliffords[..., site], qubit.cliffords),
            np.einsum("pmi,ni->nmp", ends, states[:, -1, :, 0]),
        ]
    probabilities = completed(states[:, -1, :, 0] @ effects.T, 1)
    return Prediction(probabilities, completed(np.dstack(slopes), 0), inputs[:, 1:-1], after_gate)


def _site_slopes(parts: Sequence[Linearized], site: int) -> NDArray:
    """Return the derivatives of a product of states or effects by the numbers of one site."""
    return on_sites([p.slopes[:, 0] if k == site else p.values[0] for k, p in enumerate(parts)])


def _by_clifford_entry(duals: NDArray, inputs: NDArray, own: list[NDArray], site: int) -> NDArray:
    """Return the derivatives by the entries of one site's Clifford, at each step."""
    lead = duals.shape[:3]
    if len(own) == 1:
        return (duals[..., None] * inputs[:, :, None, None]).reshape(*lead, 16)
    # With this site's letter first, the other site's Clifford acts from the right.
    duals, inputs = duals.reshape(*lead, 4, 4), inputs.reshape(*lead[:2], 4, 4)
    if site == 0:
        duals, inputs = duals.swapaxes(-1, -2), inputs.swapaxes(-1, -2)
    others = own[1 - site] @ inputs.swapaxes(-1, -2)
    return (duals.reshape(*lead[:2], -1, 4) @ others).reshape(*lead, 16)


def _chain(by_entry: NDArray, used: NDArray, matrices: Linearized) -> NDArray:
    """Take derivatives by the entries of the matrix ``used`` at each step to the fit's numbers."""
    count, steps, outcomes, entries = by_entry.shape
    is_used = (used[:, None] == np.arange(len(matrices.values))[:, None]).astype(float)
    totals = (is_used @ by_entry.reshape(count, steps, -1)).reshape(count, -1, outcomes, entries)
    slopes = matrices.slopes.reshape(len(matrices.slopes), matrices.values.size)
    return totals.swapaxes(1, 2).reshape(count, outcomes, -1) @ slopes.T


def completed(outcomes: NDArray, total: float, axis: int = 1) -> NDArray:
    """Append the last outcome, with which all add up to ``total``."""
    return np.concatenate([outcomes, total - outcomes.sum(axis, keepdims=True)], axis)
