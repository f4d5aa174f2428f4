"""The errors and the warning that the package raises on purpose."""

from qiskit.exceptions import QiskitError


class WeylError(QiskitError):
    """The input cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        # QiskitError would wrap the message in quotes and escape those inside it.
        return str(self.message)


class SimulationCostError(WeylError):
    """The requested precision is out of reach within the limits on time and memory."""


class WeylWarning(UserWarning):
    """A result was returned, but it may not be the one that was asked for."""
