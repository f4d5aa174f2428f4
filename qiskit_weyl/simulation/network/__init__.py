"""Tensor networks on a circuit's graph, truncated and contracted by belief propagation."""
