"""Gates that remember their factors, so that derivatives get back to the program's values."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.dense.isometries import Isometries
from qiskit_weyl.simulation.network.gates import GateList, NetworkGate
from qiskit_weyl.simulation.network.layout import without_swaps

_IDENTITY = np.eye(4)


class GateFactor(NamedTuple):
    """A step of the program, as a part of a gate.

    Attributes:
        gate: The step.
        place: Which site of two it acts on, or None if on all.
    """

    gate: NetworkGate
    place: int | None = None

    @property
    def matrix(self) -> NDArray:
        """The step's matrix on all of the gate's sites."""
        own = self.gate.matrix
        assert own is not None
        if self.place is None:
            return own
        return np.kron(_IDENTITY, own) if self.place else np.kron(own, _IDENTITY)


class FactoredCircuit:
    """A circuit without swaps, whose gates on one site have joined the next gate on two.

    Args:
        circuit: The gates, as they were read from a program.
        values: The program's values.
        moving: Whether derivatives are wanted by a step, at the step's offset.

    Attributes:
        circuit: The new gates. The ``offset`` of each is its number here, which equal gates share.
    """

    def __init__(self, circuit: GateList, values: NDArray, moving: NDArray[np.bool_]) -> None:
        self._values = values
        self._products: list[tuple[list[GateFactor], NDArray | None]] = []
        self._numbers: dict[tuple, int] = {}
        marked = [gate._replace(moving=bool(moving[gate.offset])) for gate in circuit.gates]
        circuit = without_swaps(replace(circuit, gates=marked))
        gates: list[NetworkGate] = []
        waiting: dict[int, list[GateFactor]] = defaultdict(list)

        def flush(sites: list[int]) -> None:
            gates.extend(self._product((s,), waiting.pop(s)) for s in sites if s in waiting)

        for gate in circuit.gates:
            if gate.matrix is not None and len(gate.sites) == 1:
                waiting[gate.sites[0]].append(GateFactor(gate))
                continue
            if gate.matrix is None or len(gate.sites) > 2:
                flush(list(gate.sites))
            before = enumerate(waiting.pop(site, ()) for site in gate.sites)
            singles = [GateFactor(factor.gate, place) for place, own in before for factor in own]
            gates.append(self._product(gate.sites, [*singles, GateFactor(gate)]))
        flush(list(waiting))
        self.circuit = replace(circuit, gates=gates)

    def pull(self, by_gate: Mapping[int, NDArray], *, pure: bool) -> NDArray[np.float64]:
        """Return the derivatives by the program's values.

        Args:
            by_gate: For each gate's number, the derivatives by its matrix, or by a wide rotation's
                angle. The real part counts.
            pure: Whether those matrices are for amplitudes.
        """
        by_value = np.zeros(len(self._values))
        for number, own in by_gate.items():
            factors, table = self._products[number]
            if table is None:
                at = factors[0].gate.offset or 0
                by_value[at : at + 2] += own.real * self._values[at : at + 2][::-1] * [-1, 1]
                continue
            slopes = _by_table(own, table) if pure else own.real
            matrices = [factor.matrix for factor in factors]
            earlier = [*accumulate(matrices[:-1], _after, initial=np.eye(len(table)))]
            for factor, matrix, before in reversed([*zip(factors, matrices, earlier, strict=True)]):
                if factor.gate.moving:
                    self._add(by_value, factor, slopes @ before.T)
                slopes = matrix.T @ slopes
        return by_value

    def _add(self, by_value: NDArray, factor: GateFactor, slopes: NDArray) -> None:
        """Add the derivatives by a factor's matrix to those by its step's values."""
        gate = factor.gate
        assert gate.offset is not None
        assert gate.matrix is not None
        span = slice(gate.offset, gate.offset + gate.matrix.size)
        if factor.place is not None:
            slopes = np.einsum("aiaj" if factor.place else "iaja", slopes.reshape(4, 4, 4, 4))
        elif (gate.matrix.ravel() != self._values[span]).any():
            # A swap was taken out of the gate.
            slopes = slopes.reshape(4, 4, 16).swapaxes(0, 1)
        by_value[span] += slopes.ravel()

    def _product(self, sites: tuple[int, ...], factors: list[GateFactor]) -> NetworkGate:
        last = factors[-1].gate
        key = tuple(
            (place, gate.offset, gate.matrix is None or gate.matrix.tobytes())
            for gate, place in factors
        )
        number = self._numbers.setdefault(key, len(self._products))
        if number == len(self._products):
            table = None if last.matrix is None else reduce(_after, (f.matrix for f in factors))
            self._products.append((factors, table))
        moving, table = any(f.gate.moving for f in factors), self._products[number][1]
        return last._replace(sites=sites, matrix=table, offset=number, moving=moving)


def _after(earlier: NDArray, later: NDArray) -> NDArray:
    return later @ earlier


def _by_table(by_unitary: NDArray, table: NDArray) -> NDArray:
    """Turn the derivatives of a real part by a unitary into those by its transfer matrix."""
    size = len(by_unitary)
    isometries = Isometries(table[None], np.ones((1, size), bool))
    unitary = isometries.matrices[0]
    # The unitary's phase is arbitrary, so the derivative by it is only an error of truncation.
    relevant = by_unitary - unitary.conj() * (by_unitary * unitary).sum() / size
    return isometries.pull(relevant[None] / 2)[0]
