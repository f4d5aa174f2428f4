"""The experiment that a plan runs for each layer, unless the user's circuits are twirled."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData, Options

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.design.sequences import MAX_SIZE
from qiskit_weyl.learning.experiment import WeylRBExperiment
from qiskit_weyl.learning.options import Locality, crosstalk_edges
from qiskit_weyl.learning.untwirled.circuits import GateSetWriter
from qiskit_weyl.learning.untwirled.design import METADATA_KEY
from qiskit_weyl.learning.untwirled.sequences import draw, list_kinds

_TWIRLED_OPTIONS = {"elements": None, "reference": True, "insertion": "local"}


class UntwirledExperiment(WeylRBExperiment):
    """Runs the sequences that show a layer's coherent errors and relaxation, and its Pauli errors.

    Stored experiment data name this class and its module.

    Args:
        operation: The gates to test. Those on the same qubits take turns.
        physical_qubits: Where each of the operation's qubits runs.
        backend: The device.
        lengths: The lengths of the twirled sequences. The periodic ones are no longer.
        locality: Anything but ``"gates"`` learns the operation as a layer, with its idle qubits and
            the crosstalk on these edges.
        clifford_gates: The one-qubit gates to build the Cliffords from, if they suffice.
    """

    def __init__(
        self,
        operation: QuantumCircuit,
        physical_qubits: Sequence[int],
        backend: BackendV2 | None = None,
        *,
        lengths: Sequence[int] | None = None,
        locality: Locality = "gates",
        clifford_gates: Collection[str] = (),
    ) -> None:
        super().__init__(operation, physical_qubits, backend, lengths=lengths, locality=locality)
        self.set_experiment_options(clifford_gates=sorted(clifford_gates))

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Return the default options.

        Experiment Options:
            clifford_gates: As for the class.
        """
        options = super()._default_experiment_options()
        options.update_options(clifford_gates=[])
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Change ``lengths``, ``num_samples``, ``seed``, ``locality`` or ``max_circuits``."""
        for name, default in _TWIRLED_OPTIONS.items():
            if fields.get(name, default) != default:
                raise _only_twirled(f"The option {name}")
        super().set_experiment_options(**fields)

    def run_adaptive(self, *args: Any, **kwargs: Any) -> ExperimentData:
        """Refuse, since the lengths of these sequences are fixed beforehand."""
        raise _only_twirled("run_adaptive")

    def _writer(self, *, on_device: bool = True) -> GateSetWriter:
        qubits = self.physical_qubits if on_device else range(self.num_qubits)
        backend = self.backend if on_device else None
        names = self.experiment_options.clifford_gates
        templates = on_device and self._templates
        return GateSetWriter(self._layer, qubits, backend, names, self._edges(), templates)

    def _edges(self) -> list[Any] | None:
        if (locality := self.experiment_options.locality) == "gates":
            return None
        edges = crosstalk_edges(locality, self._blocks, self.physical_qubits, self.backend)
        if any(len(edge) > 2 for edge in edges):
            raise _only_twirled("Crosstalk on more than two qubits")
        return edges

    def _sequences(self) -> list[Any]:
        options, width = self.experiment_options, max(len(block.sites) for block in self._blocks)
        samples = options.num_samples or 1
        each = sum(kind.length + 2 for kind in list_kinds(options.lengths, width, 1))
        if (size := self.num_qubits * each * samples) > MAX_SIZE:
            raise WeylError(
                f"The experiment would hold {size:.2g} Cliffords, and the limit is "
                f"{MAX_SIZE:.0e}. Choose shorter lengths or fewer num_samples."
            )
        return list_kinds(options.lengths, width, samples)

    def _draw(self, writer: Any, specs: list[Any], rng: Any = None) -> Sequence[Any]:
        rng = rng or np.random.default_rng(self.experiment_options.seed)
        sequences = list(draw(writer.design, specs, rng, self._templates))
        # Shuffled, so that a drift does not pass for a decay, and a lost job takes no whole length.
        return [sequences[k] for k in rng.permutation(len(sequences))]

    def _metadata(self) -> dict[str, Any]:
        own = {METADATA_KEY: self._writer().design.to_dict()}
        return {**BaseExperiment._metadata(self), **own, "weyl_circuits": len(self._sequences())}


def _only_twirled(what: str) -> WeylError:
    return WeylError(f"{what} belongs to the twirled experiment. Make the plan with twirled=True.")
