"""Weyl randomized benchmarking of qudit operations."""
