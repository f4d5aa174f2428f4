"""Weyl randomized benchmarking: sequences, the experiment, fits and figures."""
