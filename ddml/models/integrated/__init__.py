"""The integrated population model of Abadi et al. (2012)."""
