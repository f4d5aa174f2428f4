"""The dense engine: whole density matrices or statevectors on a light cone."""
