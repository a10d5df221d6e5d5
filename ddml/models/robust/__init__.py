"""Models of a robust design."""
