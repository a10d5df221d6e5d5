"""Optimisation, estimability and intervals, for any likelihood."""
