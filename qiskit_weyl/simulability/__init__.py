"""Negativity: bounds on the cost of sampling, their report, and noise thresholds."""
