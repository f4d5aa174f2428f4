"""All the fits to an experiment's counts, and the noise model that follows from them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.design import Design, subsets
from qiskit_weyl.learning.design.equations import crosstalk_sets
from qiskit_weyl.learning.fitting.clifford_fit import fit_clifford
from qiskit_weyl.learning.fitting.crosstalk import LayerFit, fit_layer
from qiskit_weyl.learning.fitting.elements import combine_with_decays, fit_elements
from qiskit_weyl.learning.fitting.gate_noise import GateFit
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.pauli_decays import fit_settings
from qiskit_weyl.learning.fitting.reference import TwirlNoise, fit_readout
from qiskit_weyl.learning.fitting.sequence_fit import fit_damping, fit_sequences
from qiskit_weyl.learning.statistics.estimates import RESOLVED
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.parts import Layer, NoiseParts


class ExperimentFit:
    """Runs every fit that a design allows.

    Args:
        design: The experiment's design.
        results: Each circuit's counts and metadata.
        qubits: The physical qubits.
        split: As for :class:`WeylRBAnalysis`.
        form: As for :class:`WeylRBAnalysis`.

    Attributes:
        data: The circuits' parities.
        decays: The decays of each setting.
        gates: The noise of each block.
        elements: The transfer elements that were asked for.
        layer: The noise of a layer of several Clifford blocks as a whole, or None.
    """

    def __init__(
        self,
        design: Design,
        results: list[dict[str, Any]],
        qubits: tuple[int, ...],
        *,
        split: str,
        form: str,
    ) -> None:
        self.design, self.qubits, self._split = design, qubits, split
        blocks = design.blocks
        decaying = [*(s for block in blocks for s in subsets(block.sites)), *crosstalk_sets(design)]
        for_elements = subsets(range(len(qubits))) if design.elements else []
        self.data = Observations(design, results, decaying + for_elements)
        self._twirl_noise = TwirlNoise(self.data)
        self.decays = fit_settings(self.data, decaying, self._twirl_noise)
        self.gates = [self._fit_block(block) for block in blocks]
        self.elements = fit_elements(self.data, self._twirl_noise) if design.elements else []
        self.layer: LayerFit | None = None
        clifford = all(block.is_clifford for block in blocks)
        if clifford and len(blocks) > 1:
            self.layer = fit_layer(design, self.gates, self.decays, form)
        elif clifford and self.elements:
            self.gates[0], self.elements = combine_with_decays(
                blocks[0], self.gates[0], self.elements
            )

    def _fit_block(self, block: GateBlock) -> GateFit:
        data, twirl_noise = self.data, self._twirl_noise
        if not block.is_clifford:
            return fit_sequences(data, block, twirl_noise)
        gate = fit_clifford(data, block, self.decays, twirl_noise, self._split)
        # A one-qubit gate's damping cannot be told from that of its twirls. With crosstalk, the
        # model holds one Pauli channel for the layer, which has no room for damping.
        if len(block.sites) == 1 or self.design.hyperedges or not gate.all_good:
            return gate
        return replace(gate, damping=fit_damping(data, block, twirl_noise, gate.fidelities.values))

    def physical(self, sites: Iterable[int]) -> tuple[int, ...]:
        """Return the device's qubits for some of the layer's."""
        return tuple(self.qubits[site] for site in sites)

    @cached_property
    def channels(self) -> list[Channel]:
        """The noise on each block."""
        # Damping may be resolved in the layer as a whole, although it is on no single qubit.
        # Without damping, the sum of n z-scores has the standard deviation √n.
        damping = [g.damping.values / g.damping.std for g in self.gates if g.damping is not None]
        scores = np.concatenate([[], *damping])
        relaxing = scores.sum() > RESOLVED * np.sqrt(len(scores))
        return [gate.to_channel(self._split, relaxing, self._provenance) for gate in self.gates]

    @property
    def _provenance(self) -> dict[str, Any]:
        shots = int(self.data.shots.sum())
        return {"source": "WeylRBExperiment", "circuits": len(self.data), "shots": shots}

    def parts(self) -> NoiseParts:
        """Return the contents of the noise model."""
        gates: dict[Any, Channel] = {
            (block.name, self.physical(block.sites)): channel
            for block, channel in zip(self.design.blocks, self.channels, strict=True)
            if block.name
        }
        layers: tuple[Layer, ...] = ()
        # A channel for the layer is needed only for crosstalk, for idle qubits, or for a mixture,
        # which is not the product of the gates' own channels.
        beyond = self.design.hyperedges or len(gates) < len(self.gates)
        if self.layer and gates and (beyond or self.layer.form == "mixture"):
            channel = self.layer.to_channel({**self._provenance, "split": self._split})
            layers = (Layer(tuple(gates), self.qubits, channel),)
        readout = fit_readout(self.data, self._twirl_noise)
        return NoiseParts(
            gates=gates,
            layers=layers,
            readout={self.qubits[site]: error for site, error in readout.items()},
            provenance=self._provenance,
        )
