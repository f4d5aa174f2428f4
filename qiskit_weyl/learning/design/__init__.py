"""Which sequences to run, and their circuits."""
