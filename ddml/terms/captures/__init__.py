"""Capture histories as terms take them, and the parts that every model of them shares."""
