"""A cursor over the words, numbers and signs of a program."""

import re
from collections.abc import Callable
from typing import Any

from qiskit_weyl.cli.output import shorten
from qiskit_weyl.cli.readers.qasm.limits import MAX_LEVELS
from qiskit_weyl.exceptions import WeylError

_TOKEN = re.compile(
    r"""\s*+(?:
        (?P<name>[^\W\d]\w*+|\$[0-9]++)
      | (?P<number>0[xXbBo][0-9a-fA-F_]++
            | (?:[0-9][0-9_]*+(?:\.[0-9_]*+)?|\.[0-9][0-9_]*+)(?:[eE][-+]?[0-9]++)?)
      | (?P<string>"[^"\n]*+"|'[^'\n]*+')
      | (?P<sign>\#pragma\b|->|\+\+|\*\*|&&|\|\||<<|>>|[-+*/=!<>&|^]=|\S)
      | (?P<end>\Z))""",
    re.VERBOSE,
)


class LineError(WeylError):
    """A mistake in a program, with the number of its line."""

    @classmethod
    def at(cls, source: str, position: int, message: object) -> "LineError":
        """Return the error for a mistake at a position of the text."""
        line = source.count("\n", 0, position) + 1
        return cls(f"line {line}: {message}")


class TokenCursor:
    """Reads a program without comments, one token at a time.

    Attributes:
        text: The next token, which is empty at the end.
        kind: Its kind: ``name``, ``number``, ``string``, ``sign`` or ``end``.
        start: Its position in the source.
    """

    def __init__(self, source: str, version: int) -> None:
        self.source, self.version = source, version
        self._level = 0
        self.seek(0)

    def seek(self, position: int) -> None:
        """Go to the first token at or after a position."""
        match: Any = _TOKEN.match(self.source, position)
        self.kind: str = match.lastgroup
        self.text: str = match[self.kind]
        self.start, self._stop = match.span(self.kind)

    def take(self) -> str:
        """Return the next token, and pass it."""
        text = self.text
        self.seek(self._stop)
        return text

    def accept(self, text: str) -> bool:
        """Pass the next token if it is this one, and return whether it was."""
        if self.text != text:
            return False
        self.seek(self._stop)
        return True

    def expect(self, text: str) -> None:
        """Pass the next token, which must be this one."""
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def name(self) -> str:
        """Return the next token, which must be a name."""
        if self.kind != "name" or self.text[0] == "$":
            raise self.unexpected("a name")
        return self.take()

    def line_end(self) -> int:
        """Return the position at which the next token's line ends."""
        end = self.source.find("\n", self.start)
        return len(self.source) if end < 0 else end

    def listed(self, read: Callable[[], Any], closing: str) -> tuple[Any, ...]:
        """Read items with commas between them, and pass the closing token."""
        items = []
        while self.text != closing:
            items.append(read())
            if not self.accept(","):
                break
        self.expect(closing)
        return tuple(items)

    def descend(self, levels: int) -> None:
        """Count the brackets and blocks that are entered, or left if negative."""
        self._level += levels
        if self._level > MAX_LEVELS:
            raise self.error(f"brackets and blocks are past the limit of {MAX_LEVELS} levels.")

    def unexpected(self, wanted: str) -> LineError:
        """Return the error for a token that does not belong here."""
        found = repr(shorten(self.text)) if self.text else "the end of the file"
        return self.error(f"OpenQASM {self.version} needs {wanted} here, and not {found}.")

    def error(self, message: str) -> LineError:
        """Return an error at the next token."""
        return LineError.at(self.source, self.start, message)
