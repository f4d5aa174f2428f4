"""Small circuits through Aer's state vectors: 2ⁿ numbers a shot, where a distribution takes 4ⁿ."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Clbit, Instruction, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliError

from qiskit_weyl.algebra.local import Evolution
from qiskit_weyl.algebra.logic import Formula
from qiskit_weyl.algebra.paulis import LETTERS
from qiskit_weyl.exceptions import SimulationCostError, WeylError
from qiskit_weyl.noise.channels import MAX_DENSE_QUBITS, Channel
from qiskit_weyl.noise.physical import physical_kraus
from qiskit_weyl.simulation.counts.density import multiplied
from qiskit_weyl.simulation.counts.splitting import Subcircuit
from qiskit_weyl.simulation.program import operations as ops

# Aer cannot be interrupted, so each call gets about this many updates of an amplitude.
_WORK_AT_A_TIME = 2**30
# Aer takes a condition as a tree, in which a shared gate counts once for each use.
_MAX_TREE = 64


def sample_trajectories(
    part: Subcircuit, shots: int, rng: np.random.Generator, check: Callable[[], None]
) -> tuple[list[int], NDArray[np.bool_]]:
    """Return the part's classical bits and their values in each shot."""
    clbits = part.clbits
    writer = _AerWriter(part)
    writer.write(part.steps)
    # Aer's own removal of idle qubits and gates breaks conditionals. The part has few of them.
    simulator = AerSimulator(
        method="statevector", noise_model=writer.readout_model(), enable_truncation=False
    )
    batch = 2**20
    if part.dynamic or not part.unitary:
        batch = max(_WORK_AT_A_TIME // (len(part.steps) * (2 ** len(part.qubits) + 256)), 16)
    bits = np.empty((shots, len(clbits)), dtype=bool)
    size = -(-writer.circuit.num_clbits // 8)
    for start in range(0, shots, batch):
        check()
        count, seed = min(batch, shots - start), int(rng.integers(2**62))
        result = simulator.run(writer.circuit, shots=count, seed_simulator=seed).result()
        if not result.success:
            raise WeylError(f"Aer could not sample the circuit: {result.status}")
        counts = result.data().get("counts") or {"0x0": count}
        packed = b"".join(int(key, 16).to_bytes(size, "little") for key in counts)
        rows = np.unpackbits(
            np.frombuffer(packed, np.uint8).reshape(-1, size), 1, bitorder="little"
        )
        order = rng.permutation(np.repeat(np.arange(len(counts)), list(counts.values())))
        bits[start : start + count] = rows[order, : len(clbits)]
    return clbits, bits


class _AerWriter:
    """Writes steps as a circuit for Aer, and gathers their readout errors.

    Aer has one readout error for each qubit. A measurement with another, and a part of a large
    condition, go through a spare qubit, which is there only if it is needed.
    """

    def __init__(self, part: Subcircuit) -> None:
        clbits, self._spare = part.clbits, len(part.qubits)
        errors = {(step.sites, step.misread) for step in _all(part.steps, ops.Measure)}
        conditions = (step.condition for step in _all(part.steps, ops.Conditional))
        scratch = max((len(_stored_gates(each)) for each in conditions), default=0)
        spare = scratch > 0 or len(errors) > len(dict(errors))
        self.circuit = QuantumCircuit(self._spare + spare, len(clbits) + scratch)
        self._clbits = dict(zip(clbits, self.circuit.clbits, strict=False))
        self._scratch: list[Clbit] = self.circuit.clbits[len(clbits) :]
        self._misread: dict[int, tuple[float, float]] = {}

    def readout_model(self) -> NoiseModel:
        model = NoiseModel()
        for site, (up, down) in self._misread.items():
            model.add_readout_error([[1 - up, up], [down, 1 - down]], [site])
        return model

    def write(self, steps: Sequence[ops.ShotOperation]) -> None:
        for step in steps:
            if isinstance(step, ops.Measure):
                self._measure(step)
            elif isinstance(step, ops.Conditional):
                with self.circuit.if_test(self._condition(step.condition)) as otherwise:
                    self.write(step.bodies[0])
                with otherwise:
                    self.write(step.bodies[1])
            elif isinstance(step, ops.SparseNoise):
                self.write(ops.channel_operations(step.channel, step.sites))
            elif isinstance(step, ops.Rotation):
                axis = SparsePauliOp("".join(LETTERS[letter] for letter in step.letters[::-1]))
                gates = PauliEvolutionGate(axis, step.angle.offset / 2).definition
                self.circuit.compose(gates, step.sites, inplace=True, copy=False)
            elif isinstance(step, ops.Table) and step.data == ops.reset(0).data:
                self.circuit.reset(step.sites[0])
            else:
                local = ops.renumbered(step, {site: k for k, site in enumerate(step.sites)})
                self.circuit.append(_instruction(local), step.sites, copy=False)

    def _measure(self, measure: ops.Measure) -> None:
        site, (up, down) = measure.sites[0], measure.misread
        if self._misread.setdefault(site, measure.misread) != measure.misread:
            self.circuit.reset(self._spare)
            self.circuit.cx(site, self._spare)
            site, chances = self._spare, np.clip([1 - up, down, up, 1 - down], 0, 1)
            kraus = [jump.reshape(2, 2) for jump in np.diag(np.sqrt(chances)) if jump.any()]
            self.circuit.append(Instruction("kraus", 1, 0, kraus), [site])
        self.circuit.measure(site, self._clbits[measure.clbit])

    def _condition(self, formula: Formula) -> expr.Expr:
        nodes = [expr.lift(False), *(expr.lift(self._clbits[clbit]) for clbit in formula.bits)]
        stored = dict(zip(_stored_gates(formula), self._scratch, strict=False))

        def value(literal: int) -> expr.Expr:
            return expr.logic_not(nodes[literal >> 1]) if literal & 1 else nodes[literal >> 1]

        for index, (xor, left, right) in enumerate(formula.gates):
            node = (expr.bit_xor if xor else expr.logic_and)(value(left), value(right))
            if index in stored:
                self.circuit.reset(self._spare)
                with self.circuit.if_test(node):
                    self.circuit.x(self._spare)
                self.circuit.measure(self._spare, stored[index])
                node = expr.lift(stored[index])
            nodes.append(node)
        return value(formula.output)


def _stored_gates(formula: Formula) -> list[int]:
    """Return the gates whose results go to bits of their own, to keep all trees small."""
    sizes, stored = [1] * (1 + len(formula.bits)), []
    for index, (_, left, right) in enumerate(formula.gates):
        sizes.append(sizes[left >> 1] + sizes[right >> 1])
        if sizes[-1] > _MAX_TREE:
            sizes[-1] = 1
            stored.append(index)
    return stored


def _all(steps: Sequence[ops.ShotOperation], kind: type) -> Iterator[Any]:
    """Yield the steps of one kind, also those within conditionals."""
    for step in steps:
        if isinstance(step, kind):
            yield step
        for body in step.bodies if isinstance(step, ops.Conditional) else ():
            yield from _all(body, kind)


@lru_cache(maxsize=1024)
def _instruction(step: ops.Table | ops.Mixture | Evolution) -> Instruction:
    width = len(step.sites)
    if isinstance(step, ops.Mixture):
        errors = [dict(error) for error in ((), *step.errors)]
        labels = ["".join(LETTERS[e.get(k, 0)] for k in reversed(range(width))) for e in errors]
        probabilities = [max(1 - sum(step.probabilities), 0), *step.probabilities]
        return PauliError(labels, probabilities).to_quantum_error().to_instruction()
    if width > MAX_DENSE_QUBITS:
        raise SimulationCostError(
            f"A continuous evolution on more than {MAX_DENSE_QUBITS} qubits cannot be sampled "
            "together with mid-circuit measurements. Use WeylEstimator for expectation values."
        )
    matrix = step.matrix if isinstance(step, ops.Table) else multiplied([step], step.sites).matrix
    # The likeliest operator goes first, since Aer tries them in turn.
    kraus = list(physical_kraus(Channel(matrix))[::-1])
    if len(kraus) == 1:
        return UnitaryGate(kraus[0], check_input=False)
    return Instruction("kraus", width, 0, kraus)
