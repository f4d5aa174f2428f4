"""Splitting a sum of strings into shards that cannot meet during a range of steps.

Steps leave much of a string unchanged: other sites, and often one bit of their own (a layer of RX
keeps every z bit). Strings that differ there never merge. Hashing what is unchanged therefore
gives shards that fit in the cache and run on separate threads, with no exchange between them.
"""

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.program.steps import MIXTURE
from qiskit_weyl.simulation.runtime.bits import LOW_BITS, MIXER
from qiskit_weyl.simulation.runtime.jit import kernel, subroutine
from qiskit_weyl.simulation.sparse.rules import (
    KEEPS_PARITY,
    KEEPS_SUPPORT,
    KEEPS_X,
    KEEPS_Z,
    MONOMIAL,
    Rules,
)

# A range ends before one shard would take more than this fraction of the strings.
_LARGEST_FRACTION = 1 / 12


@kernel
def choose_range(
    rules: Rules, sample: NDArray, span: tuple[int, int], masks: NDArray, bins: NDArray
) -> int:
    """Return how far from ``span[0]`` the sampled strings stay well spread over shards.

    Args:
        rules: The steps.
        sample: A block of typical strings.
        span: The steps that may be included. The first that merges strings always is.
        masks: Of shape (2, 3, words). The first item receives the masks for :func:`partition`.
        bins: Scratch space, as long as the sample and 256 more.
    """
    steps, chosen, trial = rules.steps, masks[0], masks[1]
    for word in range(masks.shape[2]):
        chosen[0, word], chosen[1, word], chosen[2, word] = -1, LOW_BITS, LOW_BITS
        trial[0, word], trial[1, word], trial[2, word] = -1, LOW_BITS, LOW_BITS
    merges, changed = False, False
    for step in range(span[0], span[1]):
        for entry in range(steps.starts[step], steps.starts[step + 1]):
            slot, keeps = steps.sites[entry], rules.keeps[entry]
            if keeps != 15:
                word, shift = slot >> 5, 2 * (slot & 31)
                for row, lost in (
                    (0, ~keeps & (KEEPS_X | KEEPS_Z)),
                    (1, np.int64(not keeps & KEEPS_PARITY)),
                    (2, np.int64(not keeps & KEEPS_SUPPORT)),
                ):
                    changed |= trial[row, word] & lost << shift != 0
                    trial[row, word] &= ~(lost << shift)
        # What a step without merging changes matters only if a merging step follows it.
        if steps.kinds[step] != MONOMIAL and steps.kinds[step] != MIXTURE:
            if merges and changed and _largest_fraction(sample, trial, bins) > _LARGEST_FRACTION:
                return step
            merges, changed = True, False
            for row in range(3):
                for word in range(masks.shape[2]):
                    chosen[row, word] = trial[row, word]
    return span[1]


@kernel
def partition(
    block: NDArray, masks: NDArray, salt: int, bins: NDArray, bounds: NDArray, out: NDArray
) -> None:
    """Copy a block into ``out`` sorted by shard. Shard k ends up in ``bounds[k]:bounds[k + 1]``.

    ``bounds`` is zero and two longer than the number of shards; ``bins`` is scratch space.
    """
    count = block.shape[1]
    _assign(block, masks, salt, len(bounds) - 2, bins)
    for string in range(count):
        bounds[np.uint64(bins[string] + 2)] += 1
    for shard in range(2, len(bounds)):
        bounds[shard] += bounds[shard - 1]
    for string in range(count):
        cursor = np.uint64(bins[string] + 1)
        bins[string] = bounds[cursor]
        bounds[cursor] += 1
    for word in range(len(block)):
        source, target = block[word], out[word]
        for string in range(count):
            target[np.uint64(bins[string])] = source[string]


@subroutine
def _assign(block: NDArray, masks: NDArray, salt: int, shards: int, bins: NDArray) -> None:
    """Write each string's shard into ``bins``: a hash of the bits that ``masks`` selects."""
    count = block.shape[1]
    for string in range(count):
        bins[string] = salt
    for word in range(len(block) - 1):
        words, bits, parity, support = block[word], masks[0, word], masks[1, word], masks[2, word]
        # The other two functions go into the bits of the sites that keep neither x nor z.
        free = ~(bits | bits >> 1) & LOW_BITS
        parity, support = parity & free, (support & free) << 1
        for string in range(count):
            x = words[string]
            key = (x & bits) | ((x ^ x >> 1) & parity) | ((x | x << 1) & support)
            mixed = (bins[string] ^ key) * MIXER
            bins[string] = mixed ^ (mixed >> 32 & 0xFFFF_FFFF)
    for string in range(count):
        bins[string] = (bins[string] * MIXER >> 32 & 0xFFFF_FFFF) * shards >> 32


@subroutine
def _largest_fraction(sample: NDArray, masks: NDArray, bins: NDArray) -> float:
    """Return the fraction of the sample that falls into its fullest shard."""
    count = sample.shape[1]
    _assign(sample, masks, count, len(bins) - count, bins)
    largest = 0
    for index in range(count, len(bins)):
        bins[index] = 0
    for string in range(count):
        bins[count + bins[string]] += 1
        largest = max(largest, bins[count + bins[string]])
    return largest / count
