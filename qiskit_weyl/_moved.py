"""The places of classes that have moved since a release, so that their pickles still open.

A pickle names the module of each of its classes. Every old module here gets an empty stand-in,
which imports a class from its present home only when a pickle asks for it.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# For each old module, the classes that pickles can name there, and their present modules.
_MOVED = {
    "learning.device": {"LearningPlan": "learning.plan"},
    # A model holds these for the channels that it has not yet converted.
    "noise.aer_import": {"_PendingError": "noise.convert.aer"},
    "noise.calibration": {"_gate_channel": "noise.convert.calibration"},
    "provider.evolution": {"LindbladEvolution": "circuits.evolution"},
    "provider.validation": {"ValidationReport": "validation"},
    "simulation.negativity.report": {
        "GateCost": "simulability.report",
        "NegativityReport": "simulability.report",
    },
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = _MOVED[self.__name__.removeprefix("qiskit_weyl.")]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"qiskit_weyl.{homes[name]}"), name)


def register_old_modules() -> None:
    """Make the old modules importable."""
    for old in _MOVED:
        sys.modules.setdefault(f"qiskit_weyl.{old}", _OldModule(f"qiskit_weyl.{old}"))
