"""Everything about a task that does not depend on its angles. It is worked out once, on demand."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation import costs
from qiskit_weyl.simulation.dense.contraction import Contraction
from qiskit_weyl.simulation.dense.pure import MAX_WIRES, PureContraction
from qiskit_weyl.simulation.program.cone import Cone, ConeTracer
from qiskit_weyl.simulation.program.operations import Evolution, Operation
from qiskit_weyl.simulation.program.steps import EVOLUTION, Strings
from qiskit_weyl.simulation.program.template import Template
from qiskit_weyl.simulation.sparse.propagator import Layout

AnyContraction = Contraction | PureContraction


class FusedCircuit:
    """A circuit at one level of fusion (see :func:`.fuse`)."""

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


class CompiledCircuit:
    """A noisy circuit in both forms: coarse for the dense engine, and fine for the others.

    Attributes:
        projects: Whether the last operations turn the observable's Paulis into projectors.
        evolves: Whether the circuit holds a continuous evolution.
    """

    def __init__(
        self, operations: Sequence[Operation], num_sites: int, *, projects: bool = False
    ) -> None:
        self.projects = projects
        self.evolves = any(isinstance(operation, Evolution) for operation in operations)
        self.fine = FusedCircuit(operations, num_sites, coarse=False)
        self.coarse = FusedCircuit(operations, num_sites, coarse=True)


class StringGroup:
    """Strings whose cones cover the same qubits, so that they can be handled together.

    Attributes:
        compiled: The circuit.
        strings: The strings.
        indices: Their positions in the plan's list.
    """

    def __init__(
        self, compiled: CompiledCircuit, strings: Strings, indices: NDArray[np.int64]
    ) -> None:
        self.compiled, self.strings, self.indices = compiled, strings, indices
        self._subsets: dict[bytes, StringGroup] = {}

    def subset(self, chosen: NDArray[np.bool_]) -> "StringGroup":
        """Return the cluster of some of the strings."""
        if chosen.all():
            return self
        if (key := np.packbits(chosen).tobytes()) not in self._subsets:
            strings = self.strings.take(np.flatnonzero(chosen))
            self._subsets[key] = StringGroup(self.compiled, strings, self.indices[chosen])
        return self._subsets[key]

    @cached_property
    def cone(self) -> Cone:
        """The cone in the fine form."""
        return self.compiled.fine.tracer.trace(self.strings)

    @cached_property
    def layout(self) -> Layout:
        """The cone as the sparse engine needs it."""
        return Layout.of(self.cone)

    @cached_property
    def evolves(self) -> bool:
        """Whether the cone holds a continuous evolution."""
        return self.compiled.evolves and bool((self.cone.steps.kinds == EVOLUTION).any())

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
        return sum(contraction.cost for contraction in self.contractions)

    @cached_property
    def dense_memory(self) -> float:
        """The bytes that the largest contraction needs."""
        return max(contraction.memory for contraction in self.contractions)

    def _contraction(self, strings: Strings) -> AnyContraction:
        """Return the cheaper way to the strings' values: by a density matrix or a statevector."""
        form = self.compiled.coarse
        dense = Contraction.of(form.tracer.trace(strings))
        if dense.cost > costs.PURE_CALL and dense.cone.steps.num_sites <= MAX_WIRES:
            pure = PureContraction(dense.cone)
            if pure.cost < dense.cost and pure.applies(form.template.pattern.values):
                return pure
        return dense


class Plan:
    """A circuit, and the distinct non-identity strings whose values are wanted."""

    def __init__(self, compiled: CompiledCircuit, strings: Strings) -> None:
        self.compiled = compiled
        self.whole = StringGroup(compiled, strings, np.arange(strings.size))

    @cached_property
    def fine_groups(self) -> list[StringGroup]:
        """The clusters for the sampler and the sparse engine."""
        return self._clusters(self.compiled.fine)[0]

    @cached_property
    def coarse_groups(self) -> list[StringGroup]:
        """The clusters when the dense engine may be used: just one, if that is cheaper."""
        clusters, qubits = self._clusters(self.compiled.coarse)
        if len(clusters) > 1 and qubits <= MAX_WIRES:
            joint, spent = self.whole.joint, 0.0
            for cluster in clusters:
                spent += cluster.dense_cost
                if spent > joint.cost:
                    self.whole.contractions = [joint]
                    return [self.whole]
        return clusters

    @property
    def known_cost(self) -> float:
        """The nominal nanoseconds of the dense engine, or inf if they are not worked out yet."""
        if "coarse_groups" not in vars(self):
            return np.inf
        return sum(vars(cluster).get("dense_cost", np.inf) for cluster in self.coarse_groups)

    def _clusters(self, form: FusedCircuit) -> tuple[list[StringGroup], int]:
        """Return the clusters, and the number of qubits in all their cones."""
        strings = self.whole.strings
        groups, covered = form.tracer.clusters(strings), 0
        for mask in groups:
            covered |= mask
        indices = [np.array(group) for group in groups.values()]
        return [
            StringGroup(self.compiled, strings.take(i), i) for i in indices
        ], covered.bit_count()
