"""Learn a quantum device's noise and predict its output, in the Weyl basis.

The names listed here and in :mod:`qiskit_weyl.qudit` are the public interface. Every other
module is internal and may change in any release.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import Any

from qiskit_weyl import _moved

__version__ = "0.1.0"

# The imports in __init__.pyi are carried out on first use: the command line's help and a plain
# estimate must not wait for the experiment framework or for Aer.
_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}

__all__ = sorted(_HOMES)
_moved.register_old_modules()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
