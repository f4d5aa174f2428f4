"""How a value depends on the numbers of the noise model."""
