"""Fusion: neighbouring operations become one block, and so one step of the program."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from qiskit_weyl.simulation.program.operations import Operation, Rotation, Table, reset

_Factor = TypeVar("_Factor")


@dataclass(eq=False)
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
    history = [[block] for block in blocks]
    for operation in operations:
        sites = operation.sites
        local = isinstance(operation, Table) or (isinstance(operation, Rotation) and len(sites) < 3)
        host = _host(operation, history, coarse) if local else None
        if host is None:
            host = Block(sites, [], local)
            if coarse and local and len(sites) == 2:
                _absorb_single_sites(host, history)
            blocks.append(host)
            for site in sites:
                history[site].append(host)
        elif len(sites) == 2:
            _absorb_single_sites(host, history)
        host.factors.append(operation)
    return [block for block in blocks if block.factors]


def _host(operation: Operation, history: list[list[Block]], coarse: bool) -> Block | None:
    """Return the earlier block that can take a local operation."""
    sites = operation.sites
    if len(sites) == 1:
        last = history[sites[0]][-1]
        fits = len(last.sites) == 1 or (len(last.sites) == 2 and (coarse or _diagonal(operation)))
        return last if last.local and fits else None
    if len(sites) == 2:
        first, *others = (_last_wide_block(history[site]) for site in sites)
    else:
        first, *others = (history[site][-1] for site in sites)
    same = first.local and len(first.sites) == len(sites) and all(b is first for b in others)
    return first if same else None


def _last_wide_block(blocks: list[Block]) -> Block:
    return blocks[-2] if len(blocks) > 1 and _is_single(blocks[-1]) else blocks[-1]


def _absorb_single_sites(host: Block, history: list[list[Block]]) -> None:
    for site in host.sites:
        if _is_single(history[site][-1]):
            single = history[site].pop()
            host.factors += single.factors
            single.factors = []


def _is_single(block: Block) -> bool:
    return block.local and len(block.sites) == 1


def _diagonal(operation: Operation) -> bool:
    return isinstance(operation, Table) and _diagonal_data(operation.data)


@lru_cache(maxsize=4096)
def _diagonal_data(data: bytes) -> bool:
    matrix = np.frombuffer(data).reshape(4, 4)
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
