"""Fits and their error bars, in any dimension. Nothing here knows of circuits."""
