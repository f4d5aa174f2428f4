"""Fusion: neighbouring operations become one block, and so one step of the program."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from qiskit_weyl.simulation.program.operations import Operation, Rotation, Table, reset

_Factor = TypeVar("_Factor")


@dataclass(eq=False, slots=True)
class Block(Generic[_Factor]):
    """Operations that are multiplied into one step.

    Attributes:
        sites: The sites of the step.
        factors: The operations, in the circuit's order.
        local: Whether the step is a table. If not, it has one factor only.
        state: Whether the step is one site's input state.
    """

    sites: tuple[int, ...]
    factors: list[_Factor]
    local: bool = True
    state: bool = False


def fuse(operations: Iterable[Operation], num_sites: int, *, coarse: bool) -> list[Block]:
    """Fuse a circuit that starts in |0…0⟩ into blocks, in the circuit's order.

    Noise joins its gate, runs on one site or on one pair become one block, and leading one-qubit
    gates join the input state. None of that adds branches to a path. With ``coarse``, every
    one-site block also joins a two-site neighbour: the tables get denser, but the dense engine,
    which pays for each pass over its vector, needs a third of the passes.
    """
    zero = reset(0).data
    blocks = [Block((site,), [Table((site,), zero)], state=True) for site in range(num_sites)]
    # For each site, the last block that is wide or not local, and the one-site block after that.
    wide: list[Block | None] = [None] * num_sites
    single: list[Block | None] = [*blocks]
    for operation in operations:
        sites = operation.sites
        local = isinstance(operation, Table) or (isinstance(operation, Rotation) and len(sites) < 3)
        if local and len(sites) == 1:
            host = single[sites[0]]
            if host is None:
                host = wide[sites[0]]
                joins = coarse or (isinstance(operation, Table) and _is_diagonal(operation.data))
                if not (joins and host and host.local and len(host.sites) == 2):
                    single[sites[0]] = host = Block(sites, [])
                    blocks.append(host)
            host.factors.append(operation)
            continue
        pair, host = local and len(sites) == 2, wide[sites[0]] if local and sites else None
        for site in sites:
            if wide[site] is not host or (single[site] and not pair):
                host = None
        absorbs = pair
        if not (host and host.local and len(host.sites) == len(sites)):
            absorbs, host = pair and coarse, Block(sites, [], local)
            blocks.append(host)
        for site in host.sites:
            if absorbs and (earlier := single[site]):
                host.factors += earlier.factors
                earlier.factors = []
            wide[site], single[site] = host, None
        host.factors.append(operation)
    return [block for block in blocks if block.factors]


@lru_cache(maxsize=4096)
def _is_diagonal(data: bytes) -> bool:
    matrix = np.frombuffer(data).reshape(4, 4)
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
