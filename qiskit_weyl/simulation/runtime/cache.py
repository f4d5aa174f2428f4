"""Where compiled kernels are kept on disk.

Numba's own cache reads only from a folder that it can write, and so misses the kernels in a
read-only image. It also notices changes only in a kernel's own file. This one reads from every
folder, and names its files by a digest of all the sources that the kernel can depend on.
"""

import os
import tempfile
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from subprocess import Popen
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core import caching, config
from numba.misc.appdirs import AppDirs

_RUNTIME = Path(__file__).parent


def cache_folders(source: Path) -> list[Path]:
    """Return the folders for the kernels of a source folder. The first writable one gets them."""
    own = Path("qiskit_weyl", source.name)
    # Numba's types do not list the settings that it reads from the environment.
    if chosen := getattr(config, "CACHE_DIR", ""):
        return [Path(chosen) / own, _users_folder() / own]
    return [source / "__pycache__", _users_folder() / own]


def _users_folder() -> Path:
    return Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)


@cache
def _digest(folder: Path) -> str:
    """Return a checksum of all that the kernels in a folder can depend on."""
    # The parts of one engine may use each other.
    folder = folder.parent if folder.parent.parent == _RUNTIME.parent else folder
    shared = [_RUNTIME / "bits.py", _RUNTIME / "vectors.py", _RUNTIME.parent / "costs.py"]
    paths = [*sorted(folder.rglob("*.py")), *shared, *sorted(_RUNTIME.parent.glob("program/*.py"))]
    # Machines that share a folder then never write to the same file.
    machine = numba.__version__, getattr(config, "CPU_NAME", None) or get_host_cpu_name()
    sources = b"".join(path.read_bytes() for path in paths if path.is_file())
    return f"{zlib.crc32(sources + repr(machine).encode()):08x}"


def _cache_in(folder: Path, function: Callable[..., Any], digest: str) -> Any:
    """Return Numba's cache of a function in one folder, whether or not that can be written."""

    class Locator(caching._CacheLocator):
        _py_file = function.__code__.co_filename

        def get_cache_path(self) -> str:
            return str(folder)

        def get_source_stamp(self) -> str:
            return digest

        def get_disambiguator(self) -> str:
            return digest

        @classmethod
        def from_function(cls, py_func: Any, py_file: str) -> "Locator":
            return cls()

    class Files(caching.CompileResultCacheImpl):
        _locator_classes: Any = [Locator]  # noqa: RUF012

    class Cache(caching.FunctionCache):
        _impl_class: Any = Files

    return Cache(function)


class KernelCache(caching.NullCache):
    """The compiled versions of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._expected: dict[tuple, Popen] = {}

    @cached_property
    def _caches(self) -> list[Any]:
        source = Path(self._function.__code__.co_filename).parent
        return [_cache_in(each, self._function, _digest(source)) for each in cache_folders(source)]

    def exists(self) -> bool:
        """Return whether the kernel has been compiled, without loading it."""
        return any(os.path.exists(each._cache_file._index_path) for each in self._caches)

    def expect(self, signature: tuple, process: Popen) -> None:
        """Wait for a process that compiles the kernel for these types, when they are needed."""
        self._expected[signature] = process

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the kernel for some types of arguments on this processor, or None."""
        process = self._expected.pop(tuple(sig), None)
        while process is not None and process.poll() is None:
            if (found := self._load(sig, target_context)) is not None:
                return found
            time.sleep(0.05)
        return self._load(sig, target_context)

    def _load(self, sig: Any, target_context: Any) -> Any:
        for each in self._caches:
            with suppress(OSError):
                if (found := each.load_overload(sig, target_context)) is not None:
                    return found
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep a kernel, if any folder can be written."""
        for each in self._caches:
            with suppress(OSError):
                return each.save_overload(sig, cres)


def writable_folder() -> Path | None:
    """Return the folder under which kernels are kept, or None if they cannot be."""
    for folder in cache_folders(_RUNTIME):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return _RUNTIME.parent if folder.name == "__pycache__" else folder.parent
    return None
