"""What users get from a fit: estimates, intervals, tests, summaries and plots."""
