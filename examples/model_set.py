"""A MARK-style analysis: test the fit, rank models and average them. Run: python examples/model_set.py [FILE]

Without a file, this uses ddml's simulated sample.
For a .inp file with groups or covariates, add those options to the call of ddml.read.
"""

import sys

import ddml

data = ddml.read(sys.argv[1]) if len(sys.argv) > 1 else ddml.load_sample()
tests = ddml.goodness_of_fit(data, by=data.groups)
formulas = ["~1", "~Time", "~time"]
models = ddml.fit_set(ddml.CJS, data, phi=formulas, p=formulas, c_hat=max(tests.c_hat, 1))
constant, trend, by_time = (models.fits[f"phi({phi}) p(~1)"] for phi in formulas)

for part in (
    data,
    tests,
    models,
    models.importance().round(2),
    models.average("phi").round(3),
    ddml.analysis_of_deviance(constant, trend, by_time).round(3),
    ddml.variance_components(by_time, "phi"),
):
    print(part, end="\n\n")
