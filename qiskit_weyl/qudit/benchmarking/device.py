"""A simulated qudit device, for trying out benchmarking."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qiskit_weyl import _checks
from qiskit_weyl.algebra.local import Local, Map, apply_map, connected_sites
from qiskit_weyl.algebra.transfer import embed
from qiskit_weyl.algebra.weyl import standard_basis
from qiskit_weyl.exceptions import SimulationCostError, WeylError
from qiskit_weyl.qudit import checks
from qiskit_weyl.qudit.circuit import QuditCircuit, require_circuit
from qiskit_weyl.qudit.instructions import AnyInstruction
from qiskit_weyl.qudit.maps import Transfers

MAX_ENTRIES = 2**23
# On vectors up to this size, a product with the whole matrix is quicker than a local one.
_SMALL = 81


class SimulatedDevice:
    """A simulated noisy qudit device, on which to try out benchmarking.

    The device starts every qudit in the level 0, runs a circuit on density matrices, and measures
    every qudit. Qudits that no instruction connects are simulated separately, so a wide layer of
    gates is cheap.

    Args:
        noise: For each name of an instruction, the circuit of channels that follows it on the same
            qudits. A circuit on one qudit is applied to each qudit of the instruction.
        readout: A matrix whose entry ``[i][j]`` is the probability that the level i is read as j.
            It applies to every qudit. By default, the readout is perfect.
        seed: The seed of the counts.

    Raises:
        WeylError: If the noise is not a dictionary of circuits, or the rows of the readout matrix
            are not probabilities.

    Examples:
        >>> from qiskit_weyl.qudit import QuditCircuit, SimulatedDevice
        >>> device = SimulatedDevice(seed=1)
        >>> device([QuditCircuit(2, dim=3).shift(1, power=2)], shots=100)
        [{(0, 2): 100}]
    """

    def __init__(
        self,
        noise: Mapping[str, QuditCircuit] | None = None,
        *,
        readout: ArrayLike | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        if not isinstance(noise, Mapping | None):
            raise WeylError('Give the noise as a dictionary, such as {"sum": circuit}.')
        self._noise = {name: require_circuit(after) for name, after in (noise or {}).items()}
        self._readout = None if readout is None else _confusion(readout)
        self._rng = _checks.generator(seed)

    def __call__(
        self, circuits: Sequence[QuditCircuit], shots: int
    ) -> list[dict[tuple[int, ...], int]]:
        """Run circuits, and measure every qudit.

        Args:
            circuits: A list of circuits.
            shots: The number of shots of each circuit.

        Returns:
            The counts of each circuit. A key is the tuple of levels that were read, starting with
            qudit 0.

        Raises:
            WeylError: If an argument is not valid, or the device's noise does not fit a circuit.
            SimulationCostError: If connected qudits need a density matrix of more than
                :math:`2^{23}` entries.
        """
        shots = _checks.whole("shots", shots, 1)
        if not isinstance(circuits, Sequence):
            raise WeylError("Give the device a list of circuits.")
        dims = {require_circuit(circuit).dim for circuit in circuits}
        runners = {dim: _Runner(dim, self._noise, self._readout) for dim in dims}
        return [runners[circuit.dim].counts(circuit, shots, self._rng) for circuit in circuits]


class _Runner:
    """Runs circuits of one dimension, and remembers the matrices of their instructions."""

    def __init__(self, dim: int, noise: dict[str, QuditCircuit], readout: NDArray | None) -> None:
        self._dim, self._noise = dim, noise
        self._readout = np.eye(dim) if readout is None else readout
        if dims := {len(self._readout), *(after.dim for after in noise.values())} - {dim}:
            raise WeylError(f"The device has dimension {dims.pop()}, but the circuit has {dim}.")
        self._transfers = Transfers(standard_basis(dim), lambda size: None)
        self._maps: dict[AnyInstruction, list[Map]] = {}
        self._whole: dict[tuple, NDArray] = {}

    def counts(
        self, circuit: QuditCircuit, shots: int, rng: np.random.Generator
    ) -> dict[tuple[int, ...], int]:
        levels = np.empty((circuit.num_qudits, shots), dtype=int)
        for sites, instructions in _components(circuit).items():
            cumulative = self._probabilities(sites, instructions).cumsum()
            outcomes = cumulative.searchsorted(rng.random(shots) * cumulative[-1], "right")
            levels[list(sites)] = (
                outcomes // self._dim ** np.arange(len(sites))[:, None] % self._dim
            )
        return dict(Counter(zip(*levels.tolist(), strict=True)))

    def _probabilities(self, sites: tuple[int, ...], instructions: list[AnyInstruction]) -> NDArray:
        letters = self._dim**2
        if letters ** len(sites) > MAX_ENTRIES:
            raise SimulationCostError(
                f"The circuit connects {len(sites)} qudits of dimension {self._dim}, past the "
                f"simulated device's limit of {MAX_ENTRIES:,} entries in a density matrix. Use "
                "estimate() for expectation values."
            )
        vector = np.zeros(letters ** len(sites), dtype=complex)
        vector[0] = 1
        for instruction in instructions:
            if instruction not in self._maps:
                self._maps[instruction] = list(self._noisy(instruction))
            for step in self._maps[instruction]:
                vector = self._apply(step, sites, vector)
        # The letter of |i⟩⟨i| is i (d + 1).
        for done in range(len(sites)):
            vector = vector.reshape(self._dim**done, letters, -1)[:, :: self._dim + 1]
            vector = self._readout.T @ vector
        return np.maximum(vector.real.ravel(), 0)

    def _noisy(self, instruction: AnyInstruction) -> Iterator[Map]:
        yield from self._transfers(instruction)
        if (after := self._noise.get(instruction.name)) is None:
            return
        qudits = instruction.qudits
        if after.num_qudits not in (1, len(qudits)):
            raise WeylError(
                f"The noise for {instruction.name!r} is on {after.num_qudits} qudits, but the "
                f"instruction on {len(qudits)}. Give it that many, or one."
            )
        placed = QuditCircuit(max(qudits) + 1, self._dim)
        for place in qudits if after.num_qudits == 1 else [qudits]:
            placed.extend(after, place)
        for channel in placed.instructions:
            yield from self._transfers(channel)

    def _apply(self, step: Map, sites: tuple[int, ...], vector: NDArray) -> NDArray:
        letters = self._dim**2
        if len(vector) > _SMALL or not isinstance(step, Local):
            return apply_map(step, sites, vector, letters)
        key = id(step.array), step.sites, sites
        if key not in self._whole:
            places = [sites.index(site) for site in step.sites]
            self._whole[key] = embed(step.array, places, len(sites), letters).astype(complex)
        return self._whole[key] @ vector


def _components(circuit: QuditCircuit) -> dict[tuple[int, ...], list[AnyInstruction]]:
    """Return the sets of qudits that instructions connect, each with its instructions."""
    instructions = [instruction for instruction in circuit.instructions if instruction.qudits]
    idle = [(qudit,) for qudit in range(circuit.num_qudits)]
    groups = connected_sites({*idle, *(instruction.qudits for instruction in instructions)})
    components: dict[tuple[int, ...], list[AnyInstruction]] = {sites: [] for sites in groups}
    component_of = {qudit: components[sites] for sites in groups for qudit in sites}
    for instruction in instructions:
        component_of[instruction.qudits[0]].append(instruction)
    return components


def _confusion(readout: ArrayLike) -> NDArray[np.float64]:
    matrix = checks.array("readout matrix", readout)
    square = matrix.ndim == 2 and 0 < matrix.shape[0] == matrix.shape[1]
    if not square or (matrix != abs(matrix)).any() or abs(matrix.sum(axis=1) - 1).max() > 1e-7:
        raise WeylError(
            "The readout matrix must be square, with rows of probabilities that add to 1."
        )
    return matrix.real
