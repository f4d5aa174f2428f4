"""What a noise model is made of.

Other subpackages build a model with ``model_from_parts(NoiseParts(...))``, read one with
``parts_of(model)`` (both in :mod:`.model`), and change parts with :func:`dataclasses.replace`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.channels import (
    AnyChannel,
    Channel,
    PlacedChannel,
    SparsePauliChannel,
    as_dense,
)
from qiskit_weyl.noise.covariance import FLIP, PREPARATION, READOUT, JointCovariance, Term
from qiskit_weyl.noise.local_noise import LocalNoise
from qiskit_weyl.noise.physical import jointly_physical, nearest_physical, slack
from qiskit_weyl.noise.relaxation import Relaxation
from qiskit_weyl.noise.values import ArrayValue, frozen_array, plain_data

# A gate's name or label, and its physical qubits. Users see these pairs, so they are plain tuples.
PlacedGate = tuple[str, tuple[int, ...]]
# The same, but the qubits None stand for all qubits that have no entry of their own.
GateKey = tuple[str, tuple[int, ...] | None]

SYMMETRIC_GATES = frozenset(
    {"cz", "ccz", "cp", "cu1", "cs", "csdg", "swap", "iswap", "rxx", "ryy", "rzz"}
)


def undirected(name: str, qubits: tuple[int, ...]) -> PlacedGate:
    """Return one spelling for all the ways to write a gate that is symmetric in its qubits."""
    return name, tuple(sorted(qubits)) if name in SYMMETRIC_GATES else qubits


def describe(name: str, qubits: Sequence[int] | None) -> str:
    """Name a gate in a message."""
    return name if qubits is None else f"{name}({', '.join(map(str, qubits))})"


@dataclass(frozen=True)
class Layer:
    """A set of gates that run at the same time, with the noise that follows them as a whole.

    The noise of a layer can include crosstalk between its gates, and errors on idle qubits.
    :attr:`WeylNoiseModel.layers` lists the layers of a model.

    Attributes:
        gates: The (name, qubits) pair of each gate. No two gates share a qubit.
        qubits: The physical qubit of each site of the channel. These are the qubits of the gates,
            and any idle qubits that the layer disturbs.
        channel: The noise after the layer, as a :class:`SparsePauliChannel`.
        own_noise: The gates that keep their own channel inside the layer, where it acts before
            ``channel``. :meth:`WeylNoiseModel.merge` lists here the gates that a later model
            describes.
        local: For a layer that was learned without twirling, the channels on its gates, its idle
            qubits and its edges, which act one after another. Each has a ``name``, ``qubits`` and a
            ``channel``. They take the place of ``channel``, which is their Pauli twirl.

    Examples:
        >>> from qiskit.quantum_info import PauliLindbladMap
        >>> from qiskit_weyl import WeylNoiseModel
        >>> crosstalk = PauliLindbladMap.from_list([("ZZI", 0.01)])
        >>> (layer,) = WeylNoiseModel.from_pauli_lindblad_map(crosstalk, [("cz", (0, 1))]).layers
        >>> layer.gates, layer.qubits
        ((('cz', (0, 1)),), (0, 1, 2))
    """

    gates: tuple[PlacedGate, ...]
    qubits: tuple[int, ...]
    channel: SparsePauliChannel
    own_noise: tuple[PlacedGate, ...] = ()
    local: tuple[LocalNoise, ...] = ()

    def __post_init__(self) -> None:
        gates = tuple(sorted((name, _qubit_tuple(qubits)) for name, qubits in self.gates))
        own = {undirected(name, tuple(qubits)) for name, qubits in self.own_noise}
        self.__dict__.update(
            gates=gates,
            qubits=_qubit_tuple(self.qubits),
            own_noise=tuple(gate for gate in gates if undirected(*gate) in own),
        )
        if len(self.own_noise) < len(own):
            raise WeylError("A layer's own_noise must name gates of that layer.")
        busy = [qubit for _, qubits in gates for qubit in qubits]
        if not busy or len(set(busy)) < len(busy):
            raise WeylError("A layer needs at least one gate, and no two gates on one qubit.")
        if len(self.qubits) != self.channel.num_qubits or not set(busy) <= set(self.qubits):
            raise WeylError(
                f"A layer's qubits must name the {self.channel.num_qubits} sites of its channel "
                "and include the qubits of its gates."
            )
        for name, qubits, channel in self.local:
            fits = len(_qubit_tuple(qubits)) == channel.num_qubits <= 2
            if not fits or not isinstance(channel, Channel) or not set(qubits) <= set(self.qubits):
                raise WeylError(
                    f"The local noise {describe(name, qubits)} must be a transfer matrix on one or "
                    "two of its layer's qubits."
                )

    @cached_property
    def _key(self) -> frozenset[PlacedGate]:
        return frozenset(undirected(*gate) for gate in self.gates)

    @cached_property
    def _covered(self) -> frozenset[PlacedGate]:
        """The gates whose noise is part of the channel, by their :func:`undirected` spelling."""
        return self._key - {undirected(*gate) for gate in self.own_noise}

    @cached_property
    def _physical(self) -> tuple["Layer", bool]:
        """The layer as it can be sampled, and the flag of :func:`nearest_physical`."""
        if not self.local:
            channel, changed = nearest_physical(self.channel)
            assert isinstance(channel, SparsePauliChannel)
            return replace(self, channel=channel), changed
        placed = [PlacedChannel(noise.channel, noise.qubits) for noise in self.local]
        channels, changed = jointly_physical(placed)
        pairs = zip(self.local, channels, strict=True)
        return replace(self, local=tuple(old._replace(channel=new) for old, new in pairs)), changed

    def _marginal(self, qubits: tuple[int, ...]) -> Channel:
        return self.channel.marginal([self.qubits.index(qubit) for qubit in qubits])


def readout_matrix(up: float, down: float) -> NDArray[np.float64]:
    """Return the matrix of a readout that misreads 0 and 1 with these probabilities."""
    return np.array([[1 - up, up], [down, 1 - down]])


@dataclass(frozen=True, eq=False)
class Readout(ArrayValue):
    """The readout error of one qubit.

    Attributes:
        matrix: The probabilities of each result, indexed as [true, reported]. Values that miss
            the range 0 to 1 by rounding, or by the scatter of a fit, are clipped.
        stds: The standard errors of ``matrix[0, 1]`` and ``matrix[1, 0]``, or None if exact.
    """

    matrix: NDArray[np.float64]
    stds: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        matrix = frozen_array(self.matrix, "A readout matrix", (2, 2))
        if self.stds is not None:
            self._set(stds=frozen_array(self.stds, "stds", (2,)))
        flips = np.array([matrix[0, 1], matrix[1, 0]])
        if not _near_probability(flips, self.stds) or np.abs(matrix.sum(axis=1) - 1).max() > 1e-6:
            raise WeylError(f"Each row of a readout matrix must be probabilities, not {matrix}.")
        # Rebuilt from the two numbers that a file holds, so that a round trip is exact.
        matrix = readout_matrix(*flips.clip(0, 1))
        self._set(matrix=frozen_array(matrix, "A readout matrix", (2, 2)))


class GateChannels(Mapping[GateKey, AnyChannel]):
    """Channels by gate. An entry given as a function is called on first use, and only then."""

    def __init__(self, *tables: Mapping[GateKey, AnyChannel | Callable[[], AnyChannel]]) -> None:
        self._entries: dict[GateKey, AnyChannel | Callable[[], AnyChannel]] = {}
        for table in tables:
            entries = table._entries if isinstance(table, GateChannels) else table
            for (name, qubits), entry in entries.items():
                key = name, None if qubits is None else _qubit_tuple(qubits)
                if qubits is not None and not callable(entry) and entry.num_qubits != len(qubits):
                    raise WeylError(f"{describe(*key)} has a {entry.num_qubits}-qubit channel.")
                self._entries[key] = entry

    def __getitem__(self, key: GateKey) -> AnyChannel:
        entry = self._entries[key]
        if callable(entry):
            entry = self._entries[key] = entry()
        return entry

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def __iter__(self) -> Iterator[GateKey]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def without(self, drop: Callable[[str, tuple[int, ...]], bool]) -> "GateChannels":
        """Leave out some of the entries on given qubits, and convert none."""
        entries = self._entries.items()
        return GateChannels({k: v for k, v in entries if k[1] is None or not drop(k[0], k[1])})


@dataclass(frozen=True, kw_only=True)
class NoiseParts:
    """The contents of a noise model.

    Attributes:
        gates: The channel after each gate, by (name or label, qubits or None for all). Errors on
            ``"measure"`` (before it), ``"reset"`` and ``"delay"`` are held here too.
        layers: Layer noise. Of two layers with the same gates, the later one is kept.
        readout: Readout error by qubit, or None for all. A bare 2x2 matrix is accepted.
        relaxation: How each qubit decays during a delay.
        dt: The length in seconds of the unit ``"dt"``.
        preparation: The probability that each qubit starts a circuit in |1⟩. It is clipped as
            a readout is.
        covariances: The joint uncertainty of each fit. Different fits are independent. A term
            whose gate, readout or preparation the model does not hold becomes None.
        provenance: Where the model came from, as plain JSON data.
    """

    gates: Mapping[GateKey, AnyChannel] = field(default_factory=dict)
    layers: tuple[Layer, ...] = ()
    readout: Mapping[int | None, Readout] = field(default_factory=dict)
    relaxation: Mapping[int, Relaxation] = field(default_factory=dict)
    dt: float | None = None
    preparation: Mapping[int, float] = field(default_factory=dict)
    covariances: tuple[JointCovariance, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.dt is not None and not 0 < self.dt < inf:
            raise WeylError(f"dt must be a positive number of seconds, not {self.dt}.")
        self.__dict__.update(
            gates=GateChannels(self.gates),
            layers=tuple({layer._key: layer for layer in self.layers}.values()),
            readout={
                None if qubit is None else int(qubit): _as_readout(error)
                for qubit, error in self.readout.items()
            },
            relaxation={int(qubit): times for qubit, times in self.relaxation.items()},
            preparation=_checked_preparation(self.preparation, self.covariances),
            provenance=plain_data(self.provenance),
        )
        marginals = (covariance.keeping(self.holds) for covariance in self.covariances)
        self.__dict__.update(covariances=tuple(found for found in marginals if any(found.terms)))
        counts = Counter(term for found in self.covariances for term in found.terms if term)
        if repeated := [term for term, count in counts.items() if count > 1]:
            raise WeylError(f"The covariances hold the term {tuple(repeated[0])} more than once.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of earlier releases lack these fields.
        self.__dict__.update({"preparation": {}, "covariances": (), **state})

    def holds(self, term: Term) -> bool:
        """Return whether the model has the gate, readout or preparation that a term belongs to."""
        if term.kind != FLIP:
            return term[:2] in self._local or self.has_channel(term.source, term.qubits)
        if term.source == READOUT:
            return self.readout_of(term.qubits[0]) is not None
        return term.qubits[0] in self.preparation

    def has_channel(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Return whether :meth:`channel` finds anything, without converting it."""
        own = (name, qubits) in self.gates or (name, None) in self.gates
        return own or undirected(name, qubits) in self.layer_of

    def channel(self, name: str, qubits: tuple[int, ...] | None) -> AnyChannel | None:
        """Return the gate's own channel, else its marginal in a layer, else the all-qubit one."""
        if qubits is None or (name, qubits) in self.gates:
            return self.gates.get((name, qubits))
        layer = self.layer_of.get(undirected(name, qubits))
        if layer is None:
            return self.gates.get((name, None))
        if (name, qubits) not in self._marginals:
            self._marginals[name, qubits] = layer._marginal(qubits)
        return self._marginals[name, qubits]

    def placed_channel(self, name: str, qubits: tuple[int, ...]) -> PlacedChannel | None:
        """Return the noise of an instruction outside a whole layer, and the qubits it acts on."""
        channel = None if name in ("", "barrier") or not qubits else self.channel(name, qubits)
        if channel is None:
            return None
        if channel.num_qubits > len(qubits):
            raise WeylError(
                f"The model's noise for {name!r} acts on {channel.num_qubits} qubits, which does "
                f"not fit {describe(name, qubits)}. Give gates of different sizes different labels."
            )
        # As in Aer, an all-qubit error that is narrower than its gate acts on the first qubits.
        return PlacedChannel(channel, qubits[: channel.num_qubits])

    def measurement_noise(self, qubit: int) -> Channel | None:
        """Return the channel that acts on a qubit just before it is measured."""
        placed = self.placed_channel("measure", (qubit,))
        return None if placed is None else as_dense(placed.channel)

    def readout_of(self, qubit: int) -> Readout | None:
        """Return the qubit's own readout error, else the all-qubit one."""
        return self.readout.get(qubit, self.readout.get(None))

    @cached_property
    def layer_of(self) -> dict[PlacedGate, Layer]:
        """The last layer that holds each gate's noise, by its :func:`undirected` spelling."""
        return {gate: layer for layer in self.layers for gate in layer._covered}

    @cached_property
    def _local(self) -> frozenset[PlacedGate]:
        return frozenset(noise[:2] for layer in self.layers for noise in layer.local)

    @cached_property
    def _marginals(self) -> dict[PlacedGate, Channel]:
        return {}


def merge_parts(parts: Sequence[NoiseParts]) -> NoiseParts:
    """Join the parts of several models. Of two entries with the same key, the later one wins.

    This suits the pieces of one fit. See :mod:`.merging` for models of which one is newer.

    A qubit's readout also replaces its earlier preparation error, since a fit can tell the two
    apart only by a choice of gauge.
    """
    preparation: dict[int, float] = {}
    covariances: list[JointCovariance] = []
    for part in parts:
        preparation = {q: flip for q, flip in preparation.items() if part.readout_of(q) is None}
        preparation.update(part.preparation)
        covariances = [*_without_terms_of(part, covariances), *part.covariances]
    # Kept flat, so that merging one model after another does not nest without end.
    sources = [
        source
        for part in parts
        for source in (part.provenance["merged"] if _is_merged(part) else [part.provenance])
        if source
    ]
    return NoiseParts(
        gates=GateChannels(*(part.gates for part in parts)),
        layers=tuple(layer for part in parts for layer in part.layers),
        readout={qubit: error for part in parts for qubit, error in part.readout.items()},
        relaxation={qubit: times for part in parts for qubit, times in part.relaxation.items()},
        dt=next((part.dt for part in reversed(parts) if part.dt), None),
        preparation=preparation,
        covariances=tuple(covariances),
        provenance={"merged": sources} if len(sources) > 1 else next(iter(sources), {}),
    )


def _without_terms_of(
    later: NoiseParts, covariances: Iterable[JointCovariance]
) -> list[JointCovariance]:
    return [found.keeping(lambda term: not later.holds(term)) for found in covariances]


def _is_merged(parts: NoiseParts) -> bool:
    return list(parts.provenance) == ["merged"] and isinstance(parts.provenance["merged"], list)


def _near_probability(values: Any, stds: Any) -> bool:
    return bool(np.all(np.abs(values - 0.5) <= 0.5 + slack(stds)))


def _checked_preparation(
    preparation: Mapping[int, float], covariances: Iterable[JointCovariance]
) -> dict[int, float]:
    terms = (term for found in covariances for term in found.terms if term)
    fitted = {term.qubits[0] for term in terms if term.source == PREPARATION}
    for qubit, flip in preparation.items():
        if qubit < 0 or not _near_probability(flip, 0.0 if qubit in fitted else None):
            raise WeylError(
                f"A preparation error needs a qubit and a probability, not {qubit} and {flip}."
            )
    return {int(qubit): float(np.clip(flip, 0, 1)) for qubit, flip in preparation.items()}


def _as_readout(error: Readout | ArrayLike) -> Readout:
    return error if isinstance(error, Readout) else Readout(np.asarray(error))


def _qubit_tuple(qubits: Iterable[int]) -> tuple[int, ...]:
    result = tuple(map(int, qubits))
    if not result or min(result) < 0 or len(set(result)) < len(result):
        raise WeylError(f"Qubits must be distinct and not negative, not {list(result)}.")
    return result
