"""Gates and measurements on a statevector, in pieces that stay in the cache."""
