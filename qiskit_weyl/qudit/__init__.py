"""Circuits, simulation and benchmarking in any dimension."""
