"""The closed periods of a robust design."""
