"""Entries of a gate's transfer matrix off the diagonal, and coherent errors from them.

An insertion that turns the output Pauli back into the input makes the entry a decay rate μ. Where
μ is small only the first step has signal, so the entry is the signal at length 1 over that at
length 0, and the insertion becomes part of the final change of basis.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import SIGNS, letters_of
from qiskit_weyl.learning.design.design import Setting
from qiskit_weyl.learning.fitting.calibration import TwirlNoise
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.rotations import rotated_channel
from qiskit_weyl.learning.statistics.estimates import Estimates
from qiskit_weyl.learning.statistics.regression import fit_linear


@dataclass(frozen=True)
class Element:
    """The entry tr(P_output N(U P_input U†)) / 2^n. It is not ``good`` if data were missing."""

    output: int
    input: int
    value: float
    std: float
    good: bool


def fit_elements(seen: Observations, twirl_noise: TwirlNoise) -> list[Element]:
    """Return the elements that the design asks for."""
    width = seen.design.num_qubits
    plain = Setting("element", (), (0,) * width, ())
    twirl_rates = twirl_noise.on(tuple(range(width)), plain).values
    elements = []
    for output, input in seen.design.elements:
        if not output:
            # Every channel keeps the trace.
            elements.append(Element(output, input, float(not input), 0.0, True))
            continue
        top, top_variance = _balanced_mean(seen, 1, output, input)
        bottom, bottom_variance = _balanced_mean(seen, 0, output, output)
        if np.isnan(top) or not bottom > 4 * np.sqrt(bottom_variance):
            elements.append(Element(output, input, 0.0, 1.0, False))
            continue
        scale = np.exp(twirl_rates[output]) / bottom
        std = scale * np.sqrt(top_variance + (top / bottom) ** 2 * bottom_variance)
        elements.append(Element(output, input, float(top * scale), float(std), True))
    return elements


def _balanced_mean(seen: Observations, length: int, output: int, input: int) -> tuple[float, float]:
    """Return the signal and its variance, from the settings that have every pattern of flips."""
    width = seen.design.num_qubits
    before, after = np.array(letters_of(input, width)), np.array(letters_of(output, width))
    parity = seen.parity(tuple(np.flatnonzero(after).tolist()))
    even, odd = seen.frames
    signal = parity * (SIGNS[even, before] * SIGNS[odd, after]).prod(axis=1)
    variance = (np.maximum(1 - parity**2, 0) + 0.5 / seen.shots) / np.maximum(seen.shots - 1, 0.5)
    weights = np.zeros(len(seen))
    for position, setting in seen.design.of_kind("element"):
        fits = (
            (before == setting.basis) | (before == 0),
            (after == setting.first_basis) | (after == 0),
        )
        rows = np.flatnonzero((seen.settings == position) & (seen.lengths == length))
        if np.all(fits) and len(rows):
            flips = np.hstack(
                [SIGNS[even[rows], setting.basis], SIGNS[odd[rows], setting.first_basis]]
            )
            _, cell, counts = np.unique(flips, axis=0, return_inverse=True, return_counts=True)
            if len(counts) == 2 ** (width * (length + 1)):
                weights[rows] = len(rows) / counts[cell] / len(counts)
    if not weights.any():
        return np.nan, np.nan
    weights /= weights.sum()
    return weights @ signal, weights**2 @ variance


def fit_angles(elements: list[Element], gate: NDArray, fidelities: NDArray) -> Estimates:
    """Return the angle about each Pauli that explains a Clifford's elements; NaN if none tells."""
    elements = [element for element in elements if element.good and element.std]
    at = [e.output for e in elements], [e.input for e in elements]
    values, influence = np.array([e.value for e in elements]), np.diag([e.std for e in elements])
    angles = np.zeros(len(gate))
    # Angles that no element shows to first order stay at zero.
    shown = (
        np.abs((rotated_channel(np.ones(len(gate)), angles)[1] @ gate)[:, *at]).sum(axis=1) > 0.1
    )
    errors = np.zeros((len(elements), len(gate)))
    for _ in range(8 if shown.any() else 0):
        noise, slopes = rotated_channel(fidelities, angles)
        fit = fit_linear((slopes[shown] @ gate)[:, *at].T, values - (noise @ gate)[at], influence)
        angles[shown] += np.clip(fit.values, -0.3, 0.3)
        errors[:, shown] = fit.influence
    return Estimates(np.where(shown, angles, np.nan), errors)
