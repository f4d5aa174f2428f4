"""Expectation values and negativity of qudit circuits."""
