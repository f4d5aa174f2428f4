"""Contractions in vector instructions: of one wide cone tile by tile, or of many narrow ones."""
