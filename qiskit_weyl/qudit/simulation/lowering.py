"""From a circuit to chains, in one basis and picture: noisy gates, light cones and the ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Local, Map, apply_map, transposed
from qiskit_weyl.algebra.transfer import embed, overlaps, tidy
from qiskit_weyl.qudit.circuit import QuditCircuit
from qiskit_weyl.qudit.instructions import AnyInstruction, QuditInstruction, is_gate
from qiskit_weyl.qudit.maps import Transfers
from qiskit_weyl.qudit.simulation.chain import Chain
from qiskit_weyl.qudit.simulation.observables import Product
from qiskit_weyl.simulation.runtime.control import Control

PICTURES = ("heisenberg", "schrodinger")
# A matrix is held as itself, in a program's values, and as alias tables if it is dense.
_COPIES = 4


class NoisyGate(NamedTuple):
    """An instruction, and the channels on its qudits that follow it directly."""

    position: int
    instructions: list[AnyInstruction]


class Lowering:
    """A circuit and its input state in one basis and picture.

    Attributes:
        gates: The noisy gates, in the circuit's order.
        letters: The size of the basis.
    """

    def __init__(
        self, circuit: QuditCircuit, state: NDArray, basis: NDArray, picture: str, control: Control
    ) -> None:
        self.gates, self.letters = _noisy_gates(circuit), len(basis)
        self._basis, self._heisenberg, self._control = basis, picture == "heisenberg", control
        self._state = tidy(np.einsum("lij,qij->ql", basis.conj(), state))
        self._identity = self._factor(np.eye(circuit.dim))
        self._transfers = Transfers(basis, self.reserve)
        self._maps: dict[int, list[Map]] = {}
        self._products: dict[tuple, tuple[Sequence[Local], NDArray]] = {}
        self._oriented: dict[int, NDArray] = {}
        self._bytes = 0.0

    def reserve(self, size: float) -> None:
        """Account for a new matrix of ``size`` bytes, and raise if time or memory has run out."""
        self._bytes += size
        self._control.check()
        self._control.require_memory(_COPIES * self._bytes)

    def maps(self, gate: NoisyGate) -> list[Map]:
        """Return a noisy gate as maps that commute, with a row for the letters before a step."""
        if gate.position not in self._maps:
            maps = [self._orient(step) for i in gate.instructions for step in self._transfers(i)]
            if len(gate.instructions) > 1:
                factors = [step for step in maps if isinstance(step, Local)]
                sites = gate.instructions[0].qudits
                maps = [self.product(sites, factors[::-1] if self._heisenberg else factors)]
            self._maps[gate.position] = maps
        return self._maps[gate.position]

    def product(self, sites: tuple[int, ...], factors: Sequence[Local]) -> Local:
        """Return the product of maps within ``sites``, given in the order of a path."""
        if len(factors) == 1:
            return factors[0]
        places = [tuple(map(sites.index, factor.sites)) for factor in factors]
        key = tuple(zip((id(factor.array) for factor in factors), places, strict=True))
        if key not in self._products:  # Holding the factors keeps their ids from being reused.
            self.reserve(16 * self.letters ** (2 * len(sites)))
            matrix = embed(factors[-1].array, places[-1], len(sites), self.letters)
            for factor in factors[-2::-1]:
                matrix = apply_map(factor, sites, matrix, self.letters)
            self._products[key] = factors, tidy(matrix, np.abs(matrix).max())
        return Local(sites, self._products[key][1])

    def ends(self, product: Product, sites: Sequence[int]) -> tuple[list[Local], list[Local]]:
        """Return the start and closing vectors on sites that include the product's."""
        observed = [Local(qudits, self._factor(matrix)) for qudits, matrix in product]
        covered = {site for factor in product for site in factor.sites}
        observed += [Local((site,), self._identity) for site in sites if site not in covered]
        state = [Local((site,), self._state[site]) for site in sites]
        return (observed, state) if self._heisenberg else (state, observed)

    def chain(self, product: Product) -> Chain:
        """Return the chain of a product on its light cone.

        What lies outside preserves the trace, so it can be left out in any basis and picture.
        """
        reached = {site for factor in product for site in factor.sites}
        maps: list[Map] = []
        for gate in reversed(self.gates):
            if not reached.isdisjoint(gate.instructions[0].qudits):
                inside = [step for step in self.maps(gate) if not reached.isdisjoint(step.sites)]
                reached.update(site for step in inside for site in step.sites)
                maps += inside
        starts, closings = self.ends(product, sorted(reached))
        return Chain(starts, maps if self._heisenberg else maps[::-1], closings, self.letters)

    def _factor(self, matrix: NDArray) -> NDArray:
        """Return tr(O B) / d^n for every string B."""
        return overlaps(matrix.conj().T, self._basis).conj() / len(matrix)

    def _orient(self, step: Map) -> Map:
        if self._heisenberg:
            return step
        if not isinstance(step, Local):
            return transposed(step)
        # Equal gates must stay one object, by which their products and tables are shared.
        return Local(step.sites, self._oriented.setdefault(id(step.array), step.array.T))


def _noisy_gates(circuit: QuditCircuit) -> list[NoisyGate]:
    """Join each channel to the gate that it directly follows on all its qudits."""
    gates: list[NoisyGate] = []
    last: dict[int, int] = {}
    for instruction in circuit.instructions:
        hosts = {last.get(qudit, -1) for qudit in instruction.qudits}
        if isinstance(instruction, QuditInstruction) and not is_gate(instruction):
            host = hosts.pop()
            if not hosts and host >= 0 and is_gate(gates[host].instructions[0]):
                gates[host].instructions.append(instruction)
                continue
        last.update(dict.fromkeys(instruction.qudits, len(gates)))
        gates.append(NoisyGate(len(gates), [instruction]))
    return gates
