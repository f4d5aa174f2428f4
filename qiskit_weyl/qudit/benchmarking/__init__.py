"""Weyl randomized benchmarking of qudit operations."""

from qiskit_weyl._moved import old_names

__getattr__ = old_names(__name__)
