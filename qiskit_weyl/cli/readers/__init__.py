"""Readers of users' files: circuits, observables and parameter values."""
