"""Which sequences to run. Nothing here knows of devices or of counts."""

from qiskit_weyl._moved import old_names

__getattr__ = old_names(__name__)
