"""The estimator's options: their checks, and what they mean to the solver and for a result."""

import copy
import pickle
import secrets
import threading
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_weyl import _checks
from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.simulation.estimate import GUARANTEES, METHODS, Estimate, Request
from qiskit_weyl.simulation.runtime.control import Control

# The options that fix the effort, and the method of each.
_EFFORTS = {"samples": "sample", "cutoff": "propagate", "max_bond": "network"}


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
    model_error: bool = False
    twirl: bool = False
    max_bond: int | None = None

    def __post_init__(self) -> None:
        _checks.choice("method", self.method, METHODS)
        _checks.real("default_precision", self.default_precision, 0)
        _checks.switch("readout", self.readout)
        for name in ("model_error", "twirl"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise WeylError(f"{name} must be True or False, not {value!r}.")
        for name, value in vars(self).items():
            # Python would take threads=True for one thread, which is not what it says.
            if isinstance(value, bool) and name not in ("readout", "model_error", "twirl"):
                raise WeylError(f"{name} is {value}. It is not a switch: give a number.")
        _checks.generator(self.seed)
        self.control()
        if self.samples is not None:
            _checks.whole("samples", self.samples, 1)
        if self.cutoff is not None:
            _checks.real("cutoff", self.cutoff, 0)
        if self.max_bond is not None:
            _checks.whole("max_bond", self.max_bond, 1)
        fixed = [name for name in _EFFORTS if getattr(self, name) is not None]
        if self.method == "auto" and len(fixed) > 1:
            raise WeylError(f"Both {fixed[0]} and {fixed[1]} are set. Set one, or name the method.")
        for name, method in _EFFORTS.items():
            if getattr(self, name) is not None and self.method not in ("auto", method):
                message = f'{name} has no effect with method="{self.method}".'
                warnings.warn(message, WeylWarning, stacklevel=4)

    def __deepcopy__(self, memo: dict[int, Any]) -> "EstimatorOptions":
        """Return a copy that shares the executor."""
        options = object.__new__(type(self))
        vars(options).update(vars(self), seed=copy.deepcopy(self.seed, memo))
        return options

    def __getstate__(self) -> dict[str, Any]:
        """Leave out an executor that belongs to this process. It changes no result."""
        try:
            pickle.dumps(self.executor)
        except (TypeError, AttributeError, RuntimeError, pickle.PicklingError):
            message = "The executor cannot be pickled, so the copy of the estimator has none."
            warnings.warn(message, WeylWarning, stacklevel=2)
            return vars(self) | {"executor": None}
        return vars(self)

    def request(self, precision: float) -> Request:
        """Return what the options ask for at a precision. Fixed work selects its method."""
        if self.samples is not None and self.method in ("auto", "sample"):
            return Request("sample", precision, samples=int(self.samples))
        if self.cutoff is not None and self.method in ("auto", "propagate"):
            return Request("propagate", precision, cutoff=float(self.cutoff))
        if self.max_bond is not None and self.method in ("auto", "network"):
            return Request("network", precision, max_bond=int(self.max_bond))
        return Request(self.method, precision)

    def entropy(self) -> int:
        """Return the number that all random streams of one job are derived from."""
        seed = _checks.plain_seed(self.seed)
        return secrets.randbits(63) if seed is None else seed

    def control(self, stop: threading.Event | None = None) -> Control:
        """Return the limits on one value, with the clock starting now."""
        limits = self.threads, self.max_seconds, self.max_memory_mb
        return Control.from_options(*limits, self.executor, stop)


def metadata_for(
    request: Request, found: Estimate, shortfall: str, messages: list[str]
) -> dict[str, Any]:
    """Return a result's metadata. If it has not converged, add a warning to ``messages``.

    ``shortfall`` is the start of that warning, with a field for the precision.
    """
    converged = bool(found.largest_std <= request.precision)
    if not converged and not request.is_fixed:
        remedy = (
            'With method="auto" it stops at a few times the work that the value needs. Ask for a '
            'finer precision to allow more, or for method="propagate" or "network" to go on until '
            "the precision is reached."
            if found.capped
            else "Raise max_seconds or max_memory_mb, or accept that error."
        )
        messages.append(
            f"{shortfall.format(request.precision)}: the error bar is {found.largest_std:.2g}. "
            + remedy
        )
    chosen = found.method or GUARANTEES[found.guarantee]
    return {
        "target_precision": request.precision,
        "method": chosen if request.method == "auto" else request.method,
        "guarantee": found.guarantee,
        "samples": found.samples,
        "converged": converged,
    }
