"""Classical variables, which take no memory: each stands for a function of the circuit's bits."""

from collections.abc import Callable, Collection, Iterable

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.classical import expr

from qiskit_weyl.algebra.logic import Formula
from qiskit_weyl.exceptions import WeylError

_UNSET = "has no value. Declare it with add_var, or write its value in its place."
_OVERWRITTEN = (
    "is read after a measurement has overwritten a bit that its 'store' read. Measure into another "
    "bit."
)
_BRANCHED = (
    "is read outside the branch that holds its 'store'. Make the branch's condition a part of the "
    "stored expression."
)


class Variables:
    """The value of each variable at one point of a walk, or the reason why that is unknown."""

    def __init__(self) -> None:
        self._values: dict[expr.Var, list[Formula] | str] = {}

    def read(self, variable: expr.Var) -> list[Formula]:
        """Return a formula for each of a variable's bits."""
        value = self._values.get(variable, _UNSET)
        if isinstance(value, str):
            raise WeylError(f"The variable {variable.name!r} {value}")
        return value

    def write(self, variable: expr.Var, value: list[Formula]) -> None:
        """Set a variable."""
        self._values[variable] = value

    def overwrite(self, clbits: Collection[int]) -> None:
        """Forget the values that depend on bits which are measured again."""
        for variable, value in self._values.items():
            if not isinstance(value, str) and any(c in f.bits for f in value for c in clbits):
                self._values[variable] = _OVERWRITTEN

    def branches(
        self, blocks: Iterable[QuantumCircuit], walk: Callable[[QuantumCircuit], list]
    ) -> list[list]:
        """Walk blocks that exclude each other. What any of them stores is unknown afterwards."""
        before, after, bodies = self._values, dict(self._values), []
        for block in blocks:
            self._values = dict(before)
            bodies.append(walk(block))
            for variable, value in self._values.items():
                if value is not before.get(variable):
                    after[variable] = value if isinstance(value, str) else _BRANCHED
        self._values = after
        return bodies
