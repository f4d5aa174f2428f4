"""The mean over the frames that the noise in twirled boxes meets.

Noise whose frame is independent of all others is replaced by its own twirl. Where several channels
meet the same random bits, as those of two gates on one qubit of a box do, their coherent errors add
up before the mean is taken. Those bits become classical sites, which control the Paulis.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from qiskit_weyl.algebra.local import connected_sites
from qiskit_weyl.algebra.weyl import commutation_exponents
from qiskit_weyl.circuits.dynamic.sites import controlled
from qiskit_weyl.circuits.twirling.entries import LoweredInstruction
from qiskit_weyl.circuits.twirling.exposure import Exposure, Exposures
from qiskit_weyl.circuits.twirling.frames import independent, paulis_by_bit
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.placement import NoiseSource, twirled_matrix
from qiskit_weyl.simulation.program import operations as ops

_SIGNS = 1.0 - 2 * commutation_exponents(2, 1)


class TwirlMean:
    """A lowered circuit, averaged over the twirls of its boxes.

    Args:
        entries: The circuit without any twirl.
        exposures: The frames in it.
        lower_noise: Lowers a channel of the model.
        first_site: The first site that is free to hold a random bit.
        ends: Whether nothing follows the entries, not even an observable.

    Attributes:
        entries: The averaged circuit.
        num_sites: The first site that is still free.
    """

    def __init__(
        self,
        entries: Sequence[LoweredInstruction],
        exposures: Exposures,
        lower_noise: Callable[[NoiseSource], LoweredInstruction],
        first_site: int,
        *,
        ends: bool,
    ) -> None:
        self._plain, self._lower_noise, self.num_sites = entries, lower_noise, first_site
        self._replaced: dict[int, list[LoweredInstruction]] = {}
        # The sites of random bits, by the qubit that they serve, and where each is last needed.
        self._sites: dict[int, dict[int, int]] = defaultdict(dict)
        idle = "barrier", "delay"
        busy = (k for k, each in enumerate(entries) if not each.noise and each.name not in idle)
        self._last = {qubit: k for k in busy for qubit in entries[k].qubits} if ends else {}
        for exposure in exposures.invariant:
            self._twirl_alone(exposure)
        for cluster in _clusters(exposures.varying):
            self._average(cluster)
        self.entries = [
            new for k, entry in enumerate(entries) for new in self._replaced.get(k, [entry])
        ]

    def _average(self, cluster: list[Exposure]) -> None:
        last = self._plain[cluster[-1].position]
        one_qubit = all(self._plain[each.position].qubits == last.qubits for each in cluster)
        final = not last.operations or self._last.get(last.qubits[0]) == cluster[-1].position
        # A lopsided readout adds a constant to Z, which earlier noise on that qubit cannot change.
        if last.name == "measure" and len(cluster[-1].frame) == 1 and one_qubit and final:
            self._twirl_alone(cluster.pop())
        rank, sums = independent(part for each in cluster for part in each.frame)
        if rank == sum(independent(each.frame)[0] for each in cluster):
            for exposure in cluster:
                self._twirl_alone(exposure)
        else:
            self._twirl_together(cluster, rank, iter(sums))

    def _twirl_alone(self, exposure: Exposure) -> None:
        entry, rank = self._plain[exposure.position], independent(exposure.frame)[0]
        full = rank == len(exposure.frame)
        group = tuple(sorted(set(paulis_by_bit(exposure.frame).values())))
        if entry.noise is not None:
            source = entry.noise._replace(twirled=full, subgroup=() if full else group)
            entry = self._lower_noise(source)
        elif entry.name != "measure":
            (step,) = entry.operations
            table = ops.table(twirled_matrix(step.matrix, group), step.sites)
            entry = replace(entry, operations=[table])
        elif not full:
            raise _joint_measurement(entry)
        elif entry.operations:
            (step,) = entry.operations
            entry = replace(entry, operations=[step._replace(misread=(sum(step.misread) / 2,) * 2)])
        self._replaced[exposure.position] = [entry]

    def _twirl_together(self, cluster: list[Exposure], rank: int, sums: Iterator[set[int]]) -> None:
        """Conjugate each channel by its frame, whose X and Z parts are ``sums`` of random bits."""
        sites = self._free_sites(rank, cluster)
        drawn: set[int] = set()
        for position, _ in cluster:
            entry = self._plain[position]
            if entry.name == "measure":
                raise _joint_measurement(entry)
            draws, paulis = [], []
            for qubit in entry.qubits:
                x, z = next(sums), next(sums)
                for bit in sorted(x | z):
                    if bit not in drawn:
                        drawn.add(bit)
                        draws.append(ops.reset(sites[bit], 0.5))
                    pauli = ops.table(np.diag(_SIGNS[(bit in x) + 2 * (bit in z)]), (qubit,))
                    paulis += controlled(pauli, sites[bit], 1)
            before = [LoweredInstruction("", step.sites, [step]) for step in [*draws, *paulis]]
            self._replaced[position] = [*before, entry, *before[len(draws) :]]

    def _free_sites(self, number: int, cluster: list[Exposure]) -> list[int]:
        """Reserve sites. Each serves one qubit only, so as not to join parts of the circuit."""
        first, last = cluster[0].position, cluster[-1].position
        pool = self._sites[min(self._plain[first].qubits)]
        sites = [site for site, needed in pool.items() if needed < first][:number]
        while len(sites) < number:
            sites.append(self.num_sites)
            self.num_sites += 1
        pool.update(dict.fromkeys(sites, last))
        return sites


def _clusters(exposures: Sequence[Exposure]) -> list[list[Exposure]]:
    """Group, in order, the exposures that share random bits. Those without any are left out."""
    bits = [sorted(frozenset().union(*each.frame)) for each in exposures]
    groups = connected_sites(filter(None, bits))
    group_of = {bit: number for number, group in enumerate(groups) for bit in group}
    clusters = defaultdict(list)
    for exposure, own in zip(exposures, bits, strict=True):
        if own:
            clusters[group_of[own[0]]].append(exposure)
    return list(clusters.values())


def _joint_measurement(entry: LoweredInstruction) -> WeylError:
    return WeylError(
        f"The measurement of qubit {entry.qubits[0]} is not twirled in full, or shares its Twirl "
        "with other noise that is not a Pauli channel. Give the measurement a box of its own with "
        "Twirl(group='pauli'), or use a model whose readout is symmetric."
    )
