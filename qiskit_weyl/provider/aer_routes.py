"""Keeping the backend's noise where other packages would put an Aer simulator in its place.

In local mode, the runtime's primitives hand their backend to Aer's ``SamplerV2.from_backend``,
and so do all stock experiments. That uses a backend as it is only if it is an ``AerSimulator``.
Any other is replaced by a simulator of its target, with the noise of the target's calibration.
Neither package has a hook for this, so the backend looks at who is asking.
"""

import inspect
import sys
import warnings
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap

from qiskit_weyl.exceptions import WeylError, WeylWarning

_REMEDY = (
    "To get its noise, use backend.run, Qiskit's BackendSamplerV2 or WeylEstimator, pass "
    "backend_run=True to an experiment, or give Aer backend.noise_model.to_aer()."
)

#: The warning for a circuit that :func:`has_runtime_noise`, on a backend with noise of its own.
DOUBLE_NOISE = (
    "The runtime seems to have put its layer_noise_model into the circuits, and the backend's "
    "noise acts on top of that. To mitigate the backend's noise, set "
    "options.simulator.layer_noise_model = []."
)


def has_runtime_noise(circuit: QuantumCircuit) -> bool:
    """Return whether a circuit has channels and tagged barriers, as local mode writes for PEC."""
    return "quantum_channel" in circuit.count_ops() and any(
        each.name == "barrier" and "tag=" in (each.label or "") for each in circuit.data
    )


def _is_asked_by(module: str) -> bool:
    """Return whether a module's ``from_backend`` reads the property that calls this."""
    frame = inspect.currentframe()
    # The frames are this function's, the property's, and perhaps that of isinstance.
    for _ in range(3):
        frame = frame and frame.f_back
        if frame is not None and frame.f_code.co_name == "from_backend":
            return bool(frame.f_globals.get("__name__") == module)
    return False


class GuardedBackend(BackendV2):
    """A backend that Aer's sampler runs as it is, and that Aer does not copy in silence."""

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        # isinstance reads this. Only Aer's sampler, which needs no more than run, gets a yes.
        if _is_asked_by("qiskit_aer.primitives.sampler_v2"):
            return sys.modules["qiskit_aer"].AerSimulator
        return type(self)

    @property
    def dt(self) -> float | None:
        """The length in seconds of the unit ``"dt"``, if the target has one."""
        if _is_asked_by("qiskit_aer.noise.noise_model"):
            message = (
                "Aer takes its noise from the target, and not from WeylSamplerBackend's model."
            )
            warnings.warn(f"{message} {_REMEDY}", WeylWarning, stacklevel=3)
        return super().dt

    @property
    def coupling_map(self) -> CouplingMap | None:
        """The pairs of qubits that have gates, or None if all do."""
        found = super().coupling_map
        if found is None and _is_asked_by("qiskit_aer.backends.aer_simulator"):
            raise WeylError(f"Aer cannot copy a WeylSamplerBackend. {_REMEDY}")
        return found
