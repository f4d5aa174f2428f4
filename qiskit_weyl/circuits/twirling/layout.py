"""The order of the instructions and the noise in a circuit that has boxes."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from qiskit_weyl.circuits.reading import BoxTwirl, ParsedInstruction, box_edge
from qiskit_weyl.circuits.twirling.entries import LoweredInstruction
from qiskit_weyl.circuits.twirling.exposure import TwirledBox
from qiskit_weyl.exceptions import WeylError
from qiskit_weyl.noise.layers import Use
from qiskit_weyl.noise.placement import NoisePlacer, NoiseSource

#: The ``standard`` of the mark that stands for a final measurement in a twirled box.
FINAL_MEASUREMENT = "measure"


class _Node(NamedTuple):
    """An instruction, or the start of a box together with the box's content."""

    parsed: ParsedInstruction
    use: Use
    lowered: LoweredInstruction
    content: "list[_Node] | None" = None


class BoxLayout:
    """Places noise in each box on its own, so that no layer reaches across the edge of a box.

    Args:
        instructions: The circuit, with the edges of its boxes.
        gates: The use and the operations of each instruction.
        placer: Places the model's noise.
        lower_noise: Lowers a channel of the model.
        num_qubits: The width of the circuit.

    Attributes:
        entries: The instructions and their noise, without any twirl.
        twirled: The twirled boxes among them, in order.
    """

    def __init__(
        self,
        instructions: Sequence[ParsedInstruction],
        gates: Sequence[tuple[Use, LoweredInstruction]],
        placer: NoisePlacer,
        lower_noise: Callable[[NoiseSource], LoweredInstruction],
        num_qubits: int,
    ) -> None:
        self._placer, self._lower_noise, self._num_qubits = placer, lower_noise, num_qubits
        self.entries: list[LoweredInstruction] = []
        self.twirled: list[TwirledBox] = []
        flat = (_Node(parsed, *gate) for parsed, gate in zip(instructions, gates, strict=True))
        nodes = _nested(flat)
        for entry in placer.sources([node.use for node in nodes], num_qubits):
            self._add(entry, nodes)

    def _add(self, entry: int | NoiseSource, nodes: Sequence[_Node]) -> None:
        if not isinstance(entry, int):
            self.entries.append(self._lower_noise(entry))
            return
        parsed, _, lowered, content = nodes[entry]
        self.entries.append(lowered)
        if content is not None and (edge := box_edge(parsed)):
            self._add_box(content, parsed.qubits, edge.twirl)
            self.entries.append(lowered)

    def _add_box(self, nodes: list[_Node], qubits: tuple[int, ...], twirl: BoxTwirl | None) -> None:
        start, earlier = len(self.entries), len(self.twirled)
        kinds = [(n.parsed.standard not in ("", FINAL_MEASUREMENT), n.use.qubits) for n in nodes]
        merged = _dressing(kinds, left=twirl.left) if twirl else set()
        after = merged if twirl and not twirl.left else ()
        outside: set[int] = set()
        # The qubits whose latest gate is a part of the dressing, and with it that gate's noise.
        dressed: set[int] = set()
        for entry in self._placer.sources_in_box([n.use for n in nodes], self._num_qubits, after):
            if isinstance(entry, int):
                own = nodes[entry].use.qubits
                (dressed.update if entry in merged else dressed.difference_update)(own)
                in_dressing = entry in merged
            else:
                follows_gate = not entry.precedes and not entry.is_local
                in_dressing = follows_gate and dressed.issuperset(entry.qubits)
            if in_dressing:
                outside.add(len(self.entries))
            self._add(entry, nodes)
        if twirl is None:
            return
        if len(self.twirled) > earlier:
            raise WeylError("A box with Twirl holds another. Remove one of the two annotations.")
        fractional = (node.use.qubits for node in nodes if _is_fractional_rzz(node.parsed))
        pairs = list(fractional) if twirl.group == "local_pauli" else []
        entries = range(start, len(self.entries))
        self.twirled.append(TwirledBox(twirl, qubits, pairs, entries, outside))


def _nested(flat: Iterator[_Node]) -> list[_Node]:
    """Take the nodes up to the end of the current box, with each inner box as one."""
    nodes = []
    for node in flat:
        if (edge := box_edge(node.parsed)) is not None:
            if not edge.opens:
                break
            content = _nested(flat)
            clbits = sorted({clbit for inner in content for clbit in inner.use.clbits})
            node = node._replace(use=Use("", node.use.qubits, tuple(clbits)), content=content)
        nodes.append(node)
    return nodes


def _dressing(contents: Sequence[tuple[bool, tuple[int, ...]]], *, left: bool) -> set[int]:
    """Return the indices of the one-qubit gates that nothing parts from a box's dressed side.

    Each of the ``contents`` says whether it is a standard gate, and gives its qubits.
    """
    found: set[int] = set()
    blocked: set[int] = set()
    for index in range(len(contents))[:: 1 if left else -1]:
        standard, qubits = contents[index]
        if standard and len(qubits) == 1 and qubits[0] not in blocked:
            found.add(index)
        else:
            blocked.update(qubits)
    return found


def _is_fractional_rzz(parsed: ParsedInstruction) -> bool:
    """Return whether an instruction is an ``rzz`` by anything but a fixed quarter turn."""
    if parsed.standard != "rzz":
        return False
    offset, terms = parsed.angles[0]
    return bool(terms) or not math.isclose(abs(offset), math.pi / 2)
