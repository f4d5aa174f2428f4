"""Reverse mode for tensor networks."""
