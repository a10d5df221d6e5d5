"""Estimates of density dependence."""
