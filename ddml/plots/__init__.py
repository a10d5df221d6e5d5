"""Figures from frames. Matplotlib is imported on first use."""
