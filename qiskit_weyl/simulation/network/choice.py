"""Choosing the network that suits a circuit: its graph, and a pure state or an observable."""

from dataclasses import replace

from qiskit_weyl.simulation.network.bonds import Truncation
from qiskit_weyl.simulation.network.circuit import NetworkCircuit
from qiskit_weyl.simulation.network.gates import GateList, for_amplitudes, without_single_gates
from qiskit_weyl.simulation.network.graph import num_loops
from qiskit_weyl.simulation.network.layout import choose_graph, without_swaps
from qiskit_weyl.simulation.runtime.control import Control

_MAX_LOCAL_WEIGHT = 3
_TRIAL = Truncation(4, 1e-4)
# A pure state's bond grows as the root of an observable's, so only a clear lead counts.
_CLEAR_LEAD = 0.1


def lay_out(circuit: GateList, control: Control) -> NetworkCircuit:
    """Simplify a circuit, and return its :func:`network_for`."""
    return network_for(without_single_gates(without_swaps(circuit)), control)


def network_for(circuit: GateList, control: Control) -> NetworkCircuit:
    """Return the network for a circuit. Without noise, that is nearly always a pure state.

    But on a graph with loops, the value of a Pauli string can come from a whole loop, unseen by
    belief propagation for the norm. That happens to a long string, and in a circuit that is close
    to Clifford. The observable is then evolved, which for such a circuit a trial finds far easier.

    Raises:
        SimulationCostError: If the circuit's graph is too dense.
    """
    graph = choose_graph(circuit)
    loops, longest = num_loops(graph), max(circuit.terms, key=lambda term: len(term[1]))
    if (loops and len(longest[1]) > _MAX_LOCAL_WEIGHT) or not (pure := for_amplitudes(circuit)):
        return NetworkCircuit(circuit, graph)
    if loops:
        one = NetworkCircuit(replace(circuit, terms=[longest]), graph)
        lost = one.observable_loss(_TRIAL, control, _CLEAR_LEAD)
        if lost < _CLEAR_LEAD:
            state = NetworkCircuit(replace(pure, terms=pure.terms[:1]), graph).run(_TRIAL, control)
            if lost <= _CLEAR_LEAD * state.discarded:
                return NetworkCircuit(circuit, graph)
    return NetworkCircuit(pure, graph)
