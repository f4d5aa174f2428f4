"""Entries of a gate's transfer matrix off the diagonal, and coherent errors from them.

An insertion that turns the output Pauli back into the input makes the entry a decay rate μ. Where
μ is small only the first step has signal, so the entry is the signal at length 1 over that at
length 0, and the insertion becomes part of the final change of basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.cliffords import SIGNS, all_strings, paulis_in
from qiskit_weyl.learning.fitting.gate_noise import GateFit, rotated_channel
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.preparation import Preparation
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.statistics.estimates import RESOLVED, Estimates
from qiskit_weyl.learning.statistics.regression import fit_linear
from qiskit_weyl.learning.statistics.variances import shot_variance


@dataclass(frozen=True)
class TransferElement:
    """The entry tr(P_output N(U P_input U†)) / 2^n.

    It is not ``good`` if data were missing, or if it is clearly outside the range of ±1.
    """

    output: int
    input: int
    value: float
    std: float
    good: bool = True


def fit_elements(
    data: Observations, twirl_noise: TwirlNoise, preparation: Sequence[Preparation]
) -> list[TransferElement]:
    """Return the elements that the design asks for, given the preparation of each qubit."""
    acts, (rates, _, leeways) = all_strings(len(preparation)) != 0, np.array(preparation).T
    # The losses of polarisation are common to all elements, and known only within their ranges.
    losses = Estimates.independent(rates, leeways).mapped(acts.astype(float))
    twirl_rates = twirl_noise.on(range(data.design.num_qubits)).values
    elements = []
    for output, input in data.design.elements:
        if not output:
            # Every channel keeps the trace.
            elements.append(TransferElement(output, input, float(not input), 0.0))
            continue
        top = _balanced_mean(data, 1, output, input)
        bottom = _balanced_mean(data, 0, output, output)
        if top is None or bottom is None or bottom.values[0] <= RESOLVED * bottom.std[0]:
            elements.append(TransferElement(output, input, 0.0, 1.0, good=False))
            continue
        ratio = top / bottom * np.exp(twirl_rates[output])
        ratio /= (losses[[output]] - losses[[input]]).exp()
        value, std = ratio.values.item(), ratio.std.item()
        elements.append(TransferElement(output, input, value, std, abs(value) < 1 + RESOLVED * std))
    return elements


def _balanced_mean(data: Observations, length: int, output: int, input: int) -> Estimates | None:
    """Return the mean signal, from the settings that have every pattern of flips. None if none has.

    With equal weight on each pattern the other elements cancel exactly, which leaves shot noise.
    """
    width = data.design.num_qubits
    weights = np.zeros(len(data))
    for position, setting in data.design.of_kind("element"):
        rows = np.flatnonzero((data.settings == position) & (data.lengths == length))
        prepared, measured = [0, *paulis_in(setting.basis)], paulis_in(setting.first_basis)
        if input in prepared and output in measured and len(rows):
            even, odd = data.frames[:, rows]
            flips = np.hstack([SIGNS[even, setting.basis], SIGNS[odd, setting.first_basis]])
            _, pattern, counts = np.unique(flips, axis=0, return_inverse=True, return_counts=True)
            if len(counts) == 2 ** (width * (length + 1)):
                weights[rows] = len(rows) / counts[pattern] / len(counts)
    if not weights.any():
        return None
    weights /= weights.sum()
    signal = data.short_signal(range(width), input, output)
    # A circuit's own mean stands in for the true one, so the divisor is N − 1.
    variance = shot_variance(signal, np.maximum(data.shots - 1, 0.5), np.count_nonzero(weights))
    return Estimates.independent(np.array([weights @ signal]), np.sqrt(weights**2 @ variance))


def combine_with_decays(
    block: GateBlock, gate: GateFit, elements: list[TransferElement]
) -> tuple[GateFit, list[TransferElement]]:
    """Return a Clifford's fit with its over-rotation angles, and its elements with tighter errors.

    An element that is ±1 without noise is ± a fidelity, which the decays may give more precisely.
    """
    # Elements are indexed in the layer's order of qubits, and the gate may have the other one.
    order = all_strings(len(block.sites))[:, block.sites] @ 4 ** np.arange(len(block.sites))
    own = [replace(e, output=order[e.output], input=order[e.input]) for e in elements]
    values, stds, sharpened = gate.fidelities.values, gate.fidelities.std, []
    for element, at in zip(elements, own, strict=True):
        sign = round(block.transfer[at.output, at.input])
        if sign and stds[at.output] < element.std:
            element = replace(element, value=sign * values[at.output], std=stds[at.output])
        sharpened.append(element)
    return replace(gate, angles=_fit_angles(own, block.transfer, values)), sharpened


def _fit_angles(elements: list[TransferElement], gate: NDArray, fidelities: NDArray) -> Estimates:
    """Return the angle about each Pauli that explains a Clifford's elements; NaN if none tells.

    Elements that share circuits are weighted with orthogonal signs, so they count as independent.
    """
    elements = [element for element in elements if element.good and element.std]
    at = [e.output for e in elements], [e.input for e in elements]
    data = Estimates.independent(np.array([e.value for e in elements]), [e.std for e in elements])
    angles = Estimates(np.zeros(len(gate)))
    # Without noise, each element's derivative by an angle is 0 or ±1.
    slopes = rotated_channel(np.ones(len(gate)), angles.values)[1]
    shown = np.abs((slopes @ gate)[:, *at]).sum(axis=1) > 0.5
    # A Gauss-Newton step is at most 0.3, over which a sine is linear to 1.5%. Six such steps reach
    # a quarter turn, where the sine peaks, and two more converge.
    for _ in range(8 if shown.any() else 0):
        noise, slopes = rotated_channel(fidelities, angles.values)
        fit = fit_linear((slopes[shown] @ gate)[:, *at].T, data - (noise @ gate)[at])
        step = fit.solution.mapped(np.eye(len(gate))[:, shown])
        angles = step.with_values(angles.values + np.clip(step.values, -0.3, 0.3))
    return angles.with_values(np.where(shown, angles.values, np.nan))
