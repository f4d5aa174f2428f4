"""From the fit of a gate set to a noise model, and to what the user should be told."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.learning.design.cliffords import support
from qiskit_weyl.learning.statistics.estimates import RESOLVED
from qiskit_weyl.learning.untwirled.fit import GateSetFit, factorized
from qiskit_weyl.learning.untwirled.gate_set import NoisyGateSet
from qiskit_weyl.learning.untwirled.outcomes import Varied
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.covariance import PREPARATION, READOUT, JointCovariance, Term
from qiskit_weyl.noise.coverage import list_gates
from qiskit_weyl.noise.parts import NoiseParts, PlacedGate, Readout, readout_matrix

# With a process fidelity below this, a gate's signal is gone within a few steps.
_DEAD = 0.5


class LearnedGateSet:
    """The results of a fit.

    Attributes:
        channels: The noise of each gate under test. That of the other gates, which only serve in
            Cliffords, is left out, and their uncertainty stays in the covariance.
        misfits: The χ² for each degree of freedom of the worst block that tested each gate.
        bad: The gates that are dead, or whose sequences the model does not describe.
    """

    def __init__(self, fit: GateSetFit, split: str, provenance: dict[str, Any]) -> None:
        self._fit, self._provenance = fit, provenance
        self._factors = factorized(fit.information)
        noise = NoisyGateSet(fit.gate_set, fit.values).channels
        transfers: dict[PlacedGate, list[NDArray]] = {}
        self.misfits: dict[PlacedGate, float] = {}
        bad = set()
        for block, equations in zip(fit.blocks, fit.equations, strict=True):
            misfit = equations.chi_squared / equations.freedom
            for key in block.tested:
                transfers[key] = [gate.transfer for gate in block.gates if gate.name == key[0]]
                self.misfits[key] = max(self.misfits.get(key, 0), misfit)
                # What the model leaves unexplained is clearly more than the shot noise itself.
                if misfit > 2 + RESOLVED * np.sqrt(2 / equations.freedom):
                    bad.add(key)
        self.channels = {key: self._channel(noise[key], transfers[key], split) for key in transfers}
        bad.update(key for key, channel in self.channels.items() if channel.infidelity > _DEAD)
        self.bad = sorted(bad)

    def parts(self) -> NoiseParts:
        """Return the contents of the noise model."""
        fit, gate_set = self._fit, self._fit.gate_set
        readout: dict[int | None, Readout] = {
            qubit: Readout(readout_matrix(*fit.values[columns].clip(0, 1)), self._stds(columns))
            for qubit, columns in gate_set.readout.items()
        }
        terms = tuple(term if self._is_held(term) else None for term in gate_set.terms)
        return NoiseParts(
            gates=dict(self.channels.items()),
            readout=readout,
            preparation={
                q: fit.values[gate_set.preparation[q]].clip(0, 1)[0] for q in fit.prepared
            },
            covariances=(JointCovariance(terms, fit.information),),
            provenance=self._provenance,
        )

    def warn(self) -> None:
        """Tell of gates that are only roughly known, and of clear preparation error."""
        if self.bad:
            warnings.warn(
                f"The sequences of {list_gates(self.bad, limit=20)} had no signal, or more noise "
                "than rotations, Pauli errors and relaxation explain, such as drift, leakage or "
                "crosstalk. The model holds only a rough estimate for them, with wider error bars. "
                "Check it with validate_model.",
                WeylWarning,
                stacklevel=4,
            )
        places = ((q, self._fit.gate_set.preparation[q]) for q in sorted(self._fit.prepared))
        errors = ((q, self._fit.values[at][0], self._stds(at)[0]) for q, at in places)
        if clear := [f"{p:.1%} on qubit {q}" for q, p, std in errors if p > RESOLVED * std]:
            warnings.warn(
                f"The device has preparation error: {_shortened(clear)}. The model holds it apart "
                "from the readout error, and applies it at the start of every circuit. A longer "
                "rep_delay may lower it.",
                WeylWarning,
                stacklevel=4,
            )

    def _is_held(self, term: Term) -> bool:
        if term.kind != "flip":
            return term[:2] in self.channels
        return term.source == READOUT or (
            term.source == PREPARATION and term.qubits[0] in self._fit.prepared
        )

    def _covariance(self, columns: NDArray[np.intp]) -> NDArray:
        units = np.zeros((len(self._fit.values), len(columns)))
        units[columns, np.arange(len(columns))] = 1
        return self._factors.solve(units)[columns]

    def _stds(self, columns: NDArray[np.intp]) -> NDArray:
        return np.sqrt(self._covariance(columns).diagonal())

    def _channel(self, noise: Varied, transfers: list[NDArray], split: str) -> Channel:
        covariance, slopes = self._covariance(noise.columns), noise.slopes[:, 0]
        variances = (slopes * np.tensordot(covariance, slopes, 1)).sum(axis=0)
        diagonal = slopes.diagonal(axis1=1, axis2=2)
        # A fidelity is free of the gauge if the gate can take its Pauli to one on the same qubits.
        supports = np.array([support(pauli) for pauli in range(len(variances))])
        stays = (np.abs(transfers) > 1e-9) & (supports[:, None] == supports)
        learnable = stays.any(axis=(0, 2))
        return Channel(
            noise.values[0],
            covariance=diagonal.T @ covariance @ diagonal,
            element_stds=np.sqrt(variances.clip(0)) * (1 - np.eye(len(variances))),
            learnable=learnable,
            split=None if learnable.all() else split,
            provenance=self._provenance,
        )


def _shortened(items: Iterable[str], limit: int = 10) -> str:
    items = list(items)
    return ", ".join(items[:limit]) + (f" and {len(items) - limit} more" * (len(items) > limit))
