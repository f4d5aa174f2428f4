"""A lock that keeps two processes from submitting the jobs of one receipt."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from qiskit_weyl.exceptions import WeylError

if sys.platform != "win32":
    import fcntl


@contextmanager
def receipt_lock(receipt: str | None) -> Iterator[None]:
    """Hold a receipt's lock. The system releases it if the process dies.

    Raises:
        WeylError: If another process or thread holds it.
    """
    with ExitStack() as held:
        try:
            if receipt is not None:
                # The receipt itself is replaced with every job, and would lose its lock.
                _acquire(os.path.realpath(receipt) + ".lock", held)
        except (BlockingIOError, FileExistsError):
            raise WeylError(
                f"Another process is submitting the jobs of {receipt}, so nothing was submitted "
                "here. Load the receipt when that process has finished."
            ) from None
        except OSError:
            # Some file systems have no locks. A bad path is reported when the receipt is written.
            pass
        yield


def _acquire(path: str, held: ExitStack) -> None:
    if sys.platform == "win32":
        held.callback(os.close, os.open(path, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
        return
    file = held.enter_context(open(path, "ab"))  # noqa: SIM115
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    if not os.fstat(file.fileno()).st_nlink:
        # The last holder removed the file after it was opened here.
        _acquire(path, held)
        return
    held.callback(_remove, path)


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)
