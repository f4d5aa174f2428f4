"""Tables as people, spreadsheets, pandas and R save them (docs/command-line.md)."""
