"""The negativity sampler, with one walker for qubits and one for any dimension."""
