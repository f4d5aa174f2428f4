"""A fused circuit that waits for its angles. It is built once and bound many times."""

from collections.abc import Container, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.transfer import embed, tidy
from qiskit_weyl.simulation.program.binding import Products, fill_tables, rotate
from qiskit_weyl.simulation.program.cone import ConeTracer
from qiskit_weyl.simulation.program.fusion import Block, fuse
from qiskit_weyl.simulation.program.operations import (
    Angle,
    Evolution,
    Mixture,
    Operation,
    Rotation,
    Table,
    renumbered,
)
from qiskit_weyl.simulation.program.steps import (
    EVOLUTION,
    MIXTURE,
    ROTATION,
    STATE,
    TABLE,
    ArrayPool,
    Program,
    Step,
    assemble,
    step_of_terms,
)
from qiskit_weyl.simulation.runtime.collector import collector_paused


class Template:
    """The Heisenberg program of a qubit circuit that starts in |0…0⟩, with open angles.

    Attributes:
        steps: The program's structure.
        products: How the tables that depend on an angle are multiplied together.
        varied: The tables whose data were named in ``varied`` stay factors of ``products``. This
            has the offset of each in the constants, by its placed table and its block's width.
    """

    @collector_paused()
    def __init__(
        self,
        operations: Sequence[Operation],
        num_sites: int,
        *,
        coarse: bool,
        varied: Container[bytes] = (),
    ) -> None:
        builder = _Builder(varied)
        blocks = fuse(operations, num_sites, coarse=coarse)
        self.steps = assemble([builder.add(block) for block in reversed(blocks)], num_sites)
        self.products, self.varied = builder.products(), builder.varied
        self._values = builder.values.array()
        self._offsets = np.array([angle.offset for angle in builder.angles])
        terms = [(k, *term) for k, angle in enumerate(builder.angles) for term in angle.terms]
        rotations, slots, self._factors = np.array(terms).reshape(-1, 3).T
        self._rotations, self._slots = rotations.astype(int), slots.astype(int)

    def angles(self, slots: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the angle of each rotation in :attr:`products`."""
        weights = self._factors * slots[self._slots]
        return self._offsets + np.bincount(self._rotations, weights, len(self._offsets))

    def angle_rows(self, slots: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return a row of :meth:`angles` for each row of values of the slots."""
        rows, count = len(slots), len(self._offsets)
        places = np.add.outer(count * np.arange(rows), self._rotations).ravel()
        weights = (self._factors * slots[:, self._slots]).ravel()
        return self._offsets + np.bincount(places, weights, rows * count).reshape(rows, count)

    def slot_gradient(self, angle_gradient: NDArray, num_slots: int) -> NDArray:
        """Turn derivatives by the rotations' angles into derivatives by the slots."""
        return np.bincount(self._slots, self._factors * angle_gradient[self._rotations], num_slots)

    def bind(self, slots: NDArray[np.float64]) -> Program:
        """Return the program for these values of the slots."""
        return self._with_angles(self.angles(slots))

    @cached_property
    def pattern(self) -> Program:
        """A program whose tables are nonzero wherever some binding's are."""
        generic = np.random.default_rng(0).uniform(0.4, 1.2, len(self._offsets))
        return self._with_angles(generic)

    def _with_angles(self, angles: NDArray[np.float64]) -> Program:
        values = self._values.copy()
        fill_tables(self.products, angles, values)
        return Program(self.steps, values)


class FusedCircuit:
    """A circuit at one level of fusion (see :func:`.fuse`). It is compiled when first used."""

    def __init__(self, operations: Sequence[Operation], num_sites: int, *, coarse: bool) -> None:
        self._operations, self._num_sites, self._coarse = operations, num_sites, coarse

    @cached_property
    def template(self) -> Template:
        """The program, with open angles."""
        return Template(self._operations, self._num_sites, coarse=self._coarse)

    @cached_property
    def tracer(self) -> ConeTracer:
        """Traces cones that hold for all angles."""
        return ConeTracer(self.template.pattern)


class _Builder:
    """Lays out the numbers of a program, and lists the tables that depend on an angle."""

    def __init__(self, varied: Container[bytes]) -> None:
        self.varied: dict[tuple[Table, int], int] = {}
        self._varied_data = varied
        self.values = ArrayPool()
        self.angles: list[Angle] = []
        self._constants = ArrayPool()
        self._steps: dict[tuple, Step] = {}
        self._tables: dict[tuple, int] = {}
        self._blocks: list[tuple[int, int, int, int]] = []
        self._factors: list[tuple[int, int]] = []

    def add(self, block: Block) -> Step:
        """Lay out a block's numbers, and return its step."""
        first = block.factors[0]
        if block.local:
            # Equal blocks, as of a repeated layer, share one step.
            placed = block.sites, block.state, *block.factors
            if (step := self._steps.get(placed)) is None:
                kind, axes = STATE if block.state else TABLE, bytes(len(block.sites))
                step = Step(kind, block.sites, axes, self._table_offset(block))
                self._steps[placed] = step
            return step
        if isinstance(first, Rotation):
            return Step(ROTATION, first.sites, first.letters, self._add_rotation(first))
        if isinstance(first, Mixture):
            offset = self.values.add(np.array(first.probabilities), key=first)
            return step_of_terms(MIXTURE, first.errors, offset)
        assert isinstance(first, Evolution)
        offset = self.values.add(*(term.matrix for term in first.terms), key=first)
        return step_of_terms(EVOLUTION, ([(s, 0) for s in t.sites] for t in first.terms), offset)

    def products(self) -> Products:
        return Products(
            np.array(self._blocks, dtype=np.int64).reshape(-1, 4),
            np.array(self._factors, dtype=np.int64).reshape(-1, 2),
            self._constants.array(),
        )

    def _add_rotation(self, rotation: Rotation) -> int:
        if not rotation.angle.terms:
            angle = rotation.angle.offset
            return self.values.add(tidy(np.array([np.cos(angle), np.sin(angle)])))
        return self._add_product(np.zeros(2), 0, [self._open_rotation(0, rotation.angle)])

    def _table_offset(self, block: Block) -> int:
        """Return where a block's table lies. Equal tables are stored once, wherever they act."""
        place = {site: k for k, site in enumerate(block.sites)}
        factors = tuple([renumbered(factor, place) for factor in block.factors])
        if (offset := self._tables.get(factors)) is None:
            self._tables[factors] = offset = self._add_table(factors, len(block.sites))
        return offset

    def _add_table(self, factors: tuple[Table | Rotation, ...], width: int) -> int:
        """Multiply fixed factors now, or note them for :func:`.fill_tables` if any may change."""
        if not any(map(_is_open, factors)) and not any(map(self._is_varied, factors)):
            matrix = _fixed_matrix(factors[0], width)
            for factor in factors[1:]:
                matrix = tidy(_fixed_matrix(factor, width) @ matrix)
            return self.values.add(matrix)
        codes = [
            self._open_rotation(_generator(factor), factor.angle)
            if isinstance(factor, Rotation) and factor.angle.terms
            else (-1, self._add_constant(factor, width))
            for factor in factors
        ]
        return self._add_product(np.zeros(16**width), 4**width, codes)

    def _is_varied(self, factor: Table | Rotation) -> bool:
        return isinstance(factor, Table) and factor.data in self._varied_data

    def _add_constant(self, factor: Table | Rotation, width: int) -> int:
        offset = self._constants.add(_fixed_matrix(factor, width), key=(factor, width))
        if isinstance(factor, Table) and self._is_varied(factor):
            self.varied[factor, width] = offset
        return offset

    def _open_rotation(self, generator: int, angle: Angle) -> tuple[int, int]:
        self.angles.append(angle)
        return generator, len(self.angles) - 1

    def _add_product(self, room: NDArray, size: int, codes: list[tuple[int, int]]) -> int:
        offset, first = self.values.add(room), len(self._factors)
        self._factors += codes
        self._blocks.append((offset, size, first, len(self._factors)))
        return offset


def _is_open(factor: Operation) -> bool:
    return isinstance(factor, Rotation) and bool(factor.angle.terms)


def _generator(rotation: Rotation) -> int:
    return sum(letter << 2 * k for k, letter in zip(rotation.sites, rotation.letters, strict=True))


def _fixed_matrix(factor: Table | Rotation, width: int) -> NDArray[np.float64]:
    if isinstance(factor, Table) and factor.sites == tuple(range(width)):
        return factor.matrix
    return _embedded(factor, width) if width <= 2 else _embedded.__wrapped__(factor, width)


@lru_cache(maxsize=4096)
def _embedded(factor: Table | Rotation, width: int) -> NDArray[np.float64]:
    if isinstance(factor, Table):
        return embed(factor.matrix, factor.sites, width)
    matrix = np.eye(4**width)
    rotate(matrix, _generator(factor), factor.angle.offset)
    return tidy(matrix)
