"""Derivatives by a circuit's parameters, in reverse mode wherever that can be done."""
