"""The sparse engine: sums of Pauli strings, merged as they meet."""
