"""Random values for a circuit's parameters, at which the device takes all of its gates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit
from qiskit.providers import BackendV2
from scipy.optimize import least_squares
from scipy.sparse import lil_array

from qiskit_weyl.circuits.definitions import is_unbound
from qiskit_weyl.circuits.walk import PlacedInstruction, Walk, both_branches
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.learning.hardware.backends import is_ibm
from qiskit_weyl.learning.hardware.isa import takes_angles

# These bound the effort only. Whatever is drawn has passed the device's own test.
_PROBES, _RESTARTS, _SWEEPS, _HALVINGS = 20_000, 8, 8, 60
_FAR = 1e3


def draw_angles(
    circuit: QuantumCircuit, walk: Walk, backend: BackendV2, count: int, rng: np.random.Generator
) -> Iterator[NDArray[np.float64]]:
    """Yield values for the parameters. Those that no bound limits are uniform on (-π, π).

    The others walk at random through the allowed region, from a point that least squares find.

    Raises:
        WeylError: If no values are found that suit all gates.
    """
    gates = list(_bounded_gates(circuit, walk, backend))
    region = _Region(gates, circuit.parameters, backend)
    inside = region.find(rng) if gates else None
    for _ in range(count):
        values = rng.uniform(-np.pi, np.pi, circuit.num_parameters)
        if inside is not None:
            for index in [*region.users] * _SWEEPS:
                region.move(inside, index, rng)
            values[[*region.users]] = inside[[*region.users]]
        yield values


def _bounded_gates(
    circuit: QuantumCircuit, walk: Walk, backend: BackendV2
) -> Iterable[PlacedInstruction]:
    """Return one gate for each name and expression of angles that the device limits."""
    target = backend.target
    names = {name for name in target if target.gate_has_angle_bounds(name)}
    names |= {"rzz"} if is_ibm(backend) and "rzz" in target else set()
    found = both_branches(walk.over(circuit)) if names else ()
    gates = (
        gate for gate in found if gate.instruction.name in names and is_unbound(gate.instruction)
    )
    return {(g.instruction.name, *map(str, g.instruction.params)): g for g in gates}.values()


class _Region:
    """The values of the parameters that suit some gates.

    Attributes:
        users: For the place of each parameter that is limited, the gates that depend on it.
    """

    def __init__(
        self, gates: list[PlacedInstruction], parameters: Sequence[Parameter], backend: BackendV2
    ) -> None:
        self._gates, self._backend = gates, backend
        self._places = {parameter: k for k, parameter in enumerate(parameters)}
        self.users: dict[int, list[PlacedInstruction]] = {}
        for gate in gates:
            for index in self._indices(gate):
                self.users.setdefault(index, []).append(gate)

    def find(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """Return a point of the region."""
        kinds = {gate.instruction.name: gate for gate in self._gates}
        ranges = {name: self._inner_range(gate, rng) for name, gate in kinds.items()}
        low, high = np.hstack([ranges[gate.instruction.name] for gate in self._gates])
        rows = [gate for gate in self._gates for _ in gate.instruction.params]
        sparsity = lil_array((len(rows), len(self._places)))
        for row, gate in enumerate(rows):
            sparsity[row, self._indices(gate)] = 1

        def excess(values: NDArray[np.float64]) -> NDArray[np.float64]:
            angles = np.concatenate([self._angles(gate, values) for gate in self._gates])
            return np.nan_to_num(angles - np.clip(angles, low, high), nan=_FAR)

        values, refused = np.zeros(len(self._places)), self._gates
        for _ in range(_RESTARTS):
            again = sorted({index for gate in refused for index in self._indices(gate)})
            values[again] = rng.uniform(-np.pi, np.pi, len(again))
            # The sparse solver needs a plane to search in.
            sparse = {"jac_sparsity": sparsity} if min(sparsity.shape) > 20 else {}
            with np.errstate(all="ignore"):
                values = least_squares(excess, values, max_nfev=100, **sparse).x
            if not (refused := [gate for gate in self._gates if not self._suits(gate, values)]):
                return values
        raise self._refusal(self.users[self._indices(refused[0])[0]])

    def move(self, values: NDArray[np.float64], index: int, rng: np.random.Generator) -> None:
        """Draw one value anew within the region, by slice sampling in a window of one turn."""
        start = values[index]
        low = start - rng.uniform(0, 2 * np.pi)
        high = low + 2 * np.pi
        for _ in range(_HALVINGS):
            values[index] = tried = rng.uniform(low, high)
            if all(self._suits(gate, values) for gate in self.users[index]):
                return
            low, high = (tried, high) if tried < start else (low, tried)
        values[index] = start

    def _inner_range(self, gate: PlacedInstruction, rng: np.random.Generator) -> NDArray:
        """Return the least and greatest value of each of a gate's angles, with a small margin.

        A target does not tell its bounds, but only whether given angles keep them.
        """
        takes = partial(takes_angles, self._backend, gate.instruction.name)
        shape = _PROBES, len(gate.instruction.params)
        probes = rng.uniform(-4 * np.pi, 4 * np.pi, shape) / 8.0 ** rng.integers(4, size=shape)
        if (inside := next((probe for probe in probes if takes(list(probe))), None)) is None:
            raise self._refusal([gate])
        low, high = (
            np.array([_edge(takes, inside, axis, far) for axis in range(len(inside))])
            for far in (-_FAR, _FAR)
        )
        margin = np.minimum(high - low, 1) / 1000
        return np.array([low + margin, high - margin])

    def _indices(self, gate: PlacedInstruction) -> list[int]:
        angles = (a for a in gate.instruction.params if isinstance(a, ParameterExpression))
        return sorted({self._places[each] for angle in angles for each in angle.parameters})

    def _angles(self, gate: PlacedInstruction, values: NDArray[np.float64]) -> list[float]:
        return [self._value(angle, values) for angle in gate.instruction.params]

    def _value(self, angle: Any, values: NDArray[np.float64]) -> float:
        """Return the value of an angle, or NaN where its expression has no real one."""
        if isinstance(angle, ParameterExpression):
            try:
                angle = angle.bind_all({p: values[self._places[p]] for p in angle.parameters})
            except ZeroDivisionError:
                return np.nan
        return float(angle.real) if angle.imag == 0 else np.nan

    def _suits(self, gate: PlacedInstruction, values: NDArray[np.float64]) -> bool:
        angles = self._angles(gate, values)
        return not np.isnan(sum(angles)) and takes_angles(
            self._backend, gate.instruction.name, angles
        )

    def _refusal(self, gates: list[PlacedInstruction]) -> WeylError:
        names = " and ".join(
            f"{gate.instruction.name}({', '.join(map(str, gate.instruction.params))}) on the "
            f"qubits {list(gate.qubits)}"
            for gate in gates[:5]
        )
        return WeylError(
            f"No values of the parameters were found at which {self._backend.name} takes {names}"
            f"{' and the others' if len(gates) > 5 else ''}. Nothing was submitted. Bind the "
            "angles first, and then transpile for this backend."
        )


def _edge(takes: Callable[[list[float]], bool], inside: NDArray, axis: int, far: float) -> float:
    """Return the allowed angle on one axis that is nearest to ``far``, by bisection."""
    near, point = inside[axis], list(inside)
    for _ in range(_HALVINGS):
        point[axis] = middle = (near + far) / 2
        near, far = (middle, far) if takes(point) else (near, middle)
    return float(near)
