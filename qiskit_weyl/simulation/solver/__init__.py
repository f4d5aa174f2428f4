"""The choice of an engine for each group of terms, and the refinement to a precision."""
