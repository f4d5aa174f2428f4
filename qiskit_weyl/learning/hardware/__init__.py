"""Writing circuits in a device's gates, sending them, and collecting their counts."""
