"""The noise model: all that passes from learning to simulation."""

import os
from collections.abc import Iterable, Sequence
from copy import deepcopy
from functools import reduce
from operator import index
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from qiskit.transpiler import Target

from qiskit_weyl._summary import Summarized, Summary, plain
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import AnyChannel
from qiskit_weyl.noise.convert.backends import noise_of
from qiskit_weyl.noise.convert.experiments import parts_from_experiments
from qiskit_weyl.noise.convert.lindblad import (
    LayerGates,
    layer_from_map,
    map_after,
    parts_from_learner,
)
from qiskit_weyl.noise.coverage import list_gates
from qiskit_weyl.noise.format.serialization import load_parts, save_parts
from qiskit_weyl.noise.format.summary import summarize_noise
from qiskit_weyl.noise.merging import overlay_parts
from qiskit_weyl.noise.parts import GateKey, Layer, NoiseParts, describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from qiskit.circuit import CircuitInstruction
    from qiskit.providers import BackendV2
    from qiskit.quantum_info import PauliLindbladMap
    from qiskit_aer.noise import NoiseModel

    from qiskit_weyl.noise.plot import Positions


class WeylNoiseModel(Summarized):
    """The noise of a device. A model cannot be changed, and ``WeylNoiseModel()`` is noiseless.

    A model holds channels after gates, resets and whole layers of gates, channels before
    measurements, readout and preparation error, and relaxation during delays. As in Aer, noise goes
    by a gate's label if it has one, else by its name, and by its qubits in order. Noise on given
    qubits overrides that on all qubits.
    """

    __slots__ = ("__weakref__", "_parts")

    def __init__(self) -> None:
        self._parts = NoiseParts()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WeylNoiseModel):
            return NotImplemented
        return self is other or self._parts == other._parts

    def __hash__(self) -> int:
        return hash(frozenset(self._parts.gates))

    def __reduce__(self) -> tuple[Any, ...]:
        return model_from_parts, (self._parts,)

    def __repr__(self) -> str:
        parts = self._parts
        names = plain(", ".join(sorted({name for name, _ in parts.gates})))
        measured = "all" if None in parts.readout else len(parts.readout)
        uncertain = sum(term is not None for fit in parts.covariances for term in fit.terms)
        contents = [
            parts.gates and f"{len(parts.gates)} channels on {names}",
            parts.layers and f"{len(parts.layers)} layers",
            parts.readout and f"readout error on {measured} qubits",
            parts.preparation and f"preparation error on {len(parts.preparation)} qubits",
            parts.relaxation and f"relaxation on {len(parts.relaxation)} qubits",
            parts.covariances and f"covariance of {uncertain} terms",
        ]
        return f"<WeylNoiseModel: {'; '.join(str(c) for c in contents if c) or 'noiseless'}>"

    def _summary(self) -> Summary:
        return summarize_noise(self._parts)

    @property
    def gates(self) -> tuple[GateKey, ...]:
        """The (name, qubits) of every gate that has noise. The qubits None stand for all."""
        in_layers = (gate for layer in self.layers for gate in layer.gates)
        return tuple(dict.fromkeys([*self._parts.gates, *in_layers]))

    @property
    def layers(self) -> tuple[Layer, ...]:
        """The layers that have noise as a whole, each with its gates, qubits and channel."""
        return self._parts.layers

    @property
    def provenance(self) -> dict[str, Any]:
        """Where the model came from, as plain JSON data."""
        return deepcopy(dict(self._parts.provenance))

    def channel(self, name: str, qubits: Sequence[int] | None = None) -> AnyChannel:
        """Return the noise that follows a gate.

        Args:
            name: The gate's label, or its name.
            qubits: Its physical qubits. The first is the rightmost letter of the channel's
                labels. None asks for the noise that the model has on all qubits.

        Returns:
            The gate's own channel, or else its marginal in the last layer that holds it, or else
            the channel on all qubits.
        """
        try:
            place = None if qubits is None else tuple(map(index, qubits))
        except TypeError as error:
            raise WeylError(f"qubits must be a sequence such as (0, 1), not {qubits}.") from error
        channel = self._parts.channel(name, place)
        if channel is None:
            raise WeylError(
                f"The model has no noise for {describe(name, place)}. "
                f"It has noise for {list_gates(self.gates) or 'no gate'}."
            )
        return channel

    def readout_error(self, qubit: int) -> NDArray[np.float64]:
        """Return the probabilities of a qubit's results, indexed as [true, reported]."""
        error = self._parts.readout_of(qubit)
        return np.eye(2) if error is None else error.matrix

    def merge(self, *others: "WeylNoiseModel | NoiseModel") -> "WeylNoiseModel":
        """Return a model with the noise of this one and the others.

        For each gate, layer and readout, the last model that describes it wins. So
        ``calibrated.merge(learned)`` fills the gaps of a learned model from calibration data.
        If an earlier model holds the gate in a layer, the rest of that layer stays: its other
        gates, its idle qubits and its crosstalk.
        """
        parts = (as_weyl_model(other)._parts for other in others)
        return model_from_parts(reduce(overlay_parts, parts, self._parts))

    @classmethod
    def from_aer(cls, noise_model: "NoiseModel") -> "WeylNoiseModel":
        """Convert an Aer noise model. Later changes to that model have no effect on this one."""
        from qiskit_weyl.noise.convert.aer import parts_from_aer

        return model_from_parts(parts_from_aer(noise_model))

    @classmethod
    def from_backend(cls, backend: "BackendV2") -> "WeylNoiseModel":
        """Build a model from calibration data, as Aer's ``NoiseModel.from_backend`` does.

        Each gate gets relaxation for its duration, and the depolarizing that makes up its reported
        error. Readout has separate errors for 0 and 1 where the backend's properties give them.
        A simulator that holds a noise model gives that model instead, and an Aer simulator that
        holds none gives the noiseless one. So does a fake backend whose model was changed.
        """
        if not isinstance(getattr(backend, "target", None), Target):
            raise WeylError(f"Expected a backend with a target, not {type(backend).__name__}.")
        found = noise_of(backend)
        return model_from_parts(found) if isinstance(found, NoiseParts) else as_weyl_model(found)

    @classmethod
    def from_experiments(cls, *data: Any) -> "WeylNoiseModel":
        """Wait for benchmarking experiments, and merge what they learned.

        Args:
            *data: ``ExperimentData``, or lists of it, also from composite experiments. Where two
                describe the same gate, the later one wins.
        """
        return model_from_parts(parts_from_experiments(data))

    @classmethod
    def from_pauli_lindblad_map(
        cls,
        noise: "PauliLindbladMap",
        gates: LayerGates,
        qubits: Sequence[int] | None = None,
        *,
        noise_before: bool = False,
    ) -> "WeylNoiseModel":
        """Build the model of one layer. Negative rates are fitted away, with a warning.

        Args:
            noise: The layer's noise.
            gates: The layer on physical qubits: a circuit, or a list like ``[("cz", (0, 1))]``.
            qubits: The physical qubit of each qubit of ``noise``. By default 0, 1, 2, ...
            noise_before: Whether ``noise`` acts before the gates, which must then be Clifford.
        """
        layer = layer_from_map(noise, gates, qubits, before=noise_before)
        return model_from_parts(NoiseParts(layers=(layer,)))

    @classmethod
    def from_noise_learner(
        cls, results: Any, instructions: Sequence[Any] | None = None
    ) -> "WeylNoiseModel":
        """Convert the layers that IBM's runtime has learned.

        Args:
            results: The result of a ``NoiseLearner`` job, whose noise is taken to act before each
                layer, or of a ``NoiseLearnerV3`` job, whose noise acts after each box unless the
                box's ``InjectNoise`` annotation says otherwise.
            instructions: For ``NoiseLearnerV3``, the boxes that were passed to its ``run``.
        """
        return model_from_parts(parts_from_learner(results, instructions))

    def to_pauli_lindblad_map(
        self, gates: LayerGates, *, num_qubits: int | None = None
    ) -> "PauliLindbladMap":
        """Return the noise after a layer, twirled into Pauli errors.

        If some rates are negative, all are replaced by the non-negative ones that fit them best
        and have the same sum, with a warning.

        Args:
            gates: The layer on physical qubits: a circuit, or a list like ``[("cz", (0, 1))]``.
            num_qubits: The width of the map, whose qubit i is the physical qubit i.
        """
        return map_after(self._parts, gates, num_qubits)

    def to_layer_noise_model(
        self, boxes: "Iterable[CircuitInstruction]"
    ) -> "list[tuple[CircuitInstruction, PauliLindbladMap]]":
        """Return the value for ``options.resilience.layer_noise_model`` of the runtime's estimator.

        Each map holds the Pauli twirl of the noise of its box's gates, and of the one-qubit gates
        that carry the twirl. A warning names the gates for which the model has no noise.

        Args:
            boxes: What the estimator's ``find_unique_layers`` returned.

        Returns:
            Each box with its map, whose qubits are those of the box in ascending order.
        """
        from qiskit_weyl.noise.convert.boxes import layer_noise_model

        return layer_noise_model(self._parts, boxes)

    def to_aer(self) -> "NoiseModel":
        """Return an Aer noise model, in which each channel is physical and keeps its infidelity.

        A warning names the channels that this moves by far more than their error bars, and the
        crosstalk and preparation error that Aer cannot express.
        """
        from qiskit_weyl.noise.convert.aer import parts_to_aer

        return parts_to_aer(self._parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. If that fails, a file already at ``path`` stays as it was."""
        save_parts(self._parts, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "WeylNoiseModel":
        """Read a file that :meth:`save` wrote, in this release or an earlier one."""
        return model_from_parts(load_parts(path))

    def plot(
        self,
        coupling_map: Iterable[Sequence[int]] | None = None,
        *,
        positions: "Positions | None" = None,
    ) -> "Figure":
        """Draw the worst gate error of each pair and qubit, readout error and crosstalk.

        Args:
            coupling_map: The pairs to draw, besides those that the model names.
            positions: The (x, y) of each qubit. By default the graph is laid out flat.
        """
        from qiskit_weyl.noise.plot import plot_noise

        return plot_noise(self._parts, coupling_map, positions)


def model_from_parts(parts: NoiseParts) -> WeylNoiseModel:
    """Return the model that holds ``parts``."""
    model = WeylNoiseModel()
    model._parts = parts
    return model


def parts_of(model: WeylNoiseModel) -> NoiseParts:
    """Return what ``model`` holds."""
    return model._parts


_NOISELESS = WeylNoiseModel()


def as_weyl_model(noise_model: "WeylNoiseModel | NoiseModel | None") -> WeylNoiseModel:
    """Return None, a :class:`WeylNoiseModel` or an Aer noise model as a :class:`WeylNoiseModel`."""
    if noise_model is None:
        return _NOISELESS
    if isinstance(noise_model, WeylNoiseModel):
        return noise_model
    return WeylNoiseModel.from_aer(noise_model)
