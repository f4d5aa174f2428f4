"""Sending circuits to a device, and collecting their counts."""
