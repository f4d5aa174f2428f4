"""All that an experiment's counts say, and the noise model that follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiskit_weyl.learning.design.blocks import Block
from qiskit_weyl.learning.design.design import Design
from qiskit_weyl.learning.design.settings import layer_transfer
from qiskit_weyl.learning.fitting.calibration import TwirlNoise, fit_readout
from qiskit_weyl.learning.fitting.clifford_fit import fit_clifford
from qiskit_weyl.learning.fitting.crosstalk import (
    LayerFit,
    crossing_sets,
    fit_layer,
    touched_blocks,
)
from qiskit_weyl.learning.fitting.elements import Element, fit_angles, fit_elements
from qiskit_weyl.learning.fitting.observations import Observations, subsets
from qiskit_weyl.learning.fitting.paths import SettingDecays, fit_settings
from qiskit_weyl.learning.fitting.rotations import damping_terms, rotated_channel
from qiskit_weyl.learning.fitting.sequence_fit import fit_damping, fit_sequences
from qiskit_weyl.learning.statistics.estimates import Estimates, GateFit
from qiskit_weyl.noise.channels import Channel, SparsePauliChannel
from qiskit_weyl.noise.parts import Layer, NoiseParts

# An error off the diagonal enters the model once it is this many standard errors from zero.
# Entries that are only noise would slow every simulation down.
_CLEAR = 4


@dataclass(frozen=True)
class Findings:
    """The fits of one experiment. ``gates`` has an entry for each block."""

    seen: Observations
    qubits: tuple[int, ...]
    split: str
    form: str
    twirl_noise: TwirlNoise
    decays: list[SettingDecays]
    gates: list[GateFit]
    elements: list[Element]
    layer: LayerFit | None

    def physical(self, sites: Any) -> tuple[int, ...]:
        """Return the device's qubits for some of the layer's."""
        return tuple(self.qubits[site] for site in sites)

    @cached_property
    def channels(self) -> list[Channel]:
        """The noise on each block."""
        # Qubits that run together relax together: one test for all finds what each would miss.
        damping = [g.damping.values / g.damping.std for g in self.gates if g.damping is not None]
        scores = np.concatenate([[], *damping])
        relaxing = scores.sum() > _CLEAR * np.sqrt(len(scores))
        return [_channel(gate, self.split, relaxing, self._provenance) for gate in self.gates]

    @property
    def _provenance(self) -> dict[str, Any]:
        shots = int(self.seen.shots.sum())
        return {"source": "WeylRBExperiment", "circuits": len(self.seen), "shots": shots}

    def parts(self) -> NoiseParts:
        """Return the contents of the noise model."""
        gates: dict[Any, Channel] = {
            (block.name, self.physical(block.sites)): channel
            for block, channel in zip(self.seen.design.blocks, self.channels, strict=True)
            if block.name
        }
        layers: tuple[Layer, ...] = ()
        # The gates' own channels say it all, unless noise reaches past them or is not a product.
        beyond = self.seen.design.hyperedges or len(gates) < len(self.gates)
        if self.layer and gates and (beyond or self.form == "mixture"):
            layers = (Layer(tuple(gates), self.qubits, self._layer_channel(self.layer)),)
        readout = fit_readout(self.seen, self.twirl_noise)
        return NoiseParts(
            gates=gates,
            layers=layers,
            readout={self.qubits[site]: error for site, error in readout.items()},
            provenance=self._provenance,
        )

    def _layer_channel(self, layer: LayerFit) -> SparsePauliChannel:
        touched = touched_blocks(self.seen.design, layer.errors)
        # Far-apart errors are independent, and their sample covariance is only noise.
        near = touched.T @ touched > 0
        covariance = np.where(near, layer.fit.influence.T @ layer.fit.influence, 0)
        generators = tuple(
            tuple((site, error[site]) for site in np.flatnonzero(error).tolist())
            for error in layer.errors
        )
        return SparsePauliChannel(
            len(self.qubits),
            generators,
            layer.fit.values,
            self.form,
            covariance=csr_array(covariance),
            provenance={**self._provenance, "split": self.split},
        )


def analyse(
    design: Design, data: list[dict[str, Any]], qubits: tuple[int, ...], *, split: str, form: str
) -> Findings:
    """Run every fit that the design allows."""
    local = [sites for block in design.blocks for sites in subsets(block.sites)]
    wanted = [*local, *crossing_sets(design)]
    seen = Observations(
        design, data, wanted + (subsets(range(len(qubits))) if design.elements else [])
    )
    twirl_noise = TwirlNoise(seen)
    decays = fit_settings(seen, wanted, twirl_noise)
    gates = [_fit_block(seen, block, decays, twirl_noise, split) for block in design.blocks]
    elements = fit_elements(seen, twirl_noise) if design.elements else []
    layer = None
    if len(gates) > 1 and all(block.is_clifford for block in design.blocks):
        layer = fit_layer(design, gates, decays, len(seen), form)
    elif elements and len(gates) == 1 and design.blocks[0].is_clifford:
        gates[0], elements = _use_elements(design, design.blocks[0], gates[0], elements)
    return Findings(seen, qubits, split, form, twirl_noise, decays, gates, elements, layer)


def _fit_block(
    seen: Observations,
    block: Block,
    decays: list[SettingDecays],
    twirl_noise: TwirlNoise,
    split: str,
) -> GateFit:
    if not block.is_clifford:
        return fit_sequences(seen, block, twirl_noise)
    gate = fit_clifford(seen, block, decays, twirl_noise, split)
    # A one-qubit gate's damping cannot be told from its twirls', and a layer's channel is Pauli.
    if len(block.sites) == 1 or seen.design.hyperedges or not gate.good[1:].all():
        return gate
    return replace(gate, damping=fit_damping(seen, block, twirl_noise, gate.fidelities.values))


def _use_elements(
    design: Design, block: Block, gate: GateFit, elements: list[Element]
) -> tuple[GateFit, list[Element]]:
    """Give a Clifford its angles, and its elements of size 1 the precision of the decays."""
    order = np.arange(len(block.transfer))
    order = order.reshape(4, 4).T.ravel() if block.sites == (1, 0) else order
    transfer, fidelities = layer_transfer(design), gate.fidelities[order]
    angles = fit_angles(elements, transfer, fidelities.values)[order]
    # The elements have circuits of their own, so their errors are new sources.
    old, new = gate.fidelities.influence, angles.influence
    gate = replace(
        gate,
        fidelities=Estimates(gate.fidelities.values, np.vstack([old, np.zeros_like(new)])),
        angles=Estimates(angles.values, np.vstack([np.zeros_like(old), new])),
    )
    sharpened = []
    for element in elements:
        sign, std = round(transfer[element.output, element.input]), fidelities.std[element.output]
        if sign and std < element.std:
            element = replace(element, value=sign * fidelities.values[element.output], std=std)
        sharpened.append(element)
    return gate, sharpened


def _channel(gate: GateFit, split: str, relaxing: bool, provenance: dict[str, Any]) -> Channel:
    matrix = np.diag(gate.fidelities.values)
    element_stds = np.zeros_like(matrix)
    if gate.angles is not None:
        clear = np.abs(np.nan_to_num(gate.angles.values)) > _CLEAR * gate.angles.std
        angles = np.where(clear, gate.angles.values, 0)
        matrix, slopes = rotated_channel(gate.fidelities.values, angles)
        matrix[np.abs(matrix) < 1e-12] = 0
        element_stds = np.sqrt(np.tensordot(gate.angles.std**2, slopes**2, 1))
    if gate.damping is not None:
        terms, damping = damping_terms(len(gate.damping.values)), gate.damping
        kept = damping.values > (1 if relaxing else _CLEAR) * damping.std
        matrix += np.tensordot(damping.values * kept, terms, 1)
        element_stds = np.hypot(element_stds, np.tensordot(damping.std, terms, 1))
    return Channel(
        matrix,
        covariance=gate.fidelities.influence.T @ gate.fidelities.influence,
        element_stds=element_stds if element_stds.any() else None,
        learnable=gate.learnable,
        split=None if gate.learnable.all() else split,
        provenance={**provenance, "quality": "good" if gate.good[1:].all() else "bad"},
    )
