"""Clifford circuits with any conditionals, shot by shot on Stim's tableau."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import stim
from numpy.typing import NDArray

from qiskit_weyl.simulation.counts.splitting import Subcircuit
from qiskit_weyl.simulation.counts.stabilizer import MAX_STABILIZER_QUBITS, translated
from qiskit_weyl.simulation.program import operations as ops

_TableauStep: TypeAlias = stim.Circuit | ops.Measure | ops.Conditional


def sample_tableau(
    part: Subcircuit, shots: int, rng: np.random.Generator, check: Callable[[], None]
) -> tuple[list[int], NDArray[np.bool_]] | None:
    """Return the part's classical bits and their values, or None if Stim cannot run it."""
    if len(part.qubits) > MAX_STABILIZER_QUBITS or (segments := _segments(part.steps)) is None:
        return None
    clbits = part.clbits
    simulator = stim.TableauSimulator(seed=int(rng.integers(2**63)))
    start = stim.Tableau(len(part.qubits))
    bits = np.empty((shots, len(clbits)), dtype=bool)

    def run(body: Sequence[_TableauStep], values: list[int]) -> None:
        for segment in body:
            if isinstance(segment, ops.Measure):
                true = simulator.measure(segment.sites[0])
                chance = segment.misread[true]
                values[segment.clbit] = true ^ bool(chance and rng.random() < chance)
            elif isinstance(segment, ops.Conditional):
                run(segment.bodies[not segment.condition.holds(values)], values)
            else:
                simulator.do_circuit(segment)

    for shot in range(shots):
        check()
        simulator.set_inverse_tableau(start)
        run(segments, values := [0] * (clbits[-1] + 1))
        bits[shot] = [values[clbit] for clbit in clbits]
    return clbits, bits


def _segments(steps: Sequence[ops.ShotOperation]) -> tuple[_TableauStep, ...] | None:
    """Join the steps between measurements and conditionals into circuits of Stim."""
    segments: list[_TableauStep] = []
    for step in steps:
        if isinstance(step, ops.Measure):
            segments.append(step)
        elif isinstance(step, ops.Conditional):
            met, unmet = map(_segments, step.bodies)
            if met is None or unmet is None:
                return None
            segments.append(step._replace(bodies=(met, unmet)))
        elif (circuit := translated(step)) is None:
            return None
        elif segments and isinstance(segments[-1], stim.Circuit):
            segments[-1] += circuit
        else:
            segments.append(circuit.copy())
    return tuple(segments)
