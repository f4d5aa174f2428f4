"""Reaching IBM's service with a saved account, and keeping that account out of all messages."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import qiskit_ibm_runtime
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, QiskitBackendNotFoundError
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.exceptions import IBMInputValueError

from qiskit_weyl import WeylError
from qiskit_weyl.circuits.walk import instructions_as_written
from qiskit_weyl.cli.output import say
from qiskit_weyl.learning.hardware.waiting import is_outage

# An instance's name, a proxy's password, a labelled key, and a bare one: IBM's have 44 characters.
_SECRETS = re.compile(
    r"crn(:|%3A)\S+|(?<=://)[^\s/]+(?=@)|bearer\s+\S+|(token|api_?key|password)\W{0,2}[=:]\s*\S+"
    r"|[\w-]{40,}",
    re.IGNORECASE,
)
_SAVE = "QiskitRuntimeService.save_account(token=..., instance=...) from qiskit_ibm_runtime"


def connect(account: str | None) -> Any:
    """Return the service, for the default account or a named one."""
    try:
        return qiskit_ibm_runtime.QiskitRuntimeService(**({"name": account} if account else {}))
    except AccountNotFoundError:
        which = "under the name given as --account" if account else "on this computer"
        raise WeylError(
            f"No IBM account is saved {which}. Save one in Python, with {_SAVE}, or choose "
            "another with --account NAME."
        ) from None
    except Exception as error:
        raise _no_access(error) from None


def find_backend(service: Any, name: str, circuits: Iterable[QuantumCircuit]) -> BackendV2:
    """Return a device, with its fractional gates if the circuits use any and it has them."""
    used = {
        placed.instruction.name for each in circuits for placed in instructions_as_written(each)
    }
    try:
        backend = _fractional(service, name) if used & {"rx", "rzz"} else None
        backend = backend or service.backend(name)
        # The target is downloaded on first use, which can fail too.
        _ = backend.target
    except QiskitBackendNotFoundError:
        raise WeylError(
            f"The account has no backend {name!r}. QiskitRuntimeService().backends() lists those "
            "that it has, and --account NAME chooses another saved account."
        ) from None
    except Exception as error:
        raise _no_access(error) from None
    return backend


def _fractional(service: Any, name: str) -> BackendV2 | None:
    try:
        return service.backend(name, use_fractional_gates=True)
    except IBMInputValueError:
        say(f"{name} has no fractional gates, so RX and RZZ are written in its other gates.")
        return None


def _no_access(error: Exception) -> WeylError:
    """Name only the kind of an error, because the runtime's text can quote the account's key."""
    codes = {getattr(each, "status_code", None) for each in (error, error.__context__)}
    if is_outage(error) and not codes & {400, 401, 403}:
        return WeylError(
            f"IBM's service cannot be reached ({type(error).__name__}). Nothing was submitted or "
            "cancelled. Check the connection, and run the same command again."
        )
    return WeylError(
        f"The saved IBM account cannot be used ({type(error).__name__}). Check the connection, and "
        f"that its key and instance are still valid. Save it again in Python, with {_SAVE} and "
        "overwrite=True, or choose another with --account NAME."
    )


@contextmanager
def without_secrets() -> Iterator[None]:
    """Mask credentials in the errors, warnings and logs of a block that uses the service."""
    with warnings.catch_warnings(), ExitStack() as filters:
        for handler in logging.getLogger("qiskit_ibm_runtime").handlers:
            handler.addFilter(_mask_record)
            filters.callback(handler.removeFilter, _mask_record)
        show = warnings.showwarning
        warnings.showwarning = lambda message, *where, **more: show(_mask(message), *where, **more)
        try:
            yield
        except Exception as error:
            kind = "" if isinstance(error, WeylError) else f"{type(error).__name__}: "
            raise WeylError(kind + _mask(getattr(error, "message", error))) from None


def _mask_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = _mask(record.getMessage()), None
    return True


def _mask(message: object) -> str:
    return _SECRETS.sub("[hidden]", str(message))
