"""The standard analysis of a study, and its summary."""
