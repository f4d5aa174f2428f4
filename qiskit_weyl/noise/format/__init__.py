"""The noise model's file format (docs/model-format.md)."""
