"""A Clifford layer's noise as one sparse Pauli channel, crosstalk included."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.learning.design.cliffords import all_strings
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.equations import (
    crosstalk_sets,
    decay_matrix,
    touched_blocks,
    whole_less_parts,
)
from qiskit_weyl.learning.fitting.gate_noise import GateFit
from qiskit_weyl.learning.fitting.pauli_decays import SettingDecays
from qiskit_weyl.learning.statistics.estimates import Estimates, concatenate
from qiskit_weyl.learning.statistics.hypergraph import design_matrix, linearize, local_errors
from qiskit_weyl.learning.statistics.regression import LinearFit, fit_linear
from qiskit_weyl.noise.channels import SparsePauliChannel

# Independent errors cannot give a fidelity of zero. This stands for a dead gate's.
_LEAST_FIDELITY = 1e-3


@dataclass(frozen=True)
class LayerFit:
    """The weights of a layer's local errors.

    Attributes:
        errors: A row of letters for each error.
        touched: 1 where an error (column) acts on a block (row), else 0.
        form: ``"lindblad"`` if the weights are rates, or ``"mixture"`` for probabilities.
        regression: The fit of the weights.
    """

    errors: NDArray
    touched: NDArray
    form: str
    regression: LinearFit

    def to_channel(self, provenance: dict[str, Any]) -> SparsePauliChannel:
        """Return the channel for the noise model."""
        weights = self.regression.solution
        # Far-apart errors are independent, and their sample covariance is only noise.
        covariance = np.zeros((len(self.errors),) * 2)
        for near in map(np.flatnonzero, self.touched):
            covariance[np.ix_(near, near)] = weights[near].covariance
        generators = tuple(
            tuple((site, error[site]) for site in np.flatnonzero(error).tolist())
            for error in self.errors
        )
        return SparsePauliChannel(
            self.errors.shape[1],
            generators,
            weights.values,
            self.form,
            covariance=covariance,
            provenance=provenance,
        )


def fit_layer(
    design: Design, gates: Sequence[GateFit], decays: Sequence[SettingDecays], form: str
) -> LayerFit:
    """Fit the errors on every block and hyperedge.

    There are two kinds of equation. Each gate's marginal fidelities are met exactly. The decay of
    a Pauli across blocks, less the decays of its parts, depends on the crosstalk alone; the
    difference also cancels most of the shot noise that the decays share.
    """
    errors = local_errors(design.edges, design.num_qubits)
    rows, data = [], []
    for block, gate in zip(design.blocks, gates, strict=True):
        strings = np.zeros((len(block.transfer), design.num_qubits), dtype=int)
        strings[:, block.sites] = all_strings(len(block.sites))
        least = _LEAST_FIDELITY if form == "lindblad" else -np.inf
        rows.append(design_matrix(strings[1:], errors))
        data.append(linearize(gate.fidelities[1:].at_least(least), form))
    sets = crosstalk_sets(design)
    for setting in decays if sets else []:
        resolved = {sites for sites, k in setting.columns.items() if setting.fit.resolved[k]}
        usable = {sites: parts for sites, parts in sets.items() if resolved >= {sites, *parts}}
        difference = whole_less_parts(usable, list(setting.columns))
        linear = setting.rates if form == "lindblad" else _mean_infidelity(design, gates, setting)
        rows.append(difference @ decay_matrix(setting.noisy, errors))
        data.append(linear.mapped(difference))
    regression = fit_linear(np.concatenate(rows), concatenate(data, sparse=True))
    return LayerFit(errors, touched_blocks(design, errors), form, regression)


def _mean_infidelity(design: Design, gates: Sequence[GateFit], decays: SettingDecays) -> Estimates:
    """Return 1 − (f₁ + f₂) / 2 for each decay, which is linear in the weights of a mixture.

    A decay gives the geometric mean μ = √(f₁ f₂). The arithmetic one is √(μ² + δ²), and the gates'
    own fidelities give the small δ = (f₁ − f₂) / 2 well enough.
    """
    difference = np.zeros(len(decays.columns))
    for block, gate in zip(design.blocks, gates, strict=True):
        paulis = decays.noisy[..., block.sites] @ 4 ** np.arange(len(block.sites))
        difference += [0.5, -0.5] @ gate.fidelities.values[paulis]
    decay = (-decays.rates).exp()
    return (-decay).with_values(1 - np.hypot(decay.values, difference))
