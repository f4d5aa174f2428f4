"""The container of an experiment's raw data."""

import threading
import warnings
from contextlib import ExitStack
from typing import Any, NoReturn, Self

from qiskit_experiments.database_service.utils import ThreadSafeList
from qiskit_experiments.framework import ExperimentData

from qiskit_weyl.exceptions import WeylError, WeylWarning
from qiskit_weyl.learning.storage.components import with_placeholders
from qiskit_weyl.learning.storage.packing import pack_results, unpack_results


class WeylExperimentData(ExperimentData):
    """Experiment data whose results ``ExperimentEncoder`` writes compactly and without loss.

    Stored files name this class and its module. If their results are damaged or in a later format,
    opening them warns, :meth:`data` raises a :class:`WeylError`, and saving keeps what was read.
    """

    def copy(self, copy_results: bool = True) -> Self:
        """Return a copy of the same class, which the framework's method does not."""
        copied = super().copy(copy_results)
        copied.__class__ = type(self)
        return copied

    def data(self, index: int | slice | str | None = None) -> Any:
        """Return the results. A composite's lost component has one entry, without counts."""
        results = super().data(index)
        ended = all(future.done() for future in self._job_futures.values())
        return with_placeholders(self.metadata, results) if index is None and ended else results

    def add_child_data(self, experiment_data: ExperimentData) -> None:
        """Add the data of a composite's component, which are then stored compactly too."""
        if type(experiment_data) is ExperimentData:
            experiment_data.__class__ = type(self)
        super().add_child_data(experiment_data)

    def block_for_results(self, timeout: float | None = None) -> Self:
        """Wait for the jobs and the analysis. Ctrl-C prints how to get back to the jobs.

        Raises:
            WeylError: If the service stayed out of reach, so that results are missing.
        """
        submissions = {job.submission for job in self.jobs() if hasattr(job, "submission")}
        with ExitStack() as guards:
            for submission in submissions:
                guards.enter_context(submission.guard())
                guards.enter_context(submission.progress("Analysing the counts"))
            super().block_for_results(timeout)
        for job in self.jobs():
            if stop := getattr(job, "stopped", None):
                raise stop
        return self

    def __json_encode__(self) -> dict[str, Any]:
        value = super().__json_encode__()
        results = self._result_data
        packed = (
            results.stored if isinstance(results, _UnreadResults) else pack_results(results.copy())
        )
        # Results too large to be unpacked again are left in the framework's form.
        return value if packed is None else {**value, "_result_data": packed}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        results = value.get("_result_data", {})
        if not isinstance(results, ThreadSafeList):
            try:
                results = ThreadSafeList(unpack_results(results))
            except WeylError as error:
                warnings.warn(str(error), WeylWarning, stacklevel=2)
                results = _UnreadResults(results, str(error))
        return super().__json_decode__({**value, "_result_data": results})


class _UnreadResults(ThreadSafeList):
    """Stands for results that could not be unpacked, and raises the error when they are used.

    ``ExperimentDecoder`` would catch an error, print all the stored text in a warning, and return a
    dictionary in place of the data.
    """

    def __init__(self, stored: Any, reason: str) -> None:
        self._lock = threading.RLock()
        self.stored, self._reason = stored, reason

    @property
    def _container(self) -> NoReturn:
        raise WeylError(self._reason)

    def copy_object(self) -> NoReturn:
        raise WeylError(self._reason)
