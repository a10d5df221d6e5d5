"""Models of a population that no animal enters or leaves."""
