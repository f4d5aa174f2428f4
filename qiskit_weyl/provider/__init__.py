"""The Qiskit front end of the simulator."""
