"""Which noise a backend really has: a simulator's own model, or a device's calibration."""

import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.providers import BackendV2

from qiskit_weyl.exceptions import WeylWarning
from qiskit_weyl.noise.channels import as_dense
from qiskit_weyl.noise.convert.calibration import parts_from_calibration
from qiskit_weyl.noise.parts import NoiseParts


def noise_of(backend: BackendV2) -> Any:
    """Return the model that a backend holds, the parts of its calibration, or None for no noise."""
    held = getattr(backend, "noise_model", None)
    held = getattr(backend.options, "noise_model", None) if held is None else held
    # IBM's fake backends make their simulator at their first run, from their calibration.
    if getattr(backend, "sim", None) is not None and hasattr(backend.options, "noise_model"):
        calibrated = parts_from_calibration(backend)
        return calibrated if held is not None and _agrees(held, calibrated) else held
    if held is not None and hasattr(backend, "sim"):
        warnings.warn(
            f"{backend.name} will replace the noise model in its options by its calibration when "
            "it first runs. That option was taken here. To run it too, use "
            "AerSimulator.from_backend(backend, noise_model=...).",
            WeylWarning,
            stacklevel=3,
        )
    # Aer's simulators ignore the errors in their target. If there is one, Aer is imported.
    aer = getattr(sys.modules.get("qiskit_aer.backends.aerbackend"), "AerBackend", ())
    return held if held is not None or isinstance(backend, aer) else parts_from_calibration(backend)


def _agrees(aer_model: Any, calibrated: NoiseParts) -> bool:
    """Return whether an Aer model is that of the calibration, to rounding."""
    from qiskit_weyl.noise.convert.aer import parts_from_aer

    held = parts_from_aer(aer_model)
    first, second = _matrices(held), _matrices(calibrated)
    return held.relaxation.keys() == calibrated.relaxation.keys() and all(
        np.allclose(matrix, other.get(key, np.eye(len(matrix))), rtol=0, atol=1e-7)
        for own, other in ((first, second), (second, first))
        for key, matrix in own.items()
    )


def _matrices(parts: NoiseParts) -> dict[Any, NDArray]:
    readout = {qubit: error.matrix for qubit, error in parts.readout.items()}
    return {key: as_dense(channel).matrix for key, channel in parts.gates.items()} | readout
