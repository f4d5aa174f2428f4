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
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from qiskit.circuit import CircuitInstruction
    from qiskit.providers import BackendV2
    from qiskit.quantum_info import PauliLindbladMap
    from qiskit_aer.noise import NoiseModel

    from qiskit_weyl._plotting.layout import Positions


class WeylNoiseModel(Summarized):
    """The noise of a device, which learning produces and simulation uses.

    Get a model from :func:`learn_noise`, from :meth:`load`, or from one of the ``from_`` methods.
    ``WeylNoiseModel()`` is the noiseless model. A model cannot be changed.

    A model can hold channels after gates, resets and whole layers of gates, channels before
    measurements, readout and preparation errors, and relaxation during delays. As in Aer, a gate's
    noise is looked up by its label if it has one, or else by its name, and by its qubits in order.
    Noise on specific qubits overrides noise on all qubits. See :doc:`/noise-models`.

    Examples:
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import WeylNoiseModel
        >>> noise = NoiseModel()
        >>> noise.add_quantum_error(depolarizing_error(0.016, 2), "cz", [0, 1])
        >>> model = WeylNoiseModel.from_aer(noise)
        >>> model.gates
        (('cz', (0, 1)),)
        >>> round(model.channel("cz", (0, 1)).infidelity, 6)
        0.015
        >>> model.save("model.json")
        >>> WeylNoiseModel.load("model.json") == model
        True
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
        """The (name, qubits) pair of every gate that has noise. None stands for all qubits."""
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
            qubits: The gate's physical qubits. The first is the rightmost letter of the channel's
                labels. None asks for the noise that the model has on all qubits.

        Returns:
            A :class:`Channel` or a :class:`SparsePauliChannel`. It is the gate's own channel if
            there is one. Otherwise it is the gate's marginal in the last layer that holds it, or
            else the channel on all qubits.

        Raises:
            WeylError: If the model has no noise for the gate, or ``qubits`` is not a sequence of
                integers.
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
        """Return the readout error of a qubit.

        Args:
            qubit: The physical qubit.

        Returns:
            A 2×2 matrix of probabilities, indexed as ``[true, reported]``. It is the identity if
            the model has no readout error for the qubit.
        """
        error = self._parts.readout_of(qubit)
        return np.eye(2) if error is None else error.matrix

    def merge(self, *others: "WeylNoiseModel | NoiseModel") -> "WeylNoiseModel":
        """Combine this model with others.

        For each gate, layer and readout, the last model that describes it wins. So
        ``calibrated.merge(learned)`` fills the gaps of a learned model from calibration data. If an
        earlier model holds the gate in a layer, the rest of that layer stays, with its other gates,
        its idle qubits and its crosstalk.

        Args:
            *others: Further models, each a :class:`WeylNoiseModel` or an Aer noise model.

        Returns:
            The combined model. The given models do not change.

        Raises:
            WeylError: If an argument is not a noise model, or :meth:`from_aer` refuses it.

        Examples:
            >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
            >>> from qiskit_weyl import WeylNoiseModel
            >>> old, new = NoiseModel(), NoiseModel()
            >>> old.add_all_qubit_quantum_error(depolarizing_error(0.04, 1), ["x", "sx"])
            >>> new.add_all_qubit_quantum_error(depolarizing_error(0.08, 1), "sx")
            >>> model = WeylNoiseModel.from_aer(old).merge(new)
            >>> [round(model.channel(name).infidelity, 6) for name in ("x", "sx")]
            [0.03, 0.06]
        """
        parts = (as_weyl_model(other)._parts for other in others)
        return model_from_parts(reduce(overlay_parts, parts, self._parts))

    @classmethod
    def from_aer(cls, noise_model: "NoiseModel") -> "WeylNoiseModel":
        """Convert an Aer noise model.

        Args:
            noise_model: Aer's model. Later changes to it have no effect on the result.

        Returns:
            A model of the same noise.

        Raises:
            WeylError: If the argument is not an Aer noise model, has a readout, measurement or
                reset error that is correlated across qubits, or has custom noise passes other than
                one for relaxation during delays.
        """
        from qiskit_weyl.noise.convert.aer import parts_from_aer

        return model_from_parts(parts_from_aer(noise_model))

    @classmethod
    def from_backend(cls, backend: "BackendV2") -> "WeylNoiseModel":
        """Build a model from calibration data, as Aer's ``NoiseModel.from_backend`` does.

        Each gate gets relaxation for its duration, and enough depolarizing noise to make up its
        reported error. The readout has separate errors for 0 and 1 where the backend's properties
        give them.

        Args:
            backend: A device, a fake backend or a simulator.

        Returns:
            The model of the calibration data. A simulator that holds a noise model gives that model
            instead, and so does a fake backend whose model was changed. An Aer simulator that holds
            none gives the noiseless model.

        Raises:
            WeylError: If the backend has no target.

        Examples:
            >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
            >>> from qiskit_weyl import WeylNoiseModel
            >>> model = WeylNoiseModel.from_backend(FakeManilaV2())
            >>> ("cx", (0, 1)) in model.gates
            True
        """
        if not isinstance(getattr(backend, "target", None), Target):
            raise WeylError(f"Expected a backend with a target, not {type(backend).__name__}.")
        found = noise_of(backend)
        return model_from_parts(found) if isinstance(found, NoiseParts) else as_weyl_model(found)

    @classmethod
    def from_experiments(cls, *data: Any) -> "WeylNoiseModel":
        """Wait for benchmarking experiments, and merge the noise that they learned.

        Args:
            *data: What :meth:`WeylRBExperiment.run` returned, or lists of such data. Data of
                composite experiments are accepted too. Where two describe the same gate, the later
                one wins.

        Returns:
            The merged model. A warning names any experiment that added nothing to it.

        Raises:
            WeylError: If an argument is not ``ExperimentData``, or no experiment learned a model.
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
        """Build the model of one layer of gates from Qiskit's ``PauliLindbladMap``.

        Args:
            noise: The layer's noise. Negative rates are removed, with a warning.
            gates: The layer on physical qubits, as a circuit or a list like ``[("cz", (0, 1))]``.
            qubits: The physical qubit of each qubit of ``noise``. By default they are 0, 1, 2 and
                so on.
            noise_before: Whether the noise acts before the gates rather than after them. The gates
                must then be standard Clifford gates.

        Returns:
            A model with one :class:`Layer`, whose example uses this method.

        Raises:
            WeylError: If two gates share a qubit, the qubits do not match the map or omit those of
                a gate, or the noise is before a gate that is not a standard Clifford gate.
        """
        layer = layer_from_map(noise, gates, qubits, before=noise_before)
        return model_from_parts(NoiseParts(layers=(layer,)))

    @classmethod
    def from_noise_learner(
        cls, results: Any, instructions: Sequence[Any] | None = None
    ) -> "WeylNoiseModel":
        """Convert the layers that a noise learner of IBM's runtime has learned.

        Args:
            results: The result of a ``NoiseLearner`` or a ``NoiseLearnerV3`` job. The noise of the
                first is taken to act before each layer. That of the second acts after each box,
                unless the box's ``InjectNoise`` annotation says otherwise.
            instructions: For ``NoiseLearnerV3``, the boxes that were passed to its ``run`` method.

        Returns:
            A model with a :class:`Layer` for each result. Results that hold no gate noise are left
            out, with a warning.

        Raises:
            WeylError: If the results are of another kind, or the boxes are missing or do not match
                them.
        """
        return model_from_parts(parts_from_learner(results, instructions))

    def to_pauli_lindblad_map(
        self, gates: LayerGates, *, num_qubits: int | None = None
    ) -> "PauliLindbladMap":
        """Return the Pauli twirl of the noise after a layer, as Qiskit's ``PauliLindbladMap``.

        If some rates are negative, there is a warning. All rates are then replaced by the
        non-negative ones that fit them best and have the same sum.

        Args:
            gates: The layer on physical qubits, as a circuit or a list like ``[("cz", (0, 1))]``.
            num_qubits: The width of the map. By default, it is just wide enough for the layer and
                its noise.

        Returns:
            The map, whose qubit i is the physical qubit i.

        Raises:
            WeylError: If the gates are not one layer, the noise reaches past ``num_qubits``, or a
                channel has no Pauli-Lindblad form.

        Examples:
            >>> from qiskit_aer.noise import NoiseModel, pauli_error
            >>> from qiskit_weyl import WeylNoiseModel
            >>> noise = NoiseModel()
            >>> noise.add_all_qubit_quantum_error(pauli_error([("ZZ", 0.01), ("II", 0.99)]), "cz")
            >>> found = WeylNoiseModel.from_aer(noise).to_pauli_lindblad_map([("cz", (1, 2))])
            >>> [(pauli, qubits, round(rate, 4)) for pauli, qubits, rate in found.to_sparse_list()]
            [('ZZ', [1, 2], 0.0101)]
        """
        return map_after(self._parts, gates, num_qubits)

    def to_layer_noise_model(
        self, boxes: "Iterable[CircuitInstruction]"
    ) -> "list[tuple[CircuitInstruction, PauliLindbladMap]]":
        """Return the noise in the form that the error mitigation of IBM's runtime takes.

        Assign the result to ``options.resilience.layer_noise_model`` of the runtime's estimator.
        Each map holds the Pauli twirl of the noise of its box's gates, and of the one-qubit gates
        that carry out the twirl. A warning names the gates for which the model has no noise.
        :doc:`/mitigation` has an example.

        Args:
            boxes: What the estimator's ``find_unique_layers`` method returned.

        Returns:
            Each box with its map, whose qubits are those of the box in ascending order.

        Raises:
            WeylError: If an item is not a box, a box holds anything but gates, delays and
                measurements, or some noise has no Pauli-Lindblad form.
        """
        from qiskit_weyl.noise.convert.boxes import layer_noise_model

        return layer_noise_model(self._parts, boxes)

    def to_aer(self) -> "NoiseModel":
        """Convert the model to an Aer noise model.

        Aer takes only physical channels, so each channel is made physical in a way that keeps its
        infidelity. A warning names the channels that this moves by far more than their error bars.
        It also names the crosstalk and the preparation errors that Aer cannot express.

        Returns:
            The Aer noise model.

        Raises:
            WeylError: If Aer refuses the noise of a gate.

        Examples:
            >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
            >>> from qiskit_weyl import WeylNoiseModel
            >>> noise = WeylNoiseModel.from_backend(FakeManilaV2()).to_aer()
            >>> "cx" in noise.noise_instructions
            True
        """
        from qiskit_weyl.noise.convert.aer import parts_to_aer

        return parts_to_aer(self._parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a JSON file, in the :doc:`documented format </model-format>`.

        Args:
            path: The file to create or replace. If writing fails, an existing file stays as it was.

        Raises:
            WeylError: If the file cannot be written, or the model is past the limits of the format.
        """
        save_parts(self._parts, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "WeylNoiseModel":
        """Read a model that :meth:`save` wrote, in this release or an earlier one.

        Args:
            path: The JSON file.

        Returns:
            The model.

        Raises:
            WeylError: If the file cannot be read, or does not hold a valid model.
        """
        return model_from_parts(load_parts(path))

    def plot(
        self,
        coupling_map: Iterable[Sequence[int]] | None = None,
        *,
        positions: "Positions | None" = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the model's errors on the device's graph.

        An edge shows the process infidelity of the worst gate on its pair, by colour and by width.
        A qubit's ring shows that of its worst one-qubit gate, and its disc the mean readout error.
        Arcs show crosstalk. Letters mark the five worst gates and the three worst readouts, which
        a key names. A gate with an infidelity over 50% is crossed out as dead. The colour scales
        leave dead gates out, and end within a factor of ten of the median.

        Args:
            coupling_map: The pairs to draw, besides those that the model names.
            positions: The (x, y) of each qubit. By default the graph is laid out flat.
            ax: The Matplotlib axes to draw on. By default, pyplot makes a figure.

        Returns:
            The Matplotlib figure.

        Raises:
            WeylError: If neither the model nor ``coupling_map`` names a qubit, ``positions`` lacks
                one, or ``ax`` is not one set of axes.

        Examples:
            >>> from qiskit.providers.fake_provider import GenericBackendV2
            >>> from qiskit_weyl import WeylNoiseModel
            >>> device = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1)
            >>> figure = WeylNoiseModel.from_backend(device).plot()
            >>> figure.axes[0].get_legend().get_title().get_text()
            'Largest errors'
        """
        from qiskit_weyl.noise.plot import plot_noise

        return plot_noise(self._parts, coupling_map, positions, ax)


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
