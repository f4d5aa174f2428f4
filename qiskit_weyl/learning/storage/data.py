"""The container of an experiment's raw data."""

from typing import Self

from qiskit_experiments.framework import ExperimentData


class WeylExperimentData(ExperimentData):
    """The data of this package's experiments. Stored files name this class and its module."""

    def copy(self, copy_results: bool = True) -> Self:
        """Return a copy of the same class, which the framework's method does not."""
        copied = super().copy(copy_results)
        copied.__class__ = type(self)
        return copied
