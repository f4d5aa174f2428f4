"""Measurement results, shot by shot, for the circuits where they can be had."""
