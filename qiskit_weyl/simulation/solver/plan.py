"""What can be worked out about a circuit and its strings without the angles: once, on demand."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import accumulate
from operator import or_

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.batch import BatchContraction
from qiskit_weyl.simulation.dense.contraction import Contraction
from qiskit_weyl.simulation.dense.pure import MAX_WIRES, PureContraction
from qiskit_weyl.simulation.dense.statevector.final_maps import FinalMaps
from qiskit_weyl.simulation.program.cone import Cone
from qiskit_weyl.simulation.program.operations import Evolution, Operation, Table
from qiskit_weyl.simulation.program.steps import EVOLUTION, Strings
from qiskit_weyl.simulation.program.template import FusedCircuit
from qiskit_weyl.simulation.sparse.propagator import Layout

AnyContraction = Contraction | PureContraction


class CompiledCircuit:
    """A noisy circuit, fused coarsely for the dense engine and finely for the others.

    ``final`` has the last few operations again, if those are readout errors or projectors.

    Attributes:
        operations: The circuit before any fusion.
        projects: Whether the last operations turn the observable's Paulis into projectors.
        evolves: Whether the circuit holds a continuous evolution.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        num_sites: int,
        *,
        projects: bool = False,
        final: Sequence[Table] = (),
    ) -> None:
        self.operations, self.projects, self._final = operations, projects, final
        self.evolves = Evolution in set(map(type, operations))
        self.fine = FusedCircuit(operations, num_sites, coarse=False)
        self.coarse = FusedCircuit(operations, num_sites, coarse=True)

    @cached_property
    def final_maps(self) -> FinalMaps:
        """The maps that a statevector must take out of the coarse program's last tables."""
        return FinalMaps(self._final, self.coarse.template.steps)


class StringGroup:
    """Strings whose cones cover the same qubits, so that they can be handled together.

    Attributes:
        circuit: The circuit.
        strings: The strings.
        indices: Their positions in the plan's list.
    """

    def __init__(
        self, circuit: CompiledCircuit, strings: Strings, indices: NDArray[np.int64]
    ) -> None:
        self.circuit, self.strings, self.indices = circuit, strings, indices
        self._subsets: dict[bytes, StringGroup] = {}

    def take(self, positions: NDArray[np.int64]) -> "StringGroup":
        """Return the group of the strings at some positions."""
        return StringGroup(self.circuit, self.strings.take(positions), self.indices[positions])

    def subset(self, chosen: NDArray[np.bool_]) -> "StringGroup":
        """Return the group of the chosen strings, which is kept with what is known about it."""
        if chosen.all():
            return self
        if (key := np.packbits(chosen).tobytes()) not in self._subsets:
            self._subsets[key] = self.take(np.flatnonzero(chosen))
        return self._subsets[key]

    @cached_property
    def cone(self) -> Cone:
        """The light cone in the finely fused circuit."""
        return self.circuit.fine.tracer.trace(self.strings)

    @cached_property
    def layout(self) -> Layout:
        """The cone as the sparse engine needs it."""
        return Layout.of(self.cone)

    @cached_property
    def evolves(self) -> bool:
        """Whether the cone holds a continuous evolution."""
        return self.circuit.evolves and bool((self.cone.steps.kinds == EVOLUTION).any())

    @cached_property
    def joint(self) -> AnyContraction:
        """One contraction for all the strings."""
        return self._contraction(self.strings)

    @cached_property
    def qubits(self) -> int:
        """The number of qubits in the cone."""
        return len(np.unique(self.joint.cone.reach))

    @cached_property
    def contractions(self) -> list[AnyContraction]:
        """The cheaper of one contraction for all strings and one for each, in their order."""
        count, joint = self.strings.size, self.joint
        if count == 1 or joint.cost <= costs.PLANNING * count:
            return [joint]
        singles, spent = [], 0.0
        for index in range(count):
            string = self.strings.take(np.array([index]))
            singles.append(self._contraction(string))
            spent += singles[-1].cost
            if spent * count / len(singles) >= min(joint.cost, 1e13):
                return [joint]
        return singles

    @cached_property
    def dense_cost(self) -> float:
        """The nominal nanoseconds of the contractions."""
        return sum(contraction.value_cost for contraction in self.contractions)

    @cached_property
    def stepwise_cost(self) -> float:
        """The same without tiles, as in reverse mode. Contractions are chosen by this."""
        return sum(contraction.cost for contraction in self.contractions)

    @cached_property
    def dense_memory(self) -> float:
        """The bytes that the largest contraction needs."""
        return max(contraction.memory for contraction in self.contractions)

    def _contraction(self, strings: Strings) -> AnyContraction:
        """Return the cheaper way to the strings' values: by a density matrix or a statevector."""
        fused = self.circuit.coarse
        dense = Contraction.of(fused.tracer.trace(strings))
        pattern, final = fused.template.pattern, self.circuit.final_maps
        return PureContraction.of(dense.cone, pattern, final, dense.cost) or dense


class Plan:
    """A circuit, and the distinct non-identity strings whose values are wanted."""

    def __init__(self, circuit: CompiledCircuit, strings: Strings) -> None:
        self.circuit = circuit
        self.whole = StringGroup(circuit, strings, np.arange(strings.size))

    def groups(self, method: str) -> list[StringGroup]:
        """Return the strings, grouped by their light cones in the circuit that a method uses."""
        return self._coarse_groups if method in ("auto", "exact") else self._fine_groups

    @cached_property
    def batch(self) -> BatchContraction:
        """The dense engine's way to all the strings at many sets of angles."""
        parts = [
            part
            for group in self._coarse_groups
            for part in zip(
                group.contractions, np.split(group.indices, len(group.contractions)), strict=True
            )
        ]
        return BatchContraction(self.circuit.coarse.template, parts)

    @property
    def known_cost(self) -> float:
        """The nominal nanoseconds of the dense engine, or inf if they are not worked out yet."""
        if "_coarse_groups" not in vars(self):
            return np.inf
        return sum(vars(group).get("dense_cost", np.inf) for group in self._coarse_groups)

    @cached_property
    def _fine_groups(self) -> list[StringGroup]:
        return self._by_cone(self.circuit.fine)[0]

    @cached_property
    def _coarse_groups(self) -> list[StringGroup]:
        """The groups for the dense engine. All strings form one group if that is cheaper."""
        groups, qubits = self._by_cone(self.circuit.coarse)
        if len(groups) > 1 and qubits <= MAX_WIRES:
            joint = self.whole.joint
            if any(spent > joint.cost for spent in accumulate(g.stepwise_cost for g in groups)):
                self.whole.contractions = [joint]
                return [self.whole]
        return groups

    def _by_cone(self, fused: FusedCircuit) -> tuple[list[StringGroup], int]:
        """Return the groups, and the number of qubits in all their cones."""
        by_mask = fused.tracer.group(self.whole.strings)
        groups = [self.whole.take(np.array(indices)) for indices in by_mask.values()]
        return groups, reduce(or_, by_mask, 0).bit_count()


class BoundPlan:
    """A plan with its angles. It keeps what the dense engine found, for the next observable."""

    def __init__(self, plan: Plan, slots: NDArray[np.float64]) -> None:
        self.plan, self.slots = plan, slots
        self.known: dict[StringGroup, NDArray[np.float64]] = {}

    @cached_property
    def fine_values(self) -> NDArray[np.float64]:
        """The values of the finely fused program."""
        return self.plan.circuit.fine.template.bind(self.slots).values

    @cached_property
    def coarse_values(self) -> NDArray[np.float64]:
        """The values of the coarsely fused program."""
        return self.plan.circuit.coarse.template.bind(self.slots).values
