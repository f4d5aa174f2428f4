"""The program, and the passes that make it from a circuit's operations."""
