"""A light cone as gates in the circuit's order, on Pauli coefficients or on amplitudes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.weyl import commutation_exponents, weyl_basis
from qiskit_weyl.exceptions import SimulationCostError
from qiskit_weyl.simulation.dense.isometries import Isometries
from qiskit_weyl.simulation.network.sums import ProductTerm
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.steps import (
    LAST,
    MIXTURE,
    PHASES,
    ROTATION,
    STATE,
    TABLE,
    Program,
    Strings,
)

PAULIS = weyl_basis(2)
_SIGNS = 1.0 - 2 * commutation_exponents(2, 1)
# For each letter g, the matrix of P → g P on Pauli coefficients. That of P → P g is its conjugate.
_LEFT = np.array([np.eye(4)[np.arange(4) ^ g] * 1j ** PHASES[g] for g in range(4)])


class NetworkGate(NamedTuple):
    """A linear map on some sites.

    Attributes:
        sites: The sites, with the most significant digit of ``matrix`` first.
        matrix: The map, unless it is a rotation or a mixture on many sites.
        terms: Such a map, as a sum of products of one-site matrices, by the position in ``sites``.
        unitary: For such a rotation, the same for its matrix on amplitudes.
        offset: Where the map's numbers begin in the program's values, unless it is derived. A swap
            may since have been taken out of ``matrix``.
        moving: Whether derivatives by the map are wanted, so that it has to stay in one piece.
    """

    sites: tuple[int, ...]
    matrix: NDArray | None
    terms: list[ProductTerm] | None = None
    unitary: list[ProductTerm] | None = None
    offset: int | None = None
    moving: bool = False

    def products(self) -> list[ProductTerm]:
        """Return the map as a sum of products, by site."""
        terms = _expanded(self.matrix, len(self.sites)) if self.terms is None else self.terms
        return [(c, {self.sites[k]: factor for k, factor in own.items()}) for c, own in terms]


@dataclass(frozen=True)
class GateList:
    """A product state, gates, and an observable, as Pauli coefficients or else for amplitudes.

    Attributes:
        states: The vector of each site.
        gates: The gates, in the circuit's order.
        terms: The observable. For amplitudes its factors are matrices, and otherwise vectors.
        pure: Whether all this is for amplitudes.
    """

    states: dict[int, NDArray]
    gates: list[NetworkGate]
    terms: list[ProductTerm]
    pure: bool = False


def read_cone(program: Program, cone: Cone, strings: Strings, weights: NDArray) -> GateList:
    """Return the gates in the cone of some strings, on the sites of the whole program.

    Raises:
        SimulationCostError: If the cone holds a continuous evolution.
    """
    steps, values = program.steps, program.values
    kinds, starts, all_sites, offsets = (
        array.tolist() for array in (steps.kinds, steps.starts, steps.sites, steps.offsets)
    )
    gates = []
    for place, step in enumerate(cone.indices.tolist()):
        sites, offset = tuple(all_sites[starts[step] : starts[step + 1]]), offsets[step]
        if kinds[step] == TABLE:
            matrix = values[offset : offset + 16 ** len(sites)].reshape(4 ** len(sites), -1)
            gates.append(NetworkGate(sites[::-1], matrix, offset=offset))
        elif kinds[step] in (ROTATION, MIXTURE):
            entries = slice(*cone.steps.starts[place : place + 2])
            axes, wires = cone.steps.axes[entries].tolist(), cone.steps.sites[entries].tolist()
            gates += _wide_gates(kinds[step], sites, axes, wires, values, offset)
        elif kinds[step] != STATE:
            raise SimulationCostError(
                'A tensor network cannot hold a wide LindbladEvolution. Use method="auto".'
            )
    pairs = list(zip(strings.sites.tolist(), np.eye(4)[strings.letters], strict=True))
    bounds = zip(weights.tolist(), strings.starts[:-1], strings.starts[1:], strict=True)
    terms: list[ProductTerm] = [(weight, dict(pairs[begin:end])) for weight, begin, end in bounds]
    used = {site for gate in gates for site in gate.sites} | {site for site, _ in pairs}
    firsts = ((all_sites[starts[k]], offsets[k]) for k in np.flatnonzero(steps.kinds == STATE))
    states = {site: values[at : at + 16 : 4] for site, at in sorted(firsts) if site in used}
    return GateList(states, gates[::-1], terms)


def without_single_gates(circuit: GateList) -> GateList:
    """Multiply the gates on one site into the next gate on two, or else into the observable."""
    waiting: dict[int, NDArray] = {}
    gates, identity = [], np.eye(4)
    for gate in circuit.gates:
        sites, matrix = gate.sites, gate.matrix
        if matrix is not None and len(sites) == 1:
            waiting[sites[0]] = matrix @ waiting[sites[0]] if sites[0] in waiting else matrix
            continue
        if matrix is None or len(sites) > 2:
            gates += [NetworkGate((site,), waiting.pop(site)) for site in sites if site in waiting]
        elif not waiting.keys().isdisjoint(sites):
            first, second = (waiting.pop(site, identity) for site in sites)
            both = (first[:, None, :, None] * second[:, None]).reshape(16, 16)
            gate = NetworkGate(sites, matrix @ both)
        gates.append(gate)
    # Every map preserves the trace, so it leaves the identity as it is.
    terms: list[ProductTerm] = [
        (weight, {site: own @ waiting.get(site, identity) for site, own in factors.items()})
        for weight, factors in circuit.terms
    ]
    return GateList(circuit.states, gates, terms)


def for_amplitudes(circuit: GateList) -> GateList | None:
    """Return the same circuit for a pure state, or None if it has noise."""
    gates, vectors = list(circuit.gates), np.array(list(circuit.states.values()))
    if np.abs((vectors**2).sum(axis=1) - 2).max() > 1e-12:
        return None
    tables = [k for k, gate in enumerate(gates) if gate.matrix is not None]
    if any(gate.matrix is None and gate.unitary is None for gate in gates):
        return None
    for width in {len(gates[k].sites) for k in tables}:
        chosen = [k for k in tables if len(gates[k].sites) == width]
        if (found := each_distinct(_unitaries, [gates[k].matrix for k in chosen])) is None:
            return None
        for k, unitary in zip(chosen, found, strict=True):
            gates[k] = gates[k]._replace(matrix=unitary)
    gates = [gate._replace(terms=gate.unitary) for gate in gates]
    amplitudes = np.linalg.eigh(np.tensordot(vectors, PAULIS, 1))[1][:, :, -1]
    terms: list[ProductTerm] = [
        (weight, {site: np.tensordot(own, PAULIS, 1) for site, own in factors.items()})
        for weight, factors in circuit.terms
    ]
    return GateList(dict(zip(circuit.states, amplitudes, strict=True)), gates, terms, pure=True)


def each_distinct(function: Callable[[NDArray], NDArray | None], matrices: list) -> NDArray | None:
    """Return what a function of a stack gives for each matrix, working on equal ones once."""
    places: dict[bytes, int] = {}
    index = [places.setdefault(matrix.tobytes(), len(places)) for matrix in matrices]
    found = function(np.frombuffer(b"".join(places)).reshape(-1, *matrices[0].shape))
    return None if found is None else found[index]


def _unitaries(tables: NDArray) -> NDArray | None:
    size = tables.shape[1]
    # A channel is unitary if and only if its transfer matrix is orthogonal.
    if np.abs((tables**2).sum(axis=(1, 2)) - size).max() > 1e-11 * size:
        return None
    isometries = Isometries(tables, np.ones((len(tables), round(size**0.5)), bool))
    return isometries.matrices if isometries.exact else None


def _wide_gates(
    kind: int, sites: tuple[int, ...], axes: list[int], wires: list[int], values: NDArray, at: int
) -> Iterator[NetworkGate]:
    """Yield a rotation, or a mixture without the sites that hold only the identity, if any."""
    if kind == ROTATION:
        half = np.arctan2(values[at + 1], values[at]) / 2
        cosine, sine = np.cos(half), np.sin(half)
        left = dict(enumerate(_LEFT[axes]))
        # ρ → cos² ρ + sin² GρG − i sin cos (Gρ − ρG), for the half angle.
        terms: list[ProductTerm] = [
            (cosine**2, {}),
            (sine**2, {k: np.diag(_SIGNS[axis]) for k, axis in enumerate(axes)}),
            (-1j * sine * cosine, left),
            (1j * sine * cosine, {k: factor.conj() for k, factor in left.items()}),
        ]
        unitary: list[ProductTerm] = [(cosine, {}), (-1j * sine, dict(enumerate(PAULIS[axes])))]
        yield NetworkGate(sites, None, terms, unitary, at)
        return
    used = list(dict.fromkeys(site for site, wire in zip(sites, wires, strict=True) if wire >= 0))
    errors: list[dict[int, NDArray]] = [{}]
    for site, axis, wire in zip(sites, axes, wires, strict=True):
        if wire >= 0:
            errors[-1][used.index(site)] = np.diag(_SIGNS[axis % LAST])
        if axis >= LAST:
            errors.append({})
    chances = values[at : at + len(errors) - 1].tolist()
    if used:
        terms = list(zip([*chances, 1 - sum(chances)], errors, strict=True))
        yield NetworkGate(tuple(used), None, terms, offset=at)


def _expanded(matrix: NDArray | None, width: int) -> list[ProductTerm]:
    """Return a matrix as a sum over the entries of all of its sites but the last."""
    assert matrix is not None
    size = round(len(matrix) ** (1 / width))
    order = [axis for site in range(width) for axis in (site, width + site)]
    blocks = matrix.reshape((size,) * 2 * width).transpose(order).reshape(-1, size, size)
    units = np.eye(size * size).reshape(-1, size, size)
    return [
        (1.0, dict(enumerate([*units[list(index)], block])))
        for index, block in zip(product(range(size * size), repeat=width - 1), blocks, strict=True)
        if block.any()
    ]
