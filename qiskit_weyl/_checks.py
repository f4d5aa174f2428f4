"""Checks of users' arguments. Each returns the value as a plain type, or raises a WeylError."""

import math
import sys
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from qiskit_weyl.exceptions import WeylError

_Kind = TypeVar("_Kind")


def whole(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> int:
    """Return an integer from ``least`` to ``most``. A float such as 1e6 will do."""
    integral = isinstance(value, Integral) or (isinstance(value, Real) and float(value) % 1 == 0)
    if not integral or not least <= value <= most:
        raise WeylError(f"{name} is {value!r}. It must be a whole number{_range(least, most)}.")
    return int(value)


def whole_list(name: str, values: Any, most: float = math.inf) -> list[int]:
    """Return one or more integers from 0 to ``most``."""
    if isinstance(values, str) or not isinstance(values, Iterable) or not (items := list(values)):
        raise WeylError(f"{name} is {values!r}. It must be a list of whole numbers.")
    return [whole(f"An entry of {name}", value, 0, most) for value in items]


def real(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """Return a finite number from ``least`` to ``most``."""
    if isinstance(value, int):  # A report's number of paths can be too large for a float.
        value = max(min(value, sys.float_info.max), -sys.float_info.max)
    if not (isinstance(value, Real) and math.isfinite(value) and least <= float(value) <= most):
        raise WeylError(f"{name} is {value!r}. It must be a finite number{_range(least, most)}.")
    return float(value)


def positive(name: str, value: Any, below: float = math.inf) -> float:
    """Return a number strictly between 0 and ``below``."""
    if not (isinstance(value, Real) and 0 < float(value) < below):
        span = "above 0" if below == math.inf else f"between 0 and {below:g}"
        raise WeylError(f"{name} is {value!r}. It must be a finite number {span}.")
    return float(value)


def limit(name: str, value: Any) -> float:
    """Return a limit on time or memory: a number above 0, or infinity for none."""
    return math.inf if isinstance(value, Real) and value == math.inf else positive(name, value)


def switch(name: str, value: Any) -> bool:
    """Return an option that is on or off. A text such as "False" would count as on."""
    if value is not None and not isinstance(value, Real | np.bool_):
        raise WeylError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def plain_seed(seed: Any) -> int | None:
    """Return a seed as an integer or None. From a generator, one is drawn."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return None if seed is None else whole("seed", seed, 0)


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator for a seed, which may be None or a generator."""
    given = isinstance(seed, np.random.Generator)
    return np.random.default_rng(seed if given else plain_seed(seed))


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of some names."""
    if not isinstance(value, str) or value not in choices:
        raise WeylError(f"There is no {name} {value!r}. Choose one of {list(choices)}.")
    return value


def instance(name: str, value: Any, kind: type[_Kind], remedy: str = "") -> _Kind:
    """Return an object of a class. ``remedy`` is a sentence that says how to get one."""
    if not isinstance(value, kind):
        message = f"{name} must be a {kind.__name__}, not {type(value).__name__}. {remedy}"
        raise WeylError(message.rstrip())
    return value


def _range(least: float, most: float) -> str:
    if most < math.inf:
        return f" from {least:,} to {most:,}"
    if least == 0:
        return " that is not negative"
    return f" of at least {least:,}" if least > -math.inf else ""
