"""Finding the device that the options name, and fitting a circuit to it."""

import os
import re
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

from qiskit import transpile
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import TranspilerError

from qiskit_weyl import WeylError, WeylNoiseModel, WeylSamplerBackend
from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.cli.learn_rules import names_hardware
from qiskit_weyl.cli.output import say, shorten
from qiskit_weyl.cli.snapshot import restore


class FittedCircuit(NamedTuple):
    """A circuit as a device runs it, and where each qubit of the original ends up."""

    circuit: QuantumCircuit
    layout: list[int]
    backend: str | None
    transpiled: bool

    @property
    def facts(self) -> dict[str, Any]:
        """How the circuit was fitted, as JSON data."""
        return {"backend": self.backend, "transpiled": self.transpiled, "layout": self.layout}


@dataclass(frozen=True)
class ChosenDevice:
    """The simulator of a device, and the stand-in whose target it has, if any.

    Attributes:
        fake: A fake backend, or the copy of a real device.
        snapshot: What that copy was made from.
    """

    simulator: WeylSamplerBackend
    fake: BackendV2 | None = None
    snapshot: Any = None

    def fit(self, circuit: QuantumCircuit) -> FittedCircuit:
        """Transpile a circuit for the stand-in, unless that can run it as it is."""
        fake, layout = self.fake, list(range(circuit.num_qubits))
        if fake is not None and circuit.num_qubits > fake.num_qubits:
            raise WeylError(
                f"The circuit has {circuit.num_qubits} qubits, but {fake.name} has only "
                f"{fake.num_qubits}. Choose a larger backend."
            )
        if fake is None or _fits(circuit, fake):
            return FittedCircuit(circuit, layout, fake and fake.name, transpiled=False)
        # The fixed seed gives every command the same layout. Higher levels would drop gates that
        # a final measurement cannot see, but an observable can.
        try:
            fitted = transpile(circuit, fake, optimization_level=1, seed_transpiler=0)
        except TranspilerError as error:
            reason = shorten(error.message, 300)
            raise WeylError(f"The circuit cannot be fitted to {fake.name}: {reason}") from error
        layout = fitted.layout.final_index_layout() if fitted.layout else layout
        say(
            f"The circuit did not fit {fake.name} and was transpiled, to {fitted.size()} "
            f"instructions. Its qubits, and so any observable's, end on {shorten(str(layout), 80)}."
        )
        return FittedCircuit(fitted, layout, fake.name, transpiled=True)


def find_device(noise: str | None, backend: str | None) -> ChosenDevice:
    """Return the device for the options ``--noise`` and ``--backend``."""
    if noise is not None and not os.path.exists(noise) and re.fullmatch(r"[\w -]+", noise):
        if backend is not None:
            raise WeylError(f"There is no file {noise!r}. With --backend, --noise must be a file.")
        noise, backend = None, noise
    model = None if noise is None else WeylNoiseModel.load(noise)
    snapshot: Any = None if model is None else model.provenance.get("target")
    kept = isinstance(snapshot, dict) and "instructions" in snapshot
    if kept and (backend is None or backend.lower() == snapshot.get("name")):
        return snapshot_device(snapshot, model)
    if names_hardware(backend):
        raise WeylError(
            f"{backend} is a real device, which only 'learn --backend' contacts. Pass a model "
            "learned on it as --noise FILE, or name a fake backend such as FakeFez."
        )
    if backend is None and model is not None:
        # A model's qubits and gates are those of the device that it was learned on.
        origin = str(model.provenance.get("backend"))
        backend = origin if origin.startswith("fake_") and _key(origin) in _fakes() else None
    if backend is None:
        return ChosenDevice(WeylSamplerBackend(model))
    fake = _fake_backend(backend)
    simulator = WeylSamplerBackend.from_backend(fake, model)
    simulator.name = fake.name
    return ChosenDevice(simulator, fake)


def snapshot_device(snapshot: Any, model: WeylNoiseModel | None = None) -> ChosenDevice:
    """Return the copy of a real device, as it was when the snapshot was taken."""
    simulator = restore(snapshot, model)
    return ChosenDevice(simulator, simulator, snapshot)


def _fits(circuit: QuantumCircuit, fake: BackendV2) -> bool:
    return all(
        placed.name == "barrier"
        or fake.target.instruction_supported(placed.instruction.name, placed.qubits)
        for placed in instructions_as_written(circuit)
    )


def _fake_backend(name: str) -> BackendV2:
    fakes = _fakes()
    if _key(name) not in fakes:
        close = get_close_matches(_key(name), fakes, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"The names are {', '.join(fakes)}."
        raise WeylError(f"{shorten(name)!r} is neither a file nor a fake backend. {hint}")
    return fakes[_key(name)]()


def _fakes() -> dict[str, type[BackendV2]]:
    from qiskit_ibm_runtime import fake_provider

    return {
        _key(name): found
        for name, found in sorted(vars(fake_provider).items())
        if name.startswith("Fake") and isinstance(found, type) and issubclass(found, BackendV2)
    }


def _key(name: str) -> str:
    """Return the one spelling of a fake backend's name: ``manila`` for ``FakeManilaV2``."""
    return re.sub(r"[\s_-]", "", name.lower()).removeprefix("fake").removesuffix("v2")
