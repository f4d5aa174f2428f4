"""Bounds on the cost of sampling."""
