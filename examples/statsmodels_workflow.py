"""A fit as a statsmodels result. Run: python examples/statsmodels_workflow.py [FILE]

Without a file, this uses ddml's simulated sample.
For a .inp file with groups or covariates, add those options to the call of ddml.read.
"""

import sys

import statsmodels.api as sm
from statsmodels.iolib.summary2 import summary_col

import ddml

data = ddml.read(sys.argv[1]) if len(sys.argv) > 1 else ddml.load_sample()
constant = ddml.CJS(data).fit()
trend = ddml.CJS(data, phi="~Time", p="~Time").fit()
robust = ddml.CJS(data, phi="~Time", p="~Time").fit(cov_type="HC0")

print(summary_col([constant, trend, robust], model_names=["constant", "trend", "sandwich"], stars=True), end="\n\n")
print(trend.t_test("phi.Time = p.Time"), end="\n\n")
print(trend.wald_test("phi.Time = 0, p.Time = 0"), end="\n\n")
print(trend.wald_test_terms(), end="\n\n")
print("Likelihood ratio {:.2f}, p = {:.3f}, df = {}".format(*trend.compare_lr_test(constant)), end="\n\n")

# Estimates and their covariance feed any other model. This one ignores true yearly variation, which
# ddml.variance_components allows for.
yearly = ddml.CJS(data, phi="~time").fit()
survival = yearly.estimates("phi")
usable = (survival["status"] == "ok").to_numpy()
covariance = yearly.cov_estimates(["phi"]).to_numpy()[usable][:, usable]
line = sm.GLS(survival["estimate"][usable], sm.add_constant(survival["time"][usable].astype(float)), covariance).fit()
print(line.summary().tables[1])
