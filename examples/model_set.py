"""Rank survival models by AICc, and test a term. Run: python examples/model_set.py [FILE]

Without a file, this uses ddml's simulated sample. A file is a table with a column 'ch', or a .inp file of one group.
"""

import itertools
import sys

import ddml

data = ddml.read(sys.argv[1]) if len(sys.argv) > 1 else ddml.load_sample()
print(data, end="\n\n")

formulas = ["~1", "~Time", "~time"]
fits = {(phi, p): ddml.CJS(data, phi=phi, p=p).fit() for phi, p in itertools.product(formulas, repeat=2)}
models = ddml.compare(fits.values())
print(models, end="\n\n")
print(models.best.estimates("phi").round(3).to_string(index=False), end="\n\n")

statistic, pvalue, df = fits["~time", "~1"].compare_lr_test(fits["~1", "~1"])
print(f"Does survival vary by time? Chi-square {statistic:.1f} on {df} degrees of freedom, p = {pvalue:.2g}")
