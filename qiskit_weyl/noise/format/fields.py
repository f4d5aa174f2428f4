"""Typed access to JSON data, with errors that name the field."""

import re
import reprlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from qiskit_weyl.exceptions import WeylError

MAX_QUBITS = 100_000
MAX_ITEMS = 2_000_000
MAX_DEPTH = 32
# Error bars are squared and summed, which must not overflow.
MAX_ENTRY = 1e100

T = TypeVar("T")


class FieldError(WeylError):
    """An error whose message already names its field."""


@dataclass(slots=True)
class Field:
    """A JSON value and the path to it, such as ``gates[3].qubits``."""

    value: Any
    path: str = ""

    def refuse(self, problem: str) -> NoReturn:
        """Raise an error about this field."""
        subject = f"The field {self.path}" if self.path else "The top level"
        raise FieldError(f"{subject} {problem}.")

    def expected(self, what: str) -> NoReturn:
        """Raise an error that gives the expected and the received value."""
        self.refuse(f"must be {what}, not {reprlib.repr(self.value)}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this field in the errors of a constructor."""
        try:
            yield
        except FieldError:
            raise
        except WeylError as error:
            self.refuse(f"is not valid: {str(error).rstrip('.')}")

    def __getitem__(self, key: str) -> "Field":
        if key not in self._object():
            self._member(key).refuse("is missing")
        return self._member(key)

    def optional(self, key: str, read: Callable[["Field"], T]) -> T | None:
        """Read a member, or return None if it is absent or null."""
        return None if self._object().get(key) is None else read(self._member(key))

    def nullable(self, read: Callable[["Field"], T]) -> T | None:
        """Read the value, or return None if it is null."""
        return None if self.value is None else read(self)

    def allow(self, *keys: str) -> None:
        """Refuse other members: a misspelt one would otherwise drop noise without a word."""
        for key in self._object():
            if key not in keys:
                self._member(key).refuse(f"is unknown. Expected one of: {', '.join(keys)}")

    def members(self) -> list[tuple[str, "Field"]]:
        """Return the members of an object."""
        return [(key, self._member(key)) for key in self._object()]

    def items(self, length: int | None = None) -> list["Field"]:
        """Return the items of a list."""
        if not isinstance(self.value, list | tuple) or length not in (None, len(self.value)):
            self.expected("a list" if length is None else f"a list of {length} items")
        if len(self.value) > MAX_ITEMS:
            self.refuse(f"has more than the limit of {MAX_ITEMS:,} items")
        return [Field(item, f"{self.path}[{k}]") for k, item in enumerate(self.value)]

    def number(self, low: float = -sys.float_info.max, high: float = sys.float_info.max) -> float:
        """Return a finite number within the bounds."""
        if isinstance(self.value, bool) or not isinstance(self.value, int | float):
            self.expected("a number")
        if not abs(self.value) <= sys.float_info.max:
            self.expected("a finite number")
        if not low <= self.value <= high:
            self.expected(f"at least {low:g}" if self.value < low else f"at most {high:g}")
        return float(self.value)

    def numbers(self, length: int | None = None) -> NDArray[np.float64]:
        """Return a list of finite numbers."""
        # A field for each item is slow, and is needed only to name the one at fault.
        fits = isinstance(self.value, list) and length in (None, len(self.value))
        if fits and len(self.value) <= MAX_ITEMS and set(map(type, self.value)) <= {int, float}:
            with suppress(OverflowError):
                if np.isfinite(array := np.array(self.value, dtype=float)).all():
                    return array
        return np.array([item.number() for item in self.items(length)])

    def integer(self, low: int = 0, high: int = MAX_QUBITS - 1) -> int:
        """Return a whole number within the bounds, by default those of a qubit's index."""
        if not self.number(low, high).is_integer():
            self.expected("a whole number")
        return int(self.value)

    def boolean(self) -> bool:
        """Return true or false."""
        if not isinstance(self.value, bool):
            self.expected("true or false")
        return self.value

    def text(self) -> str:
        """Return a string that is not empty."""
        if not isinstance(self.value, str) or not self.value:
            self.expected("some text")
        # JSON can spell half of a UTF-16 pair, which can be neither printed nor passed to Qiskit.
        if not self.value.isascii() and re.search("[\ud800-\udfff]", self.value):
            self.expected("valid Unicode")
        return self.value

    def qubits(self) -> tuple[int, ...]:
        """Return distinct qubit indices."""
        qubits = tuple(item.integer() for item in self.items())
        if not qubits or len(set(qubits)) < len(qubits):
            self.expected("a list of distinct qubits")
        return qubits

    def label(self, length: int) -> str:
        """Return a Pauli label. Case and spaces do not matter."""
        label = "".join(self.text().upper().split())
        if len(label) != length or label.strip("IXYZ"):
            self.expected(f"a Pauli label of {length} letters")
        return label

    def free_form(self) -> dict[str, Any]:
        """Return an object of any plain data."""
        level: list[Any] = [self._object()]
        for _ in range(MAX_DEPTH):
            groups = (item.values() if isinstance(item, dict) else item for item in level)
            level = [item for group in groups for item in group if isinstance(item, dict | list)]
        if level:
            self.refuse(f"is nested more than {MAX_DEPTH} deep")
        return self.value

    def _object(self) -> dict[str, Any]:
        if not isinstance(self.value, dict):
            self.expected("an object")
        return self.value

    def _member(self, key: str) -> "Field":
        name = str(key)[:60]
        return Field(self.value.get(key), f"{self.path}.{name}" if self.path else name)
