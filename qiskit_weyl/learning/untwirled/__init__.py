"""Learning coherent errors and relaxation, by one fit of all gates to each sequence's outcome."""
