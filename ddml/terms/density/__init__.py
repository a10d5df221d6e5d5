"""Rates that depend on the size of the population, and the null models of their tests."""
