"""Reverse mode for a network: the state goes all the way forwards, and the observable backwards."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.simulation.network.bonds import Truncation
from qiskit_weyl.simulation.network.choice import network_for
from qiskit_weyl.simulation.network.circuit import NetworkCircuit, NetworkRun
from qiskit_weyl.simulation.network.evolving import Evolving
from qiskit_weyl.simulation.network.gates import PAULIS, GateList, NetworkGate
from qiskit_weyl.simulation.network.layout import choose_graph
from qiskit_weyl.simulation.network.reverse.factors import FactoredCircuit
from qiskit_weyl.simulation.network.reverse.history import LayerHistory, copied
from qiskit_weyl.simulation.network.reverse.passes import BackwardPass
from qiskit_weyl.simulation.network.sums import ProductTerm
from qiskit_weyl.simulation.network.tensors import Network
from qiskit_weyl.simulation.program.chain_rule import ChainRule
from qiskit_weyl.simulation.program.steps import STATE
from qiskit_weyl.simulation.runtime.blas import one_blas_thread
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.progress_bar import progress

# The least ε for a sum of terms. Its square is the relative error, and rounding is divided by it.
_LEAST_KICK = 1e-4
_Report = Callable[[float], None]


class AdjointRun(NamedTuple):
    """What one run found.

    Attributes:
        summary: The account of the run. Its discarded weight is that of both directions. For a
            pure state with loops, the value is not worked out.
        derivatives: The derivatives by the chain rule's slots or numbers.
        drift: How far the value differs from layer to layer, which without truncation it does not.
    """

    summary: NetworkRun
    derivatives: NDArray[np.float64]
    drift: float


class _Part(NamedTuple):
    """A finished pass, its share of the observable, its value, and that value's errors."""

    found: BackwardPass
    share: float
    value: float
    drift: float
    loops: float


class AdjointCircuit:
    """A circuit and an observable, laid out for the derivatives that a chain rule wants.

    Args:
        circuit: The light cone.
        rule: The chain rule of the cone's program.
        control: The limits.
        unitary: Whether a change of the rule's slots leaves a noiseless circuit noiseless.

    Attributes:
        network: The layout.
    """

    def __init__(
        self, circuit: GateList, rule: ChainRule, control: Control, *, unitary: bool
    ) -> None:
        self._rule = rule
        self._factored = FactoredCircuit(circuit, rule.values, rule.moving_steps)
        gates = self._factored.circuit
        self.network = (
            network_for(gates, control) if unitary else NetworkCircuit(gates, choose_graph(gates))
        )
        steps = rule.fused.template.steps
        firsts = np.flatnonzero((steps.kinds == STATE) & rule.moving_steps[steps.offsets])
        sites, offsets = steps.sites[steps.starts[firsts]].tolist(), steps.offsets[firsts].tolist()
        self._inputs = {s: at for s, at in zip(sites, offsets, strict=True) if s in gates.states}

    def run(self, keep: Truncation, control: Control) -> AdjointRun:
        """Return the derivatives with this truncation."""
        network = self.network
        with one_blas_thread(), progress(f"Bond {keep.bond}") as report:
            start = Network.product(network.graph, network.states)
            state = Evolving(start, network.dtype, keep, control)
            if not network.pure:
                parts = self._in_pauli_basis(state, report)
            elif network.has_loops:
                parts = self._by_kicks(state, report)
            else:
                parts = self._with_amplitudes(state, report)
            passes = [part.found for part in parts]
            derivatives = self._rule.pull(self._by_value(passes))
        summary = NetworkRun(
            sum(part.value for part in parts),
            max(state.bond, *(each.evolving.bond for each in passes)),
            state.discarded + sum(part.share * part.found.evolving.discarded for part in parts),
            sum(part.loops for part in parts),
            not state.discarded and all(each.exact for each in passes),
            state.work + sum(each.work + each.evolving.work for each in passes),
        )
        return AdjointRun(summary, derivatives, sum(part.drift for part in parts))

    def _in_pauli_basis(self, state: Evolving, report: _Report) -> list[_Part]:
        """With loops, each term goes back on its own, as for a value.

        The state is not divided by its trace. Far from the input, truncation changes that much
        more than it changes the contraction with the observable.
        """
        network, control, parts = self.network, state.control, []
        sums = [[term] for term in network.terms] if network.has_loops else [network.terms]
        history = LayerHistory(state, network.layers, lambda done: report(done / (len(sums) + 1)))
        for index, terms in enumerate(sums):
            found = self._pass(network.observable(terms, state.keep, control), terms)
            for level, earlier in history.backwards():
                found.step(level, earlier, 1.0)
                report((2 + index - level / (len(network.layers) + 1)) / (len(sums) + 1))
            loops = abs(found.value) * found.missed if found.missed < 1 else _norm(terms)
            share = _norm(terms) / _norm(network.terms)
            parts.append(_Part(found, share, found.value.real, found.drift, loops))
        return parts

    def _with_amplitudes(self, state: Evolving, report: _Report) -> list[_Part]:
        """The derivative is 2 Re ⟨ψ|O dU|0⟩ / ⟨ψ|ψ⟩, so the bra ⟨ψ|O goes back."""
        network = self.network
        history = LayerHistory(state, network.layers, lambda done: report(done / 2))
        found = self._pass(self._bra(state, [network.terms]), network.terms)
        for level, earlier in history.backwards():
            found.step(level, earlier, 2 * math.exp(-2 * state.network.log_norm))
            report(1 - level / (2 * len(network.layers) + 1))
        return [_Part(found, 1.0, found.value.real / 2, found.drift / 2, 0.0)]

    def _by_kicks(self, state: Evolving, report: _Report) -> list[_Part]:
        """Take the states exp(±iεO)|ψ⟩ back, and compare them at each gate.

        The derivative by the angle of a generator G is i⟨[G, O]⟩/2, which is also the response of
        ⟨G⟩ to ε. Belief propagation then sees only norms, where it is most reliable, and one pair
        of states serves all terms. For one Pauli string the response is a sine, so ε can be large.
        """
        network, terms, parts = self.network, self.network.terms, []
        for done, layer in enumerate(network.layers):
            state.apply(layer)
            report(done / (3 * len(network.layers)))
        largest = max(abs(weight) for weight, _ in terms)
        # The error is ε² from the higher orders, and w / ε² from the weight w that a gate discards.
        lost = max(state.discarded / max(network.size, 1), state.keep.weight)
        angle = max(lost**0.25, _LEAST_KICK) if len(terms) > 1 else math.pi / 4
        for index, sign in enumerate((1, -1)):
            turns = [(sign * angle * weight.real / largest, factors) for weight, factors in terms]
            kicks: list = [[(math.cos(a), {}), (1j * math.sin(a), own)] for a, own in turns]
            found = self._pass(self._bra(state, kicks), terms)
            for level in reversed(range(len(network.layers) + 1)):
                found.step(level, None, -1j * sign * largest / math.sin(2 * angle))
                report((2 + index - level / (len(network.layers) + 1)) / 3)
            drift = largest * angle**2 * (len(terms) > 1)
            found.exact &= len(terms) == 1
            parts.append(_Part(found, 0.5, 0.0, drift, largest * min(found.missed, 1) / 2))
        return parts

    def _pass(self, evolving: Evolving, terms: list[ProductTerm]) -> BackwardPass:
        return BackwardPass(self.network, evolving, _first_site(terms), self._inputs)

    def _bra(self, state: Evolving, operators: list[list[ProductTerm]]) -> Evolving:
        """Return the conjugate of a state, times some operators that are sums of products."""
        bra, network, gates = copied(state), self.network, []
        bra.network.tensors = {site: own.conj() for site, own in state.network.tensors.items()}
        bra.discarded = bra.work = 0.0
        for terms in operators:
            sites = tuple({site: None for _, factors in terms for site in factors})
            places = {site: place for place, site in enumerate(sites)}
            placed: list = [(c, {places[s]: own for s, own in f.items()}) for c, f in terms]
            gates.append(NetworkGate(sites, None, placed))
        acting = GateList(network.states, gates, network.terms, pure=True)
        for layer in NetworkCircuit(acting, network.graph).layers:
            bra.apply(layer, backwards=True)
        return bra

    def _by_value(self, passes: list[BackwardPass]) -> NDArray[np.float64]:
        """Return the derivatives by the program's values."""
        network = self.network
        by_gate: dict[int, NDArray] = {}
        for number, own in (pair for found in passes for pair in found.by_gate.items()):
            by_gate[number] = by_gate.get(number, 0) + own
        by_value = self._factored.pull(by_gate, pure=network.pure)
        for site, at in self._inputs.items():
            slopes, vector = sum(found.by_input[site] for found in passes), network.states[site]
            if network.pure:
                # The generator [dρ, ρ] moves a pure state ρ by dρ, which is half of Σ dr σ.
                state = np.outer(vector, vector.conj())
                by_entry = ((PAULIS @ state - state @ PAULIS) * slopes).sum(axis=(1, 2)) / 2
            else:
                by_entry = slopes @ vector / (vector @ vector)
            by_value[at : at + 16 : 4] += by_entry.real
        return by_value


def _norm(terms: list[ProductTerm]) -> float:
    return sum(abs(weight) for weight, _ in terms)


def _first_site(terms: list[ProductTerm]) -> int:
    return next(iter(terms[0][1]))
