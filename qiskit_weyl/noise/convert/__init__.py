"""Noise from and to Aer, calibration data, Pauli-Lindblad maps and experiment data."""
