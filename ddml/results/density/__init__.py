"""Tests and intervals of slopes on density, calibrated by simulation."""
