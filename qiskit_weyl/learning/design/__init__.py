"""Which sequences to run, and their circuits."""

from qiskit_weyl._moved import old_names

__getattr__ = old_names(__name__)
