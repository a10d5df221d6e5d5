"""Test whether density regulates growth, after Tenan et al. (2019). Run: python examples/tenan_2019.py [FILE]

Without a file, this uses ddml's simulated sample, in which survival falls with abundance.
For a .inp file with groups or covariates, add those options to the call of ddml.read.
"""

import sys

import ddml

data = ddml.read(sys.argv[1]) if len(sys.argv) > 1 else ddml.load_sample()
fit = ddml.DensityPradel(data).fit()
print(fit.summary(), end="\n\n")
print(ddml.density_models(data), end="\n\n")
# A small number of resamples keeps the example quick. Use the default of 499 for a result to publish.
print(fit.density_test("lam", n_boot=39, seed=1))
