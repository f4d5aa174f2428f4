"""The circuits that a device runs for one whose boxes are twirled, as samplomatic draws them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import QuantumCircuit

from qiskit_weyl.circuits.reading import read_annotations
from qiskit_weyl.circuits.walk import BoxStart
from qiskit_weyl.exceptions import WeylError


class Randomizations(NamedTuple):
    """A circuit, and some sets of values for its parameters.

    Attributes:
        template: The circuit. Its boxes, if it has any, are not twirled.
        values: A row of values for each randomization.
        flips: For each randomization and qubit, whether the twirl flips the measured bit.
    """

    template: QuantumCircuit
    values: NDArray[np.float64]
    flips: NDArray[np.bool_]

    @classmethod
    def plain(cls, circuit: QuantumCircuit) -> "Randomizations":
        """Return a circuit without parameters as its only randomization."""
        return cls(circuit, np.zeros((1, 0)), np.zeros((1, circuit.num_qubits), dtype=bool))


def twirled_qubits(instructions: Iterable[Any]) -> set[int]:
    """Return the qubits of the twirled boxes in a walk.

    Raises:
        WeylError: If an annotation cannot be honoured.
    """
    boxes = (each for each in instructions if isinstance(each, BoxStart))
    return {q for box in boxes if read_annotations(box.annotations) for q in box.qubits}


def randomize(
    circuit: QuantumCircuit, twirled: set[int], count: int, rng: np.random.Generator
) -> Randomizations:
    """Draw the twirls of a circuit without parameters, whose boxes twirl these qubits.

    Raises:
        WeylError: If samplomatic cannot twirl the circuit.
    """
    # Only a caller who has samplomatic can have made a Twirl annotation.
    from samplomatic import Twirl, build
    from samplomatic.exceptions import BuildError, SamplexError, SynthError

    try:
        try:
            template, samplex = build(circuit)
        except BuildError:
            # Without measurements, nothing may be there to undo the last twirl.
            closed = circuit.copy()
            with closed.box([Twirl(dressing="right")]):
                closed.noop(sorted(twirled))
            template, samplex = build(closed)
        drawn = samplex.sample({}, num_randomizations=count, rng=rng)
    except (BuildError, SamplexError, SynthError) as error:
        raise WeylError(
            f"samplomatic cannot twirl the circuit's boxes: {error} Box the circuit with "
            "samplomatic.transpiler.generate_boxing_pass_manager, or remove its Twirl annotations."
        ) from error
    flips = np.zeros((count, template.num_qubits), dtype=bool)
    for measure in (each for each in template.data if each.name == "measure"):
        for register, index in template.find_bit(measure.clbits[0]).registers:
            if (key := f"measurement_flips.{register.name}") in drawn:
                flips[:, template.find_bit(measure.qubits[0]).index] = drawn[key][:, 0, index]
    return Randomizations(template, np.asarray(drawn["parameter_values"], dtype=float), flips)
