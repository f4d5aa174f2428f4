"""Noise that depends on numbers, by which a value can be differentiated."""
