"""From the fit of a gate set to a noise model, and to what the user should be told."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.learning.design.cliffords import support
from qiskit_weyl.learning.fitting.preparation import warn_of_preparation
from qiskit_weyl.learning.statistics.estimates import RESOLVED
from qiskit_weyl.learning.untwirled.counts import BlockCounts, Cluster
from qiskit_weyl.learning.untwirled.crosstalk import with_marginal
from qiskit_weyl.learning.untwirled.fit import GateSetFit
from qiskit_weyl.learning.untwirled.gate_set import NoisyGateSet
from qiskit_weyl.learning.untwirled.layers import fitted_layer
from qiskit_weyl.learning.untwirled.likelihood import NormalEquations
from qiskit_weyl.learning.untwirled.outcomes import Linearized
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.coverage import list_gates
from qiskit_weyl.noise.local_noise import name_without_layer
from qiskit_weyl.noise.parts import NoiseParts, PlacedGate, Readout, readout_matrix

# With a process fidelity below this, a gate's signal is gone within a few steps.
_DEAD = 0.5


class LearnedGateSet:
    """The results of a fit.

    Attributes:
        channels: The noise of each gate under test. That of the other gates, which only serve in
            Cliffords, is left out, and their uncertainty stays in the covariance.
        misfits: The χ² for each degree of freedom of the block that tested each gate.
        bad: The gates that are dead, or whose sequences the model does not describe.
    """

    def __init__(self, fit: GateSetFit, split: str, provenance: dict[str, Any]) -> None:
        self._fit, self._provenance = fit, provenance
        self._noisy = NoisyGateSet(fit.gate_set, fit.values)
        self.channels: dict[PlacedGate, Channel] = {}
        self.misfits: dict[PlacedGate, float] = {}
        self.bad: set[PlacedGate] = set()
        for cluster, equations in zip(fit.clusters, fit.equations, strict=True):
            for block, own in zip(cluster.blocks, equations, strict=False):
                for key in block.tested:
                    self._add_gate(key, block, cluster, own, split)

    def _add_gate(
        self,
        key: PlacedGate,
        block: BlockCounts,
        cluster: Cluster,
        equations: NormalEquations,
        split: str,
    ) -> None:
        """Note a gate's channel and its quality. For a gate of a layer, that is its marginal."""
        noise, angles = self._noisy.channels[key], 0.0
        for edge in cluster.edges:
            for end, qubit in enumerate(edge.key[1]):
                if qubit in block.qubits:
                    values, columns = self._noisy.numbers(edge.key)
                    noise = with_marginal(noise, block.qubits.index(qubit), end, values, columns)
                    angles += values[0] ** 2
        learnable = _learnable([gate.transfer for gate in block.gates if gate.name == key[0]])
        channel = self._channel(noise, learnable=learnable, split=None if all(learnable) else split)
        # The terms that the crosstalk's prediction leaves out reach Σθ² L/2 in a parity. Where that
        # exceeds the shot noise, a large χ² is no sign of a fault.
        shot_noise = block.lengths[0].counts[0].sum() ** -0.5
        lengths = [length for length in equations.freedom if angles * length / 2 < shot_noise]
        freedom = sum(equations.freedom[length] for length in lengths) or 1
        misfit = sum(equations.chi_squared[length] for length in lengths) / freedom
        gate = name_without_layer(key[0]) if cluster.layer else key[0], key[1]
        if not cluster.layer or gate in cluster.layer:
            self.channels[gate], self.misfits[gate] = channel, misfit
        # Above 2, what the model leaves unexplained is more than the shot noise itself.
        if misfit > 2 + RESOLVED * np.sqrt(2 / freedom) or channel.infidelity > _DEAD:
            self.bad.add(gate)

    def parts(self) -> NoiseParts:
        """Return the contents of the noise model."""
        fit, gate_set = self._fit, self._fit.gate_set
        readout: dict[int | None, Readout] = {
            qubit: Readout(readout_matrix(*fit.values[columns].clip(0, 1)), self._stds(columns))
            for qubit, columns in gate_set.readout.items()
        }
        noise, layers = self._noisy.channels, (each for each in fit.clusters if each.layer)
        return NoiseParts(
            gates=dict(self.channels.items()),
            layers=tuple(fitted_layer(c, noise, self._channel, self._provenance) for c in layers),
            readout=readout,
            preparation={
                q: fit.values[gate_set.preparation[q]].clip(0, 1)[0] for q in fit.prepared
            },
            covariances=(fit.covariance(),),
            provenance=self._provenance,
        )

    def warn(self) -> None:
        """Tell of gates that are only roughly known, and of clear preparation error."""
        if self.bad:
            warnings.warn(
                f"The sequences of {list_gates(sorted(self.bad), limit=20)} had no signal, or "
                "more noise than rotations, Pauli errors and relaxation explain, such as drift, "
                "leakage or crosstalk. The model holds only a rough estimate for them, with wider "
                "error bars. Check it with validate_model.",
                WeylWarning,
                stacklevel=4,
            )
        places = ((q, self._fit.gate_set.preparation[q]) for q in sorted(self._fit.prepared))
        errors = ((q, self._fit.values[at][0], self._stds(at)[0]) for q, at in places)
        warn_of_preparation({qubit: p for qubit, p, std in errors if p > RESOLVED * std})

    def _covariance(self, columns: NDArray[np.intp]) -> NDArray:
        units = np.zeros((len(self._fit.values), len(columns)))
        units[columns, np.arange(len(columns))] = 1
        return self._fit.factors.solve(units)[columns]

    def _stds(self, columns: NDArray[np.intp]) -> NDArray:
        return np.sqrt(self._covariance(columns).diagonal())

    def _channel(self, noise: Linearized, **fields: Any) -> Channel:
        covariance, slopes = self._covariance(noise.columns), noise.slopes[:, 0]
        variances = (slopes * np.tensordot(covariance, slopes, 1)).sum(axis=0)
        diagonal = slopes.diagonal(axis1=1, axis2=2)
        return Channel(
            noise.values[0],
            covariance=diagonal.T @ covariance @ diagonal,
            element_stds=np.sqrt(variances.clip(0)) * (1 - np.eye(len(variances))),
            provenance=self._provenance,
            **fields,
        )


def _learnable(transfers: list[NDArray]) -> NDArray[np.bool_]:
    """Return the fidelities that are free of the gauge: the gate can keep their Pauli's support."""
    supports = np.array([support(pauli) for pauli in range(len(transfers[0]))])
    return ((np.abs(transfers) > 1e-9) & (supports[:, None] == supports)).any(axis=(0, 2))
