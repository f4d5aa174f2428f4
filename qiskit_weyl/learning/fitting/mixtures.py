"""Which textbook channels a gate's noise is made of.

A component of weight w leaves the state alone with probability 1 − w. Otherwise it depolarizes or
dephases (in Z) one qubit, or both at once: the Paulis that it destroys have the fidelity 1 − w.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import letters_of
from qiskit_weyl.learning.fitting.rotations import rotation
from qiskit_weyl.learning.statistics.decays import p_value
from qiskit_weyl.learning.statistics.estimates import Estimates, GateFit
from qiskit_weyl.learning.statistics.regression import LinearFit, fit_linear

REJECTION = 1e-3


@dataclass(frozen=True)
class Mixture:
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


def identify_mixture(gate: GateFit) -> Mixture:
    """Fit the components, as a composition and as a convex sum, and keep the better of the two."""
    size = len(gate.learnable)
    components, destroyed = _components(size.bit_length() // 2)
    values = np.maximum(gate.fidelities.values, 1e-6)
    logs = Estimates(-np.log(values), -gate.fidelities.influence / values)
    coherent = None
    if gate.angles is not None and not np.isnan(gate.angles.values).all():
        logs, coherent = _without_rotation(logs, gate.angles)
    survival = np.exp(-logs.values)
    linear = Estimates(1 - survival, logs.influence * survival)
    composed, summed = (_whitened_fit(destroyed, data) for data in (logs, linear))
    best = min(composed, summed, key=lambda fit: fit.chisq)
    weights = Estimates(best.values, best.influence)
    if best is composed:
        # A dead gate can give any number here.
        kept = np.exp(-np.maximum(best.values, -1))
        weights = Estimates(1 - kept, best.influence * kept)
    # The covariance is itself an estimate, which widens the distribution of χ².
    chance = float(p_value(best.chisq / 1.3, best.dof))
    fits = chance > REJECTION and bool((weights.values > -4 * weights.std).all())
    if coherent is not None:
        components.append(("over-rotation", components[-1][1]))
        weights = Estimates(
            np.append(weights.values, coherent.values),
            np.hstack([weights.influence, coherent.influence]),
        )
    return Mixture(components, weights, chance, fits)


def _components(width: int) -> tuple[list[tuple[str, tuple[int, ...]]], NDArray]:
    letters = np.array([letters_of(pauli, width) for pauli in range(4**width)])
    places = [("local", (site,)) for site in range(width)] + [("global", (0, 1))] * (width == 2)
    columns = {
        (f"{reach} {kind}", sites): np.isin(letters[:, sites], hit).any(axis=1)
        for reach, sites in places
        for kind, hit in (("depolarizing", (1, 2, 3)), ("dephasing", (1, 3)))
    }
    return list(columns), np.column_stack(list(columns.values())).astype(float)


def _without_rotation(logs: Estimates, angles: Estimates) -> tuple[Estimates, Estimates]:
    """Take the clear rotations' share out of −log f, and return their process infidelity too."""
    clear = np.abs(np.nan_to_num(angles.values)) > 4 * angles.std
    matrix, slopes = rotation(np.where(clear, angles.values, 0))
    diagonal = np.maximum(matrix.diagonal(), 1e-6)
    shares = angles.influence @ np.einsum("aii,a->ai", slopes, clear)
    influence = logs.influence + shares / diagonal
    # An angle within its error bar could still hide this much.
    hidden = np.linalg.norm(np.where(clear, 0, angles.std**2)) / 2
    coherent = np.append(-shares.mean(axis=1), hidden)[:, None]
    return (
        Estimates(logs.values + np.log(diagonal), np.vstack([influence, np.zeros(len(diagonal))])),
        Estimates(np.array([1 - diagonal.mean()]), coherent),
    )


def _whitened_fit(design: NDArray, data: Estimates) -> LinearFit:
    """Fit along the covariance's own axes: a product can be far better known than its factors."""
    variances, axes = np.linalg.eigh(data.influence.T @ data.influence)
    axes = axes[:, variances > 1e-12 * variances.max()].T
    turned = data.mapped(axes)
    return fit_linear(axes @ design, turned.values, turned.influence)
