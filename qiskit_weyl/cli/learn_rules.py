"""Which options of ``learn`` go together. This module imports only the standard library."""

import os
import re
from argparse import Namespace
from collections.abc import Iterable

_PLAN = "backend noise shots qpu_seconds rep_delay locality twirled seed dry_run receipt"
_SENDING = "no_wait max_execution_time job_tags"
_HARDWARE = f"yes account receipt {_SENDING}"


def names_hardware(name: str | None) -> bool:
    """Return whether a name is that of a real device, such as ``ibm_fez``."""
    return bool(re.fullmatch(r"ibmq?_\w+", name or "", re.IGNORECASE))


def find_conflict(arguments: Namespace) -> str | None:
    """Return what is wrong with the options, if one of them does not apply."""
    if arguments.resume is not None:
        if names := _given(arguments, ["circuit", *_PLAN.split()]):
            return f"{names} cannot be used with --resume: the receipt describes the run"
        if not arguments.resubmit and (names := _given(arguments, _SENDING.split())):
            return f"with --resume, {names} can be used only with --resubmit"
        return None
    if arguments.resubmit:
        return "--resubmit needs --resume RECEIPT"
    if arguments.circuit is None:
        return "the following arguments are required: circuit, or --resume RECEIPT"
    if names_hardware(arguments.backend):
        if arguments.noise is not None:
            return f"--noise sets a simulator's noise, and {arguments.backend} is a real device"
    elif names := _given(arguments, _HARDWARE.split()):
        return f"{names} can be used only with a real device, such as --backend ibm_fez"
    return None


def receipt_path(arguments: Namespace) -> str | None:
    """Return the run's receipt, which for ``model.json`` is by default ``model.receipt.json``."""
    for given in (arguments.resume, arguments.receipt):
        if given is not None:
            return str(given)
    if arguments.output is None or not names_hardware(arguments.backend):
        return None
    return f"{os.path.splitext(arguments.output)[0]}.receipt.json"


def _given(arguments: Namespace, names: Iterable[str]) -> str:
    values = {name: getattr(arguments, name) for name in names}
    return ", ".join(
        "a circuit" if name == "circuit" else f"--{name.replace('_', '-')}"
        for name, value in values.items()
        if value is not None and value is not False and (name, value) != ("locality", "gates")
    )
