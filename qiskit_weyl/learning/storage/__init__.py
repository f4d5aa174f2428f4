"""Storing raw counts compactly and without loss."""
