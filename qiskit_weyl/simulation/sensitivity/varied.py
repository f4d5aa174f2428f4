"""Circuits whose tables depend linearly on some numbers, and the chain rule for those.

The engines skip what is zero in a table, and fusion and light cones do so too. Yet an entry that
is zero can have a derivative. So the program is laid out for *stand-ins*: the tables at a random
point nearby, which are nonzero wherever a table or one of its derivatives is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from qiskit_weyl.algebra.transfer import ROUNDING, embed
from qiskit_weyl.simulation.program.binding import factor_gradient, fill_tables
from qiskit_weyl.simulation.program.chain_rule import ChainRule
from qiskit_weyl.simulation.program.operations import Operation, Table, table
from qiskit_weyl.simulation.program.steps import Program
from qiskit_weyl.simulation.program.template import FusedCircuit, Template
from qiskit_weyl.simulation.solver.plan import CompiledCircuit

# How far a stand-in lies from its table: far above rounding, and harmless in a long product.
_NEARBY = 1e-3


class Slopes(NamedTuple):
    """Derivatives of a table: its flat entry ``entries[k]`` by the number ``numbers[k]``."""

    numbers: NDArray[np.int64]
    entries: NDArray[np.int64]
    values: NDArray[np.float64]

    @classmethod
    def of(cls, numbers: Any, directions: Any) -> "Slopes":
        """Return the slopes of a table whose derivative by each number is one of ``directions``."""
        flat = np.reshape(directions, (len(numbers), -1 if len(numbers) else 0))
        which, entries = np.nonzero(np.abs(flat) >= ROUNDING)
        return cls(np.asarray(numbers, dtype=np.int64)[which], entries, flat[which, entries])

    @classmethod
    def joined(cls, parts: Sequence["Slopes"]) -> "Slopes":
        """Return the slopes of one table by the numbers of all ``parts``."""
        return cls(*map(np.concatenate, zip(cls.of([], []), *parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Varied:
    """A table, and how it changes with the numbers."""

    table: Table
    slopes: Slopes

    @property
    def sites(self) -> tuple[int, ...]:
        """The table's sites."""
        return self.table.sites


class VariedCircuit(CompiledCircuit):
    """A circuit with varied tables, whose entries are laid end to end.

    Attributes:
        entries: The entries of all varied tables.
        slopes: Their derivatives by the numbers, as a sparse array with a row for each entry.
        starts: Where each table's entries begin, by the data of its stand-in.
    """

    def __init__(
        self,
        operations: Sequence[Operation | Varied],
        num_sites: int,
        num_numbers: int,
        *,
        projects: bool,
    ) -> None:
        tables = list(dict.fromkeys(each for each in operations if isinstance(each, Varied)))
        starts = np.cumsum([0, *(16 ** len(each.sites) for each in tables)]).tolist()
        spans = dict(zip(tables, map(slice, starts, starts[1:]), strict=True))
        self.entries = np.frombuffer(b"".join(each.table.data for each in tables))
        numbers, entries, values = Slopes.joined(
            [t.slopes._replace(entries=t.slopes.entries + spans[t].start) for t in tables]
        )
        self.slopes = csr_array((values, (entries, numbers)), (starts[-1], num_numbers))
        # Each table moves on its own, so that no two have the same stand-in.
        self.moves = np.bincount(entries, minlength=starts[-1]) > 0
        shifts = np.random.default_rng(0).uniform(_NEARBY / 2, _NEARBY, starts[-1])
        nearby = self.entries + self.moves * shifts
        stand_ins: dict[Any, Table] = {t: table(nearby[spans[t]], t.sites) for t in tables}
        self.starts = {stand_ins[each].data: spans[each].start for each in tables}
        plain = [stand_ins[each] if isinstance(each, Varied) else each for each in operations]
        super().__init__(plain, num_sites, projects=projects)
        self.fine = _VariedFused(self, plain, num_sites, coarse=False)
        self.coarse = _VariedFused(self, plain, num_sites, coarse=True)


class VariedTemplate(Template):
    """A template whose pattern has the stand-ins, and whose programs have the true tables."""

    def __init__(
        self, circuit: VariedCircuit, operations: Sequence[Operation], num_sites: int, coarse: bool
    ) -> None:
        super().__init__(operations, num_sites, coarse=coarse, varied=circuit.starts)
        self._circuit = circuit
        # For each constant of the products, the entry of the circuit that it is, or −1.
        self._owners = np.full(len(self.products.constants), -1)
        for (factor, width), offset in self.varied.items():
            places, entries = _embedding(factor.sites, width)
            entries = entries + circuit.starts[factor.data]
            self._owners[offset + places] = np.where(circuit.moves[entries], entries, -1)
        constants, moved = self.products.constants.copy(), self._owners >= 0
        constants[moved] = circuit.entries[self._owners[moved]]
        self._true = self.products._replace(constants=constants)

    def bind(self, slots: NDArray[np.float64]) -> Program:
        """Return the program of the true tables for these values of the slots."""
        values = self._values.copy()
        fill_tables(self._true, self.angles(slots), values)
        return Program(self.steps, values)

    def moving(self, angles: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return which of the program's values depend on the numbers, at these angles."""
        true, nearby = np.zeros((2, len(self._values)))
        fill_tables(self._true, angles, true)
        fill_tables(self.products, angles, nearby)
        return np.abs(nearby - true) > ROUNDING

    @cached_property
    def ever_moving(self) -> NDArray[np.bool_]:
        """The values that depend on the numbers at some angles."""
        return self.moving(np.random.default_rng(0).uniform(0.4, 1.2, len(self._offsets)))

    def lessened(
        self, slots: NDArray, values: NDArray, number: int, blocks: NDArray
    ) -> NDArray[np.float64]:
        """Return a program's values with a number lower by 1, given its :meth:`blocks_of`."""
        places, slopes = self._column(number)
        constants, values = self._true.constants.copy(), values.copy()
        constants[places] -= slopes
        fill_tables(
            self._true._replace(blocks=blocks, constants=constants), self.angles(slots), values
        )
        return values

    def blocks_of(self, number: int) -> NDArray[np.int64]:
        """Return the blocks of the products that depend on a number."""
        blocks, factors, _ = self.products
        starts = self._varied_starts
        own = starts[np.unique(np.searchsorted(starts, self._column(number)[0], "right")) - 1]
        used = np.flatnonzero((factors[:, 0] < 0) & np.isin(factors[:, 1], own))
        return blocks[np.unique(np.searchsorted(blocks[:, 2], used, "right")) - 1]

    def _column(self, number: int) -> tuple[NDArray, NDArray]:
        """Return the constants that depend on a number, and their slopes."""
        span = slice(*self._by_number.indptr[number : number + 2])
        return self._by_number.indices[span], self._by_number.data[span]

    @cached_property
    def _varied_starts(self) -> NDArray[np.int64]:
        return np.array(sorted(self.varied.values()), dtype=np.int64)

    @cached_property
    def _by_number(self) -> Any:
        places = np.flatnonzero(self._owners >= 0)
        shape = len(self._owners), len(self._circuit.entries)
        picks = csr_array((np.ones(len(places)), (places, self._owners[places])), shape)
        return (picks @ self._circuit.slopes).tocsc()

    def pull(self, slots: NDArray[np.float64], by_value: NDArray) -> NDArray[np.float64]:
        """Turn derivatives by the moving values into derivatives by the numbers."""
        by_entry = np.zeros(len(self._circuit.entries))
        factor_gradient(self._true, self.angles(slots), by_value, self._owners, by_entry)
        slopes, reached = self._circuit.slopes, np.flatnonzero(by_entry)
        if 4 * len(reached) < len(by_entry):
            slopes, by_entry = slopes[reached], by_entry[reached]
        return slopes.T @ by_entry


class _VariedFused(FusedCircuit):
    def __init__(
        self, circuit: VariedCircuit, operations: Sequence[Any], num_sites: int, *, coarse: bool
    ) -> None:
        super().__init__(operations, num_sites, coarse=coarse)
        self._circuit = circuit

    @cached_property
    def template(self) -> VariedTemplate:
        return VariedTemplate(self._circuit, self._operations, self._num_sites, self._coarse)


class NoiseChainRule(ChainRule):
    """The chain rule from a varied circuit's program to its numbers. The angles are fixed."""

    def __init__(self, fused: FusedCircuit, slots: NDArray, number: int, *, sparse: bool) -> None:
        self.fused, self.slots, self.number, self._sparse = fused, slots, number, sparse

    @property
    def template(self) -> VariedTemplate:
        """The fused circuit's template."""
        assert isinstance(self.fused.template, VariedTemplate)
        return self.fused.template

    @cached_property
    def moving(self) -> NDArray[np.bool_]:
        """The values that depend on the numbers. Only a sparse sum pays for listing too many."""
        template = self.template
        return (
            template.moving(template.angles(self.slots)) if self._sparse else template.ever_moving
        )

    def pull(self, by_value: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn derivatives by the moving values into derivatives by the numbers."""
        return self.template.pull(self.slots, by_value)


@cache
def _embedding(sites: tuple[int, ...], width: int) -> tuple[NDArray, NDArray]:
    """Return where a table's entries lie once it is extended to ``width`` sites, and which."""
    size = 4 ** len(sites)
    marks = embed(np.arange(1.0, size**2 + 1).reshape(size, size), sites, width).ravel()
    return np.flatnonzero(marks), marks[marks != 0].astype(np.int64) - 1
