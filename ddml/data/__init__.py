"""Capture histories and their readers."""
