"""Open populations: first captures, growth, entries, and other data on abundance."""
