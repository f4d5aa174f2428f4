"""Cache blocking: gates are ordered into passes, each on few enough qubits to work tile by tile."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import dropwhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.statevector.pass_kernel import BitGates, Pass, backward, forward
from qiskit_weyl.simulation.dense.statevector.simd import LANE_BITS
from qiskit_weyl.simulation.runtime.bits import popcount
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.jit import kernel
from qiskit_weyl.simulation.runtime.progress_bar import progress

Vector = NDArray[np.complex128]

# A tile of 2^14 amplitudes fits in a second-level cache. It holds the vector's lowest bits,
# so that it is read from memory in runs.
_TILE_BITS, _LOW_BITS = 14, 0b1111
# A pass has at most this many gates, and the search for them passes over at most as many.
_LONGEST = 1024
# A task updates about this many amplitudes, unless a pass would then have too many tasks.
_TASK_SIZE, _MOST_TASKS = 2**22, 256


class BlockedGates:
    """Gates on a statevector of ``width`` bits, at least ``LANE_BITS`` more than any matrix has.

    With ``growing``, the state begins as |0…0⟩, and a pass leaves out the bits not yet reached.
    """

    def __init__(self, gates: BitGates, width: int, *, growing: bool) -> None:
        self.gates, self.passes = gates, []
        touched = np.bitwise_or.reduceat(1 << gates.bits, gates.starts[:-1])
        turns = _turns(touched, gates.xs, min(width, _TILE_BITS))
        order, alive = np.argsort(turns, kind="stable"), 0 if growing else width
        for chosen in np.split(order, np.flatnonzero(np.diff(turns[order])) + 1):
            flipped = int(np.bitwise_or.reduce(gates.xs[chosen]))
            reached = int(touched[chosen].max()).bit_length()
            alive = max(alive, reached, min(flipped.bit_count() + LANE_BITS, width))
            basis = _basis(flipped, alive)
            pivots = [1 << direction.bit_length() - 1 for direction in basis]
            rows = int(gates.sizes[chosen].max(initial=2))
            self.passes.append(Pass(chosen, np.array(basis), np.array(pivots), alive, rows))

    def cost(self, products: NDArray) -> float:
        """Return the nominal nanoseconds, given each gate's multiplications for an amplitude."""
        amplitudes = np.array([2.0**own.width for own in self.passes])
        each = np.array([products[own.gates].sum() for own in self.passes]) * costs.PURE_PRODUCT
        return float(amplitudes @ (costs.PURE_COPY + each)) + costs.PURE_PASS * len(self.passes)

    def apply(self, numbers: Vector, state: Vector, control: Control) -> None:
        """Apply the gates, which have these numbers."""
        with progress("Simulating") as report:
            for done, own in enumerate(self.passes, 1):
                _on_tiles(partial(forward, self.gates, own, numbers, state), own, control)
                report(done / len(self.passes))

    def reverse(
        self, inverses: Vector, state: Vector, image: Vector, wanted: NDArray, control: Control
    ) -> Vector:
        """Undo the gates on both vectors, and return what :func:`.backward` finds for some.

        The results are laid out as the numbers are. Gates that share their numbers add up.
        """
        gates, total = self.gates, np.zeros_like(inverses)
        lengths = np.maximum(gates.sizes**2, 1) * wanted
        needed = list(dropwhile(lambda own: not wanted[own.gates].any(), self.passes))
        with progress("Differentiating") as report:
            for done, own in enumerate(reversed(needed), 1):
                bounds = np.append(0, lengths[own.gates].cumsum())
                undo = partial(backward, gates, own, inverses, (state, image), bounds=bounds)
                shifts = np.repeat(gates.places[own.gates] - bounds[:-1], lengths[own.gates])
                np.add.at(total, shifts + np.arange(bounds[-1]), sum(_on_tiles(undo, own, control)))
                report(done / len(needed))
        return total


def in_spans(
    function: Callable[[tuple[int, int]], Any], count: int, size: float, control: Control
) -> list:
    """Call a function on spans that cover ``range(count)``, whose items touch ``size`` amplitudes.

    The spans do not depend on the threads, so neither does the rounding of a sum over them.
    """
    step = max(int(_TASK_SIZE // size), 1)

    def run(start: int, own: Control) -> Any:
        own.check()
        return function((start, min(start + step, count)))

    return control.map(run, range(0, count, step))


def _on_tiles(function: Callable[[tuple[int, int]], Any], own: Pass, control: Control) -> list:
    tiles = 1 << own.width - len(own.basis)
    size = min(len(own.gates) + 3 << len(own.basis), _TASK_SIZE * _MOST_TASKS / tiles)
    return in_spans(function, tiles, size, control)


def _basis(flipped: int, width: int) -> list[int]:
    """Return the directions of tiles that hold the bits ``flipped``, or else that one direction."""
    size = min(width, _TILE_BITS)
    if _fits(flipped, size):
        last = list(_bits(flipped))
    else:
        last, flipped = [flipped], 1 << flipped.bit_length() - 1
    return list(_bits((1 << width) - 1 & ~flipped))[: size - len(last)] + last


def _bits(mask: int) -> Iterator[int]:
    return (1 << bit for bit in range(mask.bit_length()) if mask >> bit & 1)


@kernel
def _fits(flipped: int, size: int) -> bool:
    """Return whether tiles of ``size`` bits can hold some bits, besides lanes and the low bits."""
    return popcount(flipped) + LANE_BITS <= size and popcount(flipped | _LOW_BITS) <= _TILE_BITS


@kernel
def _turns(touched: NDArray, xs: NDArray, size: int) -> NDArray:
    """Return each gate's pass. A pass takes every gate that fits and waits for no other.

    A rotation that flips too many bits to fit has a pass to itself.
    """
    turns, turn = np.zeros(len(xs), np.int64), 0
    for first in range(len(xs)):
        if turns[first]:
            continue
        turn += 1
        turns[first], flipped, blocked, taken, skipped = turn, xs[first], 0, 1, 0
        for gate in range(first + 1, len(xs)):
            if taken == _LONGEST or skipped == _LONGEST:
                break
            if turns[gate]:
                continue
            if not touched[gate] & blocked and _fits(flipped | xs[gate], size):
                turns[gate], flipped, taken = turn, flipped | xs[gate], taken + 1
            else:
                blocked, skipped = blocked | touched[gate], skipped + 1
    return turns
