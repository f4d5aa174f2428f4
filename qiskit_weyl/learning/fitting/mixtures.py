"""Which textbook channels a gate's noise is made of.

A component of weight w leaves the state alone with probability 1 − w. Otherwise it depolarizes or
dephases (in Z) one qubit, or both at once: the Paulis that it destroys have the fidelity 1 − w.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import all_strings
from qiskit_weyl.learning.fitting.gate_noise import GateFit, rotation
from qiskit_weyl.learning.statistics.estimates import Estimates, concatenate
from qiskit_weyl.learning.statistics.regression import fit_generalized

#: The mixtures are rejected below this p-value. There is one test for each gate and not for each
#: decay, so that 50 gates keep to the 5% of false alarms that ``SIGNIFICANCE`` allows.
REJECTION = 1e-3


@dataclass(frozen=True)
class MixtureFit:
    """The best description of a gate's noise by the textbook channels.

    Attributes:
        components: The kind of each, and the positions of its qubits in the gate.
        weights: Their weights. That of the over-rotation is its process infidelity.
        p_value: The probability of so bad a fit if the noise is such a mixture.
        fits: Whether the p-value is acceptable and no weight is clearly negative.
    """

    components: list[tuple[str, tuple[int, ...]]]
    weights: Estimates
    p_value: float
    fits: bool


def identify_mixture(gate: GateFit) -> MixtureFit:
    """Fit the components, as a composition and as a convex sum, and keep the better of the two.

    With D[P, k] = 1 if component k destroys P, a composition has log f = D log(1 − w), and a convex
    sum has 1 − f = D w.
    """
    components, destroyed = _components(len(gate.learnable).bit_length() // 2)
    fidelities, coherent = gate.fidelities.at_least(1e-6), None
    if gate.angles is not None and not np.isnan(gate.angles.values).all():
        diagonal, coherent = _resolved_rotation(gate.angles)
        fidelities /= diagonal
    composed = fit_generalized(destroyed, fidelities.log())
    summed = fit_generalized(destroyed, -fidelities + 1)
    best, weights = summed, summed.solution
    if composed.chisq <= summed.chisq:
        # A dead gate can give any number here, and the exponential must not overflow.
        logs = composed.solution.with_values(np.minimum(composed.solution.values, 1))
        best, weights = composed, -logs.exp() + 1
    p_value = best.hotelling_p_value()
    fits = p_value > REJECTION and not (weights.resolved & (weights.values < 0)).any()
    if coherent is not None:
        components.append(("over-rotation", components[-1][1]))
        weights = concatenate([weights, coherent])
    return MixtureFit(components, weights, p_value, fits)


def _components(width: int) -> tuple[list[tuple[str, tuple[int, ...]]], NDArray]:
    """Return the kind and qubits of each component, and the matrix D."""
    places = [("local", (site,)) for site in range(width)] + [("global", (0, 1))] * (width == 2)
    columns = {
        (f"{reach} {kind}", sites): np.isin(all_strings(width)[:, sites], hit).any(axis=1)
        for reach, sites in places
        for kind, hit in (("depolarizing", (1, 2, 3)), ("dephasing", (1, 3)))
    }
    return list(columns), np.column_stack(list(columns.values())).astype(float)


def _resolved_rotation(angles: Estimates) -> tuple[Estimates, Estimates]:
    """Return the fidelities of the rotation by the resolved angles, and its process infidelity.

    An angle θ has the process infidelity θ² / 4. One that is not resolved may be a few times its
    error σ, so the error bar includes σ² / 2: two such bars then cover θ = 2σ.
    """
    matrix, slopes = rotation(np.where(angles.resolved, angles.values, 0))
    diagonal = angles.mapped(np.einsum("aii,a->ia", slopes, angles.resolved))
    diagonal = diagonal.with_values(np.maximum(matrix.diagonal(), 1e-6))
    hidden = np.linalg.norm(angles.std[~angles.resolved] ** 2) / 2
    return diagonal, Estimates.independent(np.ones(1), hidden) - diagonal.mean()
