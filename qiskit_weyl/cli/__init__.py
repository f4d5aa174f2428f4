"""The ``qiskit-weyl`` command. Nothing heavy is imported until the arguments are parsed."""

import io
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from qiskit_weyl.cli.arguments import parse_arguments
from qiskit_weyl.cli.output import say


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(arguments)
    except KeyboardInterrupt:
        say("interrupted")
        # An ordinary exit would wait for the threads of a simulator that cannot be stopped.
        os._exit(130)
    except BrokenPipeError:
        # The reader has gone, and Python's last flush would report that once more.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _run(arguments: Namespace) -> int:
    from qiskit.exceptions import QiskitError

    try:
        result = import_module(f"{__name__}.{arguments.command}").run(arguments)
    except QiskitError as error:
        say(f"error: {error.message}")
        return 1
    print(json.dumps(result.data, indent=2) if arguments.json else result.text, flush=True)
    return 0


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    say(f"warning: {message}")
