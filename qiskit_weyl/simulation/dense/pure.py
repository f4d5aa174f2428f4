"""Exact values of noiseless cones from a statevector, which has 2^n entries in place of 4^n."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.statevector.final_maps import FinalMaps
from qiskit_weyl.simulation.dense.statevector.matrices import GateMatrices
from qiskit_weyl.simulation.dense.statevector.measurement import StringMeasurement
from qiskit_weyl.simulation.dense.statevector.passes import BlockedGates, Vector
from qiskit_weyl.simulation.dense.statevector.pauli_kernel import ROW
from qiskit_weyl.simulation.dense.statevector.simd import LANE_BITS
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.steps import ROTATION, STATE, Program, take_steps
from qiskit_weyl.simulation.runtime.control import Control

#: A statevector on more qubits would not fit in any memory that is likely to be allowed.
MAX_WIRES = 32


class PureContraction:
    """A cone, laid out for a statevector that gains a bit wherever the circuit reaches a qubit.

    Attributes:
        cone: The cone.
        steps: Its steps.
        cost: The nominal time in nanoseconds.
        memory: The size of the vectors in bytes.
    """

    def __init__(
        self,
        cone: Cone,
        matrices: GateMatrices,
        bits: NDArray[np.int64],
        maps: dict[int, NDArray],
        values: NDArray,
    ) -> None:
        self.cone, self.steps, self._matrices = cone, cone.steps, matrices
        gates = matrices.gates
        least = max(int(gates.sizes.max()) << LANE_BITS, ROW)
        self._width = max(int(bits.max()) + 1, least.bit_length() - 1)
        self._blocked = BlockedGates(gates, self._width, growing=True)
        strings = cone.strings._replace(sites=bits[cone.strings.sites])
        self._measurement = StringMeasurement(strings, maps, self._width)
        self.memory = 16 * 2.0**self._width * self._measurement.vectors
        self.cost = (
            self._blocked.cost(matrices.products(matrices.numbers(values)))
            + self._measurement.cost
            + costs.PURE_STEP * len(gates.sizes)
            + costs.PURE_CALL
        )

    @property
    def value_cost(self) -> float:
        """The nominal nanoseconds of :meth:`contract`."""
        return self.cost

    @classmethod
    def of(
        cls, cone: Cone, program: Program, final: FinalMaps, to_beat: float
    ) -> "PureContraction | None":
        """Lay out a program's cone, if it keeps states pure and that costs less than ``to_beat``.

        A qubit's wires share one bit. Only where that is not pure, as after a reset, does each
        wire get its own.
        """
        kinds = cone.steps.kinds
        known = (kinds <= STATE) | (kinds == ROTATION)
        if not (_worth_planning(len(kinds), 0, to_beat) and known.all()):
            return None
        backwards = np.arange(len(kinds))[::-1]
        steps = take_steps(cone.steps, backwards)
        on_sites = take_steps(program.steps, cone.indices[backwards])
        maps, wires = final.within(on_sites, cone.indices[backwards]), steps.sites
        shared = len(np.unique(on_sites.sites)) < steps.num_sites
        for labels in (on_sites.sites, wires) if shared else (wires,):
            _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
            if len(firsts) > MAX_WIRES or not _worth_planning(len(kinds), len(firsts), to_beat):
                return None
            bits = np.empty(steps.num_sites, dtype=np.int64)
            bits[wires] = firsts.argsort().argsort()[which]
            matrices = GateMatrices(steps._replace(sites=bits[wires]), maps, final.inverses)
            if matrices.pure(program.values):
                ended = bits[wires[maps >= 0]].tolist()
                by_bit = dict(zip(ended, final.matrices[maps[maps >= 0]], strict=True))
                found = cls(cone, matrices, bits, by_bit, program.values)
                return found if found.cost < to_beat else None
        return None

    def contract(self, values: NDArray, control: Control) -> NDArray[np.float64]:
        """Return the value of each of the cone's strings."""
        control.require_memory(self.memory)
        state = self._prepare(self._matrices.numbers(values), control)
        return self._measurement.values(state, control)

    def differentiate(
        self, values: NDArray, coefficients: NDArray, moves: NDArray[np.bool_], control: Control
    ) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        """Yield places in ``values`` and the derivatives there of a weighted sum of the strings.

        Only the steps that are marked in ``moves`` are differentiated.
        """
        control.require_memory(self.memory + 16 * 2.0**self._width)
        numbers = self._matrices.numbers(values)
        state = self._prepare(numbers, control)
        image = self._measurement.image(state, coefficients, control)
        inverses = self._matrices.adjoints(numbers)
        overlaps = self._blocked.reverse(inverses, state, image, moves[::-1], control)
        return self._matrices.pull(values, overlaps)

    def _prepare(self, numbers: Vector, control: Control) -> Vector:
        """Return the statevector at the end of the cone."""
        state = np.zeros(2**self._width, complex)
        state[0] = 1
        self._blocked.apply(numbers, state, control)
        return state


def _worth_planning(steps: int, width: int, to_beat: float) -> bool:
    """Return whether a statevector may beat a cost, or if that is brief, whether it clearly does.

    Laying it out takes about as long as an instant contraction.
    """
    least = costs.PURE_CALL + costs.PURE_STEP * steps + costs.PURE_COPY * 2.0**width
    with_full_matrices = least + 4 * costs.PURE_PRODUCT * steps * 2.0**width
    return to_beat > (least if to_beat > costs.INSTANT_CONTRACTION else with_full_matrices)
