"""The power of a planned study."""
