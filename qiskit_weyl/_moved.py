"""The places of classes that have moved since a release, so that their pickles still open.

A pickle names the module of each of its classes. Every old module here gets an empty stand-in,
which imports a class from its present home only when a pickle asks for it. Where a package has
taken the old module's name, its ``__init__.py`` sets ``__getattr__ = old_names(__name__)``.
"""

import os
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

# For each old module, the classes that pickles can name there, and their present modules. A
# class that was also renamed has its present name after a colon.
_MOVED = {
    "learning.blocks": {"Block": "learning.design.blocks:GateBlock"},
    "learning.design": {"Design": "learning.design.design", "Setting": "learning.design.design"},
    "learning.device": {"LearningPlan": "learning.plan"},
    # A model holds these for the channels that it has not yet converted.
    "noise.aer_import": {"_PendingError": "noise.convert.aer"},
    "noise.calibration": {"_gate_channel": "noise.convert.calibration"},
    "provider.compiler": {"Compiler": "circuits.compiler", "_Recent": "circuits.compiler"},
    "provider.evolution": {"LindbladEvolution": "circuits.evolution"},
    "provider.validation": {"ValidationReport": "validation"},
    "qudit.benchmarking": {"Decay": "qudit"},
    "qudit.channels": {"LearnedChannel": "qudit"},
    "qudit.device": {"SimulatedDevice": "qudit"},
    "qudit.estimation": {"QuditEstimate": "qudit"},
    "qudit.report": {"QuditNegativityReport": "qudit"},
    "qudit.sequences": {"Schedule": "qudit"},
    "simulation.negativity.report": {
        "_HugeCount": "simulability.report",
        "GateCost": "simulability.report",
        "NegativityReport": "simulability.report",
    },
}


def old_names(module: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` for a module, which finds the classes that it once held."""
    homes = _MOVED[module.removeprefix("qiskit_weyl.")]

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, renamed = homes[name].partition(":")
        return getattr(import_module(f"qiskit_weyl.{home}"), renamed or name)

    return find


def register_old_modules() -> None:
    """Make the old modules importable."""
    for old in _MOVED:
        package = os.path.join(os.path.dirname(__file__), *old.split("."), "__init__.py")
        if not os.path.exists(package):
            stand_in = ModuleType(f"qiskit_weyl.{old}")
            vars(stand_in)["__getattr__"] = old_names(stand_in.__name__)
            sys.modules.setdefault(stand_in.__name__, stand_in)
