"""Regress survival on abundance, after Barker et al. (2002). Run: python examples/barker_2002.py [FILE]

Without a file, this uses ddml's simulated sample, in which the true slope on the logit scale is -0.005.
For a .inp file with groups or covariates, add those options to the call of ddml.read.
"""

import sys

import ddml

data = ddml.read(sys.argv[1]) if len(sys.argv) > 1 else ddml.load_sample()
estimates = ddml.JollySeber(data).fit()
print(estimates.summary(), end="\n\n")
print(ddml.BarkerRegression.from_fit(estimates, rate="phi").fit().summary())

weighted = ddml.BarkerRegression.from_fit(estimates).fit(weighted=True)
print(f"\nWith weights, the slope is {weighted.params['N']:.3g} (se {weighted.bse['N']:.3g}).")
