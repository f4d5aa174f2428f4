"""Channels, the noise model, its file format and its conversions."""
