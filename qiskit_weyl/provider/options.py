"""The estimator's options, checked."""

import math
import secrets
import threading
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.simulation.runtime.control import Control
from qiskit_weyl.simulation.runtime.remote import Remote
from qiskit_weyl.simulation.runtime.threads import available_threads
from qiskit_weyl.simulation.solver.methods import METHODS, Request


@dataclass(frozen=True)
class EstimatorOptions:
    """The options of a :class:`.WeylEstimator`, which describes them."""

    method: str
    default_precision: float
    seed: int | np.random.Generator | None
    readout: bool
    samples: int | None
    cutoff: float | None
    threads: int | None
    max_seconds: float
    max_memory_mb: float
    executor: Executor | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise WeylError(f"There is no method {self.method!r}. Choose one of {METHODS}.")
        check_number("default_precision", self.default_precision, least=0)
        for name in ("max_seconds", "max_memory_mb"):
            check_number(name, getattr(self, name), least=0, strict=True, finite=False)
        for name, least, whole in (
            ("samples", 1, True),
            ("threads", 1, True),
            ("cutoff", 0, False),
        ):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), least=least, whole=whole)
        if not (self.seed is None or isinstance(self.seed, np.random.Generator)):
            check_number("seed", self.seed, least=0, whole=True)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise WeylError(
                f"The executor is a {type(self.executor).__name__}, not a concurrent.futures."
                "Executor. For Dask, pass client.get_executor()."
            )
        if self.method == "auto" and self.samples is not None and self.cutoff is not None:
            raise WeylError("Both samples and cutoff are set. Set one, or name the method.")
        for name, method in (("samples", "sample"), ("cutoff", "propagate")):
            if getattr(self, name) is not None and self.method not in ("auto", method):
                message = f'{name} has no effect with method="{self.method}".'
                warnings.warn(message, WeylWarning, stacklevel=4)


def request_for(options: EstimatorOptions, precision: float) -> Request:
    """Return what the options ask for at a precision. Fixed work selects its method."""
    if options.samples is not None and options.method in ("auto", "sample"):
        return Request("sample", precision, samples=int(options.samples))
    if options.cutoff is not None and options.method in ("auto", "propagate"):
        return Request("propagate", precision, cutoff=float(options.cutoff))
    return Request(options.method, precision)


def entropy_for(options: EstimatorOptions) -> int:
    """Return the number that all random streams of one job are derived from."""
    if isinstance(options.seed, np.random.Generator):
        return int(options.seed.integers(2**63))
    return secrets.randbits(63) if options.seed is None else int(options.seed)


def control_for(options: EstimatorOptions, stop: threading.Event) -> Control:
    """Return the options' limits on one value, with the clock starting now."""
    threads = available_threads() if options.threads is None else int(options.threads)
    remote = None if options.executor is None else Remote(options.executor)
    return Control(threads, options.max_seconds, options.max_memory_mb * 2**20, stop, remote)


def check_number(
    name: str,
    value: Any,
    *,
    least: float,
    strict: bool = False,
    whole: bool = False,
    finite: bool = True,
) -> None:
    """Raise unless ``value`` is a number of at least (or, if ``strict``, above) ``least``."""
    valid = isinstance(value, Real) and not isinstance(value, bool)
    valid = valid and (value > least if strict else value >= least)
    valid = valid and not (finite and value == math.inf)
    if not valid or (whole and not isinstance(value, Integral) and value != int(value)):
        kind = "a whole number" if whole else "a number"
        limit = "above" if strict else "of at least"
        raise WeylError(f"{name} is {value!r}. It must be {kind} {limit} {least}.")
