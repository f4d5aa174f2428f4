"""Dynamic circuits: conditions as logic gates, and classical bits as sites."""
