"""Pradel's model with density dependence, and with other data on abundance."""
