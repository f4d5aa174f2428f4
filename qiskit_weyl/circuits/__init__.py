"""The walk over a ``QuantumCircuit``, and the way from a circuit to a program."""
