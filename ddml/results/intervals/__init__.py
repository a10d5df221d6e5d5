"""Wald, profile and bootstrap intervals."""
