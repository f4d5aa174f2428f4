"""The error budget: which of a model's noise moves an expectation value, and by how much."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qiskit_weyl import _checks
from qiskit_weyl._summary import Listing, Summarized, Summary, counted, plain
from qiskit_weyl.circuits.compiler import Compiler
from qiskit_weyl.circuits.observables import collect_terms
from qiskit_weyl.circuits.pubs import PubError, coerce_pub, parameter_rows
from qiskit_weyl.circuits.variation.lowering import Numbering, with_slopes
from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.noise.covariance import READOUT
from qiskit_weyl.noise.coverage import list_gates
from qiskit_weyl.noise.local_noise import name_without_layer
from qiskit_weyl.noise.model import parts_of
from qiskit_weyl.noise.parts import NoiseParts, PlacedGate, describe, undirected
from qiskit_weyl.noise.placement import NoiseSource
from qiskit_weyl.provider.backend import WeylSamplerBackend
from qiskit_weyl.simulation.estimate import Estimate, Request
from qiskit_weyl.simulation.program.operations import Operation, Table
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.sensitivity.effects import effects
from qiskit_weyl.simulation.sensitivity.settling import TOLERANCE
from qiskit_weyl.simulation.sensitivity.varied import Slopes, Varied
from qiskit_weyl.simulation.solver.groups import PauliSum
from qiskit_weyl.simulation.solver.methods import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# The error of the two values whose difference is the effect of a channel with wide errors.
_PRECISION = 1e-4
_ROUGH = (
    "The circuit is too large for the budget to be worked out in full within the limits. Some "
    "effects are rough, and those of coherent errors may hold to first order only."
)


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBudget(Summarized):
    """The effect of each source of noise on one expectation value.

    :func:`error_budget` returns it. Its table has these columns:

    - ``source`` is a gate's name or label, or one of ``"layer"``, ``"delay"``, ``"measure"``,
      ``"readout"`` and ``"preparation"``.
    - ``qubits`` holds the physical qubits of the source.
    - ``effect`` is the noisy value minus the value with that source made perfect.
    - ``gates`` lists the gates of a layer, and is empty for the other sources.

    Attributes:
        table: A pandas ``DataFrame`` with a row for each source that the circuit meets. The largest
            effect comes first.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import error_budget
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "x")
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> worst = error_budget(circuit, "Z", noise).table.iloc[0]
        >>> print(worst["source"], worst["qubits"], f"{worst['effect']:.3f}")
        x (0,) 0.100
    """

    table: "DataFrame"
    # The pairs of qubits on which the model has a gate.
    _edges: tuple[tuple[int, ...], ...] = ()

    def plot(
        self, coupling_map: Iterable[Sequence[int]] | None = None, positions: Any = None
    ) -> "Figure":
        """Draw the effects on the device's graph, beside a chart of the twelve largest.

        Two-qubit gates colour the edges, one-qubit gates the rings, and readout and preparation
        the discs. Sources that share a place are added up. Letters lead from the five largest
        bars to their places. Layers and wider gates appear in the chart alone.

        Args:
            coupling_map: The pairs to draw. By default, those on which the model has a gate.
            positions: An (x, y) for each qubit. By default, the graph is laid out flat.

        Returns:
            The Matplotlib figure, which pyplot makes.

        Raises:
            WeylError: If the budget is empty, or ``positions`` lacks a qubit.

        Examples:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
            >>> from qiskit_weyl import error_budget
            >>> noise = NoiseModel()
            >>> noise.add_quantum_error(depolarizing_error(0.02, 2), "cz", [0, 1])
            >>> circuit = QuantumCircuit(2)
            >>> _ = circuit.cz(0, 1)
            >>> figure = error_budget(circuit, "ZZ", noise).plot()
            >>> [label.get_text() for label in figure.axes[1].get_yticklabels()]
            ['A:  cz(0, 1)']
        """
        from qiskit_weyl.provider.budget_plot import plot_budget

        edges = self._edges if coupling_map is None else coupling_map
        return plot_budget(self.table, edges, positions)

    def __repr__(self) -> str:
        first = self.table[["source", "qubits", "effect"]].head(5)
        largest = first.assign(source=first["source"].map(plain)).to_string(index=False)
        return f"<ErrorBudget of {len(self.table)} sources; the largest are\n{largest}>"

    def _summary(self) -> Summary:
        rows = [[_source_name(row), _signed(row.effect)] for row in self.table.itertuples()]
        names = self.table["source"].map(name_without_layer)
        kinds = self.table.groupby(names)["effect"].agg(["size", "sum"])
        ranked = kinds.sort_values("sum", key=abs, ascending=False).itertuples()
        totals = [[name, size, _signed(total)] for name, size, total in ranked]
        listings = [
            Listing("Sources, the largest effect first", ["source", "effect"], rows),
            Listing("Sums by name", ["name", "sources", "effect"], totals),
        ]
        note = "An effect is the noisy value less the value with that one source perfect."
        return Summary(f"ErrorBudget of {counted(len(rows), 'source')}", {}, listings, note)


def _source_name(row: Any) -> str:
    if row.gates:
        return f"layer of {list_gates(row.gates, 2)}"
    name = name_without_layer(row.source)
    return describe(name, row.qubits) + row.source.removeprefix(name)


def _signed(effect: float) -> str:
    return f"{effect:+.3g}" if effect else "0"


def error_budget(
    circuit: QuantumCircuit,
    observable: Any,
    noise_model: Any,
    values: Any = None,
    readout: bool = False,
    *,
    twirl: bool = False,
    max_seconds: float = 60,
) -> ErrorBudget:
    r"""Rank the sources of a model's noise by their effect on an expectation value.

    The effect of a source :math:`s`, such as one gate on one pair of qubits, is

    .. math::

        \Delta_s = \langle O \rangle_\text{noisy} - \langle O \rangle_{s \text{ perfect}},

    where the source is made perfect wherever the circuit meets it. The effects need not add up to
    the whole error, for example because coherent errors interfere. See :doc:`/error-bars`.

    Args:
        circuit: The circuit, on the model's physical qubits.
        observable: One observable, in any form that an estimator takes.
        noise_model: A :class:`WeylNoiseModel` or an Aer noise model.
        values: One set of values for the circuit's parameters.
        readout: Whether the value includes the error of the final measurement.
        twirl: Whether the value is the mean over the Pauli twirls of every two-qubit gate.
        max_seconds: The time allowed. If it is not enough, effects are computed to first order,
            with a warning.

    Returns:
        The budget, with a table of the sources and their effects.

    Raises:
        WeylError: If there is more than one observable or set of values, another argument is not
            valid, or the circuit has a wide Lindblad evolution.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer.noise import NoiseModel, depolarizing_error
        >>> from qiskit_weyl import error_budget
        >>> noise = NoiseModel()
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), "h")
        >>> noise.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.h(0)
        >>> _ = circuit.cx(0, 1)
        >>> table = error_budget(circuit, "XX", noise).table
        >>> table["source"].tolist(), table["effect"].round(4).tolist()
        (['cx', 'h'], [-0.0495, -0.0095])
    """
    from pandas import DataFrame

    pub = coerce_pub((_checks.instance("circuit", circuit, QuantumCircuit), observable, values), 0)
    if pub.size != 1:
        raise PubError(
            f"The observables and parameter values have the shape {pub.shape}. Give one observable "
            "and one set of values."
        )
    model = WeylSamplerBackend(noise_model).noise_model
    control = Control.from_options(max_seconds=max_seconds)
    terms = collect_terms(pub.observables.sparse_observables_array().ravel())

    def compiled(perfect: _Source | None) -> tuple[PauliSum, Any, list[str]]:
        numbering = partial(_Sources, perfect=perfect)
        compiler = Compiler(model, readout=readout, twirl=twirl, numbering=numbering)
        task, left = compiler.prepare(circuit, terms).assigned(parameter_rows(pub)[0])
        plans, messages = task.bound(left)
        return [(plans[key], own) for key, own in terms.coefficients(0)], task.numbering, messages

    def value(parts: PauliSum) -> Estimate:
        return solve(
            parts, Request("auto", _PRECISION), np.random.SeedSequence(0), control.restarted()
        )

    parts, sources, messages = compiled(None)
    found, settled = effects(parts, sources.size, control)
    noisy = value(parts) if sources.wide else Estimate(0.0)
    for number in sources.wide:
        without = value(compiled(sources.listed[number])[0])
        found[number] = noisy.value - without.value
        settled &= np.hypot(noisy.std, without.std) <= TOLERANCE * abs(found[number])
    for message in messages if settled else [*messages, _ROUGH]:
        warnings.warn(message, WeylWarning, stacklevel=2)
    listed = [(sources.listed[k], found[k]) for k in np.argsort(-np.abs(found), kind="stable")]
    rows = [(source.name, source.qubits, effect, source.gates) for source, effect in listed]
    own = parts_of(model)
    edges = {qubits for _, qubits in (*own.gates, *own.layer_of) if qubits and len(qubits) == 2}
    return ErrorBudget(DataFrame(rows, columns=["source", "qubits", "effect", "gates"]), (*edges,))


class _Source(NamedTuple):
    name: str
    qubits: tuple[int, ...]
    gates: tuple[PlacedGate, ...] = ()


class _Sources(Numbering):
    """A number for each source, which is 1 in the model and 0 if the source is perfect.

    Attributes:
        listed: The source of each number.
        wide: The numbers of the sources that are more than tables, and so have no slopes.
    """

    def __init__(self, parts: NoiseParts, perfect: _Source | None) -> None:
        self.listed: list[_Source] = []
        self.wide: set[int] = set()
        self._parts, self._perfect = parts, perfect
        self._numbers: dict[Hashable, int] = {}

    def vary(self, source: NoiseSource, plain: Sequence[Operation]) -> Sequence[Operation | Varied]:
        gates = source.layer.gates if source.layer and source.name == "layer" else ()
        number = self._number(_Source(source.name, source.qubits, gates))
        if self.listed[number] == self._perfect:
            return []
        tables = [each for each in plain if isinstance(each, Table)]
        if len(tables) < len(plain):
            self.wide.add(number)
            return plain
        errors = (each.matrix - np.eye(len(each.matrix)) for each in tables)
        return [with_slopes(t, Slopes.of([number], e)) for t, e in zip(tables, errors, strict=True)]

    def misreading(self, qubit: int) -> tuple[Sequence[int], NDArray[np.float64]]:
        if (error := self._parts.readout_of(qubit)) is None:
            return [], np.zeros((0, 2))
        return [self._number(_Source(READOUT, (qubit,)))], error.matrix[[[0, 1]], [[1, 0]]]

    def _number(self, source: _Source) -> int:
        key = undirected(source.name, source.qubits), source.gates
        if key not in self._numbers:
            self._numbers[key], self.size = self.size, self.size + 1
            self.listed.append(source)
        return self._numbers[key]
