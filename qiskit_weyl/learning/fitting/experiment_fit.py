"""All the fits to an experiment's counts, and the noise model that follows from them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from qiskit_weyl.learning.design.blocks import GateBlock
from qiskit_weyl.learning.design.design import Design, subsets
from qiskit_weyl.learning.design.equations import crosstalk_sets
from qiskit_weyl.learning.fitting.clifford_fit import CliffordFit
from qiskit_weyl.learning.fitting.crosstalk import LayerFit, fit_layer
from qiskit_weyl.learning.fitting.elements import combine_with_decays, fit_elements
from qiskit_weyl.learning.fitting.gate_noise import GateFit, kept_damping
from qiskit_weyl.learning.fitting.joint_errors import damping_covariance, readout_covariance
from qiskit_weyl.learning.fitting.observations import Observations
from qiskit_weyl.learning.fitting.pauli_decays import fit_settings
from qiskit_weyl.learning.fitting.preparation import Preparation, infer_preparation
from qiskit_weyl.learning.fitting.readout import ReadoutFit, fit_readout, pool_readout
from qiskit_weyl.learning.fitting.reference import TwirlNoise
from qiskit_weyl.learning.fitting.sequence_fit import fit_damping, fit_sequences
from qiskit_weyl.noise.channels import Channel
from qiskit_weyl.noise.parts import Layer, NoiseParts, merge_parts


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
        readout: The signal of each physical qubit at length 0.
        evidence: What each gate says about the preparation of its physical qubits.
        preparation: The preparation error of those that show one.
        gates: The noise of each block.
        channels: The same, as the model holds it.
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
        self.design, self.qubits, self._split, self._form = design, qubits, split, form
        blocks = design.blocks
        decaying = [*(s for block in blocks for s in subsets(block.sites)), *crosstalk_sets(design)]
        for_elements = subsets(range(len(qubits))) if design.elements else []
        self.data = Observations(design, results, decaying + for_elements)
        self._twirl_noise = TwirlNoise(self.data)
        self.decays = fit_settings(self.data, decaying, self._twirl_noise)
        self.readout = {qubits[s]: r for s, r in fit_readout(self.data, self._twirl_noise).items()}
        self._fits: list[CliffordFit | GateFit] = []
        self.evidence: list[tuple[int, Preparation]] = []
        for block in blocks:
            fit: CliffordFit | GateFit
            if block.is_clifford:
                fit = CliffordFit(self.data, block, self.decays, self._twirl_noise)
                shown = fit.preparation()
            else:
                fit, shown = fit_sequences(self.data, block, self._twirl_noise)
            self._fits.append(fit)
            self.evidence += [(qubits[block.sites[k]], range_) for k, range_ in shown.items()]
        self._assume(_infer_preparation([self], self.readout))

    def assuming(self, preparation: Mapping[int, Preparation]) -> "ExperimentFit":
        """Return the fit for another preparation error, given by physical qubit."""
        own = {qubit: preparation[qubit] for qubit in self.qubits if qubit in preparation}
        if own == self.preparation:
            return self
        other = copy(self)
        other._assume(own)
        return other

    def _assume(self, preparation: dict[int, Preparation]) -> None:
        """Run the fits that depend on the preparation."""
        design, self.preparation = self.design, preparation
        by_site = [preparation.get(qubit, Preparation()) for qubit in self.qubits]
        self.gates = [
            fit if isinstance(fit, GateFit) else self._clifford(fit, block, by_site)
            for block, fit in zip(design.blocks, self._fits, strict=True)
        ]
        self.elements = (
            fit_elements(self.data, self._twirl_noise, by_site) if design.elements else []
        )
        self.layer: LayerFit | None = None
        clifford = all(block.is_clifford for block in design.blocks)
        if clifford and len(design.blocks) > 1:
            self.layer = fit_layer(design, self.gates, self.decays, self._form)
        elif clifford and self.elements:
            self.gates[0], self.elements = combine_with_decays(
                design.blocks[0], self.gates[0], self.elements
            )
        self.channels = [
            gate.to_channel(self._split, damping, self._provenance)
            for gate, damping in zip(self.gates, kept_damping(self.gates), strict=True)
        ]

    def _clifford(self, fit: CliffordFit, block: GateBlock, by_site: list[Preparation]) -> GateFit:
        own = [by_site[site] for site in block.sites]
        gate = fit.gate(self._split, own)
        # A one-qubit gate's damping cannot be told from that of its twirls. With crosstalk, the
        # model holds one Pauli channel for the layer, which has no room for damping.
        if len(block.sites) == 1 or self.design.hyperedges or not gate.all_good:
            return gate
        damping = fit_damping(self.data, block, self._twirl_noise, gate.fidelities.values, own)
        return replace(gate, damping=damping)

    def physical(self, sites: Iterable[int]) -> tuple[int, ...]:
        """Return the device's qubits for some of the layer's."""
        return tuple(self.qubits[site] for site in sites)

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
        parts = NoiseParts(gates=gates, layers=layers, provenance=self._provenance)
        return _completed(parts, [self], self.readout, self.preparation)


def joint_fit(fits: Sequence[ExperimentFit]) -> tuple[list[ExperimentFit], NoiseParts]:
    """Return experiments on one device with a common preparation error, and their model.

    Gates, readout and preparation predict the device only if they all assume the same.
    """
    by_qubit = defaultdict(list)
    for fit in fits:
        for qubit, estimate in fit.readout.items():
            by_qubit[qubit].append(estimate)
    readout = {qubit: pool_readout(estimates) for qubit, estimates in by_qubit.items()}
    preparation = _infer_preparation(fits, readout)
    fits = [fit.assuming(preparation) for fit in fits]
    return fits, _completed(merge_parts([fit.parts() for fit in fits]), fits, readout, preparation)


def _infer_preparation(
    fits: Sequence[ExperimentFit], readout: Mapping[int, ReadoutFit]
) -> dict[int, Preparation]:
    ceilings = {qubit: estimate.ceiling for qubit, estimate in readout.items()}
    return infer_preparation((item for fit in fits for item in fit.evidence), ceilings)


def _completed(
    parts: NoiseParts,
    fits: Sequence[ExperimentFit],
    readout: Mapping[int, ReadoutFit],
    preparation: Mapping[int, Preparation],
) -> NoiseParts:
    """Return the gates of some fits with this preparation and readout, and their joint errors."""
    prepared = {qubit: preparation.get(qubit, Preparation()) for qubit in readout}
    flips = {qubit: fit.flip_covariance(prepared[qubit]) for qubit, fit in readout.items()}
    # As in the model, the last fit of a gate counts.
    gates = {
        (block.name, fit.physical(block.sites)): (gate.damping, kept)
        for fit in fits
        for block, gate, kept in zip(
            fit.design.blocks, fit.gates, kept_damping(fit.gates), strict=True
        )
        if block.name
    }
    damping = {key: (found, kept) for key, (found, kept) in gates.items() if found is not None}
    return replace(
        parts,
        readout={q: fit.readout(prepared[q]) for q, fit in readout.items()},
        preparation={qubit: error.probability for qubit, error in preparation.items()},
        covariances=(*readout_covariance(flips), *damping_covariance(damping)),
    )
