"""Qubit reuse: a qubit that is done with is reset, and stands in for one that has yet to start."""

from collections.abc import Iterator
from itertools import count

from qiskit_weyl.simulation.counts.splitting import Subcircuit
from qiskit_weyl.simulation.program import operations as ops


def with_reuse(part: Subcircuit) -> Subcircuit:
    """Return a circuit with the same results, on as few sites as a greedy order of steps needs."""
    last = {site: index for index, step in enumerate(part.steps) for site in step.sites}
    place: dict[int, int] = {}
    free: list[int] = []
    fresh = count()
    steps: list[ops.ShotOperation] = []
    for index in _latest_order(part.steps, sorted(set(last.values()))):
        step = part.steps[index]
        for site in step.sites:
            if site not in place:
                steps += [ops.reset(free[-1])] if free else []
                place[site] = free.pop() if free else next(fresh)
        steps.append(ops.renumbered(step, place))
        free += [place[site] for site in step.sites if last[site] == index]
    return Subcircuit(steps, part.qubits[: next(fresh)], dynamic=True)


def _latest_order(steps: list[ops.ShotOperation], ends: list[int]) -> Iterator[int]:
    """Yield each step only once the next of the ``ends`` needs it."""
    latest: dict[int, int] = {}
    before = []
    for index, step in enumerate(steps):
        wires = [*step.sites, *(~clbit for clbit in ops.clbits_of(step))]
        before.append(sorted({latest[wire] for wire in wires if wire in latest}, reverse=True))
        latest.update(dict.fromkeys(wires, index))
    done: set[int] = set()
    stack = ends[::-1]
    while stack:
        if waiting := [index for index in before[stack[-1]] if index not in done]:
            stack += waiting
        elif (index := stack.pop()) not in done:
            done.add(index)
            yield index
