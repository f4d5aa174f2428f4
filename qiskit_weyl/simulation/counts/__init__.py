"""Shots of a noisy circuit."""
