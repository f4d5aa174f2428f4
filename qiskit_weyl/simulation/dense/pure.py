"""Exact values of noiseless cones from a statevector, which has 2^n entries in place of 4^n."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.isometries import Isometries
from qiskit_weyl.simulation.dense.pure_kernel import (
    add_pauli,
    environment,
    overlaps,
    rotate,
    transform,
)
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.steps import ROTATION, STATE, Strings
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress

#: A statevector on more qubits would not fit in any memory that is likely to be allowed.
MAX_WIRES = 32

_GROUPS_A_TASK = 2**16
_AMPLITUDES_BETWEEN_CHECKS = 2**24

Vector = NDArray[np.complex128]


class PureContraction:
    """A cone, laid out for a statevector that gains a qubit wherever a wire begins.

    Attributes:
        cone: The cone, of at most :data:`MAX_WIRES` wires.
        steps: Its steps.
        cost: The nominal time in nanoseconds.
        memory: The size of the vector in bytes.
    """

    def __init__(self, cone: Cone) -> None:
        self.cone, self.steps = cone, cone.steps
        starts, sites = cone.steps.starts, cone.steps.sites
        # The state meets the steps from the last to the first.
        last = (
            len(sites) - 1 - np.unique(sites[::-1], return_index=True)[1][-cone.steps.num_sites :]
        )
        self._bits = np.argsort(np.argsort(-last))
        self._begins = np.isin(np.arange(len(sites)), last)
        self._sizes = 2 ** np.append(self._begins[::-1].cumsum()[::-1], 0)[starts[:-1]]
        passes = np.where(
            cone.steps.kinds == ROTATION, 1, np.maximum(2 ** np.diff(starts) // 2, 2) / 2
        )
        self.memory = 16 * 2.0**cone.steps.num_sites
        amplitudes = float(passes @ self._sizes) + cone.strings.size * self.memory / 32
        self.cost = (
            costs.PURE_AMPLITUDE * amplitudes + costs.PURE_STEP * len(passes) + costs.PURE_CALL
        )

    def applies(self, values: NDArray) -> bool:
        """Return whether every step keeps a pure state pure, for these values."""
        known = (self.steps.kinds <= STATE) | (self.steps.kinds == ROTATION)
        return bool(known.all()) and all(group.exact for _, _, group in self._isometries(values))

    def contract(self, values: NDArray, control: Control) -> NDArray[np.float64]:
        """Return the value of each of the cone's strings."""
        control.require_memory(self.memory)
        state = self._prepare(values, self._matrices(values), control)
        xs, zs, phases = self._masks(self.cone.strings)
        found, batch = np.empty(len(xs), complex), max(_AMPLITUDES_BETWEEN_CHECKS // len(state), 1)

        def measure(start: int, control: Control) -> None:
            control.check()
            part = slice(start, start + batch)
            overlaps(state, state, xs[part], zs[part], found[part])

        control.map(measure, range(0, len(xs), batch))
        return (phases * found).real

    def differentiate(
        self, values: NDArray, coefficients: NDArray, control: Control
    ) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        """Yield places in ``values`` and the derivatives there of a weighted sum of the strings."""
        control.require_memory(2 * self.memory)
        matrices = self._matrices(values)
        state = self._prepare(values, matrices, control)
        image = np.zeros_like(state)
        for x, z, factor in zip(*self._masks(self.cone.strings, coefficients), strict=True):
            control.check()
            add_pauli(image, state, x, z, factor)
        environments = {step: np.zeros_like(matrix) for step, matrix in matrices.items()}
        for step, size in enumerate(self._sizes.tolist()):
            if step not in matrices:
                xs, zs, phases = self._axis(step)
                overlap, offset = np.empty(1, complex), self.steps.offsets[step]
                overlaps(image[:size], state[:size], xs, zs, overlap)
                slope = (phases * overlap).imag
                yield offset + np.arange(2), slope * (-values[offset + 1], values[offset])
            self._apply(step, state[:size], values, matrices, control, inverse=True)
            if step in matrices:
                environment(image[:size], state[:size], self._offsets[step], environments[step])
            self._apply(step, image[:size], values, matrices, control, inverse=True)
        for chosen, entries, group in self._isometries(values):
            yield entries.ravel(), group.pull(np.array([environments[s] for s in chosen])).ravel()

    def _prepare(self, values: NDArray, matrices: dict[int, NDArray], control: Control) -> Vector:
        """Return the statevector at the end of the cone."""
        state = np.zeros(2**self.steps.num_sites, complex)
        state[0] = 1
        with progress("Simulating") as report:
            for step, size in reversed(list(enumerate(self._sizes.tolist()))):
                self._apply(step, state[:size], values, matrices, control, inverse=False)
                report(1 - step / len(self._sizes))
        return state

    def _apply(
        self,
        step: int,
        vector: Vector,
        values: NDArray,
        matrices: dict[int, NDArray],
        control: Control,
        *,
        inverse: bool,
    ) -> None:
        """Apply a step's matrix, or its rotation cos(θ/2) − i sin(θ/2) G, or the inverse."""
        control.check()
        if step not in matrices:
            (x,), (z,), (phase,) = self._axis(step)
            offset = self.steps.offsets[step]
            half = np.arctan2(values[offset + 1], values[offset]) / (-2 if inverse else 2)
            rotate(vector, x, z, np.cos(half), -1j * np.sin(half) * phase)
            return
        matrix = matrices[step].conj().T.copy() if inverse else matrices[step]
        offsets, groups = self._offsets[step], len(vector) // len(matrix)
        if groups <= _GROUPS_A_TASK:
            transform(vector, matrix, offsets, 0, groups)
            return
        control.map(
            lambda start, _: transform(vector, matrix, offsets, start, start + _GROUPS_A_TASK),
            range(0, groups, _GROUPS_A_TASK),
        )

    def _matrices(self, values: NDArray) -> dict[int, NDArray]:
        groups = self._isometries(values)
        return {s: m for chosen, _, g in groups for s, m in zip(chosen, g.matrices, strict=True)}

    def _isometries(self, values: NDArray) -> Iterator[tuple[list[int], NDArray, Isometries]]:
        """Yield, for each width, the table steps, their places in ``values`` and their matrices."""
        for chosen, inputs in self._tables:
            size = inputs.shape[1] ** 2
            entries = self.steps.offsets[chosen, None] + np.arange(size * size)
            yield chosen, entries, Isometries(values[entries].reshape(-1, size, size), inputs)

    @cached_property
    def _tables(self) -> list[tuple[list[int], NDArray[np.bool_]]]:
        """For each width, the table steps and the basis states that can enter each."""
        widths = np.where(self.steps.kinds <= STATE, np.diff(self.steps.starts), 0)
        groups = []
        for width in np.unique(widths[widths > 0]).tolist():
            chosen = np.flatnonzero(widths == width)
            begins = self._begins[self.steps.starts[chosen, None] + np.arange(width)]
            fresh = begins @ 2 ** np.arange(width)
            groups.append((chosen.tolist(), np.arange(2**width) & fresh[:, None] == 0))
        return groups

    @cached_property
    def _offsets(self) -> dict[int, NDArray[np.int64]]:
        """For each table step, where its basis states lie in the vector."""
        offsets: dict[int, NDArray[np.int64]] = {}
        for chosen, inputs in self._tables:
            sites = np.arange(inputs.shape[1].bit_length() - 1)
            strides = 2 ** self._bits[self.steps.sites[self.steps.starts[chosen, None] + sites]]
            digits = np.arange(inputs.shape[1]) >> sites[:, None] & 1
            offsets.update(zip(chosen, strides @ digits, strict=True))
        return offsets

    def _axis(self, step: int) -> tuple[NDArray, NDArray, NDArray]:
        xs, zs, phases = self._axes
        return xs[step : step + 1], zs[step : step + 1], phases[step : step + 1]

    @cached_property
    def _axes(self) -> tuple[NDArray, NDArray, NDArray]:
        return self._masks(Strings(self.steps.starts, self.steps.sites, self.steps.axes))

    def _masks(
        self, strings: Strings, factors: NDArray | float = 1.0
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Write strings, times ``factors``, as c · X^x Z^z, and return x, z and c."""
        letters, bits = strings.letters.astype(np.int64), self._bits[strings.sites]
        parts = (letters & 1) << bits, (letters >> 1) << bits, letters // 3
        xs, zs, num_y = (np.add.reduceat(part, strings.starts[:-1]) for part in parts)
        return xs, zs, factors * np.array([1, 1j, -1, -1j])[num_y % 4]
