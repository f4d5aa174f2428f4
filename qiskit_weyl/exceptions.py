"""The errors and the warning that the package raises on purpose."""

from qiskit.exceptions import QiskitError


class WeylError(QiskitError):
    """The error that the package raises when it cannot use its input.

    The message names the cause and the remedy. It is a ``QiskitError``, and the package's other
    errors derive from it.

    Examples:
        >>> from qiskit_weyl import WeylError, WeylNoiseModel
        >>> try:
        ...     WeylNoiseModel().channel("cz", (0, 1))
        ... except WeylError as error:
        ...     print(error)
        The model has no noise for cz(0, 1). It has noise for no gate.
    """

    def __str__(self) -> str:
        # QiskitError would wrap the message in quotes and escape those inside it.
        return str(self.message)


class SimulationCostError(WeylError):
    """The error for a simulation that does not fit within the limits on time and memory.

    The message says what to change, such as the precision, the method or a limit. A job raises this
    error when you ask for its result.

    Examples:
        The exact value of a deep circuit on 40 qubits is out of reach.

        >>> from qiskit.circuit.library import quantum_volume
        >>> from qiskit_weyl import SimulationCostError, WeylEstimator
        >>> circuit = quantum_volume(40, depth=6, seed=1)
        >>> estimator = WeylEstimator(method="exact", max_memory_mb=16)
        >>> try:
        ...     estimator.run([(circuit, "Z" * 40)]).result()
        ... except SimulationCostError:
        ...     print("Too costly")
        Too costly
    """


class WeylWarning(UserWarning):
    """The warning that a result was returned, but may not be the one that you asked for.

    For example, a value did not reach its precision, or an option had no effect. A script that must
    not miss one can turn these warnings into errors.

    Examples:
        >>> import warnings
        >>> from qiskit_weyl import WeylEstimator, WeylWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", WeylWarning)
        ...     WeylEstimator(method="exact", samples=1000)
        Traceback (most recent call last):
            ...
        qiskit_weyl.exceptions.WeylWarning: samples has no effect with method="exact".
    """
