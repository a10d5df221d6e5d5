"""Models of an open population, with its unmarked animals."""
