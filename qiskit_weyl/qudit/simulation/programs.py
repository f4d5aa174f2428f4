"""From a chain to a program: its ends become tables, and neighbouring tables are fused."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.algebra.local import Evolution, Local, Map
from qiskit_weyl.qudit.simulation.chain import Chain
from qiskit_weyl.qudit.simulation.lowering import Lowering
from qiskit_weyl.simulation.program.fusion import Block
from qiskit_weyl.simulation.program.steps import (
    EVOLUTION,
    STATE,
    TABLE,
    ArrayPool,
    Program,
    assemble,
    pack_strings,
    step_of_terms,
)
from qiskit_weyl.simulation.sampler.general_walker import GeneralWalker

# Fusion never adds to the variance, but it makes every wide table distinct. One-site maps join
# their wider neighbours only while the wide tables of all chains have at most this many entries.
_ENTRIES_TO_FUSE = 5e6


def walkers(
    lowering: Lowering, chains: Sequence[Chain], coefficients: Sequence[complex]
) -> list[GeneralWalker]:
    """Return a walker for the real part of each chain times its coefficient."""
    wide = (step for chain in chains for step in chain.maps if len(step.sites) > 1)
    coarse = sum(step.array.size for step in wide if isinstance(step, Local)) <= _ENTRIES_TO_FUSE
    return [
        GeneralWalker(_program(lowering, chain, coarse), pack_strings([[]]), np.array([weight]))
        for chain, weight in zip(chains, coefficients, strict=True)
    ]


def _program(lowering: Lowering, chain: Chain, coarse: bool) -> Program:
    """Return a program whose value on the string of all zeros is the chain's."""
    chain, squares = chain.shortened(merge=coarse), _Squares(lowering)
    starts = [squares(start, 0) for start in chain.starts if not _is_zero_string(start.array)]
    steps = [(TABLE, step) for step in _fused(lowering, [*starts, *chain.maps], coarse)]
    steps += [(STATE, squares(closing, 1)) for closing in chain.closings]
    wires = {site: wire for wire, site in enumerate(chain.sites)}
    listed, values = [], ArrayPool()
    for kind, step in steps:
        kind, terms = (EVOLUTION, step.terms) if isinstance(step, Evolution) else (kind, (step,))
        arrays = [term.array for term in terms]
        offset = values.add(*arrays, key=tuple(map(id, arrays)))
        on_wires = ([(wires[site], 0) for site in term.sites] for term in terms)
        listed.append(step_of_terms(kind, on_wires, offset))
    # The ends are not kept once the walker has its sparse rows.
    lowering.reserve(-squares.size)
    return Program(assemble(listed, len(wires)), values.array(), chain.letters)


class _Squares:
    """Turns vectors into tables that hold them in their first row or column."""

    def __init__(self, lowering: Lowering) -> None:
        self.size = 0
        self._lowering = lowering
        self._known: dict[tuple[bytes, int], NDArray] = {}

    def __call__(self, end: Local, axis: int) -> Local:
        key = end.array.astype(complex).tobytes(), axis
        if key not in self._known:
            self._lowering.reserve(16 * len(end.array) ** 2)
            self.size += 16 * len(end.array) ** 2
            table = np.zeros((len(end.array),) * 2, dtype=end.array.dtype)
            table.swapaxes(0, axis)[0] = end.array
            self._known[key] = table
        return Local(end.sites, self._known[key])


def _is_zero_string(vector: NDArray) -> bool:
    return abs(vector[0] - 1) < 1e-14 and not vector[1:].any()


def _fused(lowering: Lowering, maps: Sequence[Map], coarse: bool) -> list[Map]:
    """Multiply runs on the same sites together and, if ``coarse``, those within a neighbour's."""
    blocks: list[Block | Evolution] = []
    last: dict[int, Block | None] = {}
    for step in maps:
        if isinstance(step, Evolution):
            blocks.append(step)
            last.update(dict.fromkeys(step.sites))
            continue
        before = list(dict.fromkeys(last.get(site) for site in step.sites))
        host = before[0] if len(before) == 1 else None
        if host is None or not (coarse or len(host.sites) == len(step.sites)):
            host = Block(step.sites, [])
            for other in before if coarse else []:
                if other and all(s in step.sites and last[s] is other for s in other.sites):
                    host.factors += other.factors
                    other.factors = []
            blocks.append(host)
            last.update(dict.fromkeys(step.sites, host))
        host.factors.append(step)
    return [
        block if isinstance(block, Evolution) else lowering.product(block.sites, block.factors)
        for block in blocks
        if isinstance(block, Evolution) or block.factors
    ]
