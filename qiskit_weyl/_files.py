"""Reading text as people save it, and writing it without ever leaving half a file."""

import codecs
import json
import os
import secrets
import shutil
import warnings
from pathlib import Path
from typing import Any

from qiskit_weyl.exceptions import WeylError, WeylWarning

MAX_FILE_BYTES = 128 * 2**20
# An empty list takes 3 bytes in a file and 64 in memory. No file that we write comes this far.
MAX_JSON_CONTAINERS, MAX_JSON_VALUES = 2**23, 2**24

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's content, unless it is past the limit on size."""
    try:
        with Path(path).open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            # A pipe has no size, so the read is bounded too.
            data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except (OSError, TypeError, ValueError) as error:
        raise WeylError(f"Cannot read {path}: {_reason(error)}.") from error
    if too_large or len(data) > MAX_FILE_BYTES:
        raise WeylError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    return data


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, as :func:`decode` gives it."""
    return decode(read_bytes(path), path)


def decode(data: bytes, path: str | os.PathLike[str]) -> str:
    """Return text from UTF-8, UTF-16 or UTF-32, with line feeds. ``path`` is for messages."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or 0 in data:
            raise WeylError(f"{path} is cut short or is not text. Save it as UTF-8.") from error
        # Only comments and names can hold accents, so a wrong guess changes no number.
        message = f"{path} is not UTF-8, and was read as Windows-1252. Check accented names."
        warnings.warn(message, WeylWarning, stacklevel=2)
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str) -> Any:
    """Return JSON data, unless they would fill the memory or give a field twice.

    Raises:
        ValueError: With a sentence that says what is wrong.
    """
    check_json_size(text)
    try:
        return json.loads(text, object_pairs_hook=_unique_keys)
    except json.JSONDecodeError as error:
        where = f"{error.msg}: line {error.lineno}, column {error.colno}"
        raise ValueError(f"It is truncated or is not valid JSON ({where}).") from error
    except RecursionError as error:
        raise ValueError("It is nested too deeply.") from error


def check_json_size(text: str) -> None:
    """Raise a ValueError if JSON text has too many parts to be held in memory."""
    if text.count("[") + text.count("{") > MAX_JSON_CONTAINERS or text.count(",") > MAX_JSON_VALUES:
        raise ValueError(
            f"It is past the limit of {MAX_JSON_CONTAINERS:,} lists and objects, or of "
            f"{MAX_JSON_VALUES:,} values."
        )


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"The field {key[:60]} is given twice in one object.")
        members[key] = value
    return members


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text. If anything goes wrong, a file already at ``path`` stays as it was."""
    data = text.encode(errors="backslashreplace")
    if len(data) > MAX_FILE_BYTES:
        raise WeylError(f"{path} would be larger than the limit of {MAX_FILE_BYTES >> 20} MiB.")
    try:
        target = Path(path).resolve()
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, TypeError, ValueError) as error:
        raise WeylError(f"Cannot write {path}: {_reason(error)}.") from error


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
