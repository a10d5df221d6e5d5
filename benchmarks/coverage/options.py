"""The options of a formula in open models: random effects, hidden classes, trap response and covariates with errors."""

from functools import partial

import numpy as np
from scipy.special import expit, logit

import ddml
from benchmarks.coverage._followed import follow, judged
from benchmarks.coverage.judging import Study, covers
from tests.populations import release_study


def random_years(sd, rng):
    yearly = expit(logit(0.6) + sd * rng.standard_normal(11))
    return judged(ddml.CJS(ddml.Histories(release_study(rng, 12, 80, yearly)), phi="~(1|time)").fit(), {"phi": yearly})


def mixture(model, rng):
    study = follow(rng, 10, 1000, 0.85, 0.15, [0.15, 0.6])
    fit = model(study.histories(), p="~mixture").fit()
    return judged(fit, {"phi": 0.85, "p": [0.15, 0.6], "pi": 0.5, "N": study.realised()["N"]})


def trap_response(rng):
    fit = ddml.CJS(ddml.Histories(release_study(rng, p_after_capture=0.7)), p="~just_caught").fit()
    chances = fit.estimates("p")
    return judged(fit, {"phi": 0.7}) | {"p": covers(chances, np.where(chances["just_caught"].astype(bool), 0.7, 0.5))}


def measured(rng):
    true, term = rng.standard_normal(24), "me(x, 0.6)"
    data = ddml.Histories(release_study(rng, 25, 100, phi=expit(0.5 + 0.5 * true)))
    fit = ddml.CJS(data, phi=f"~{term}", time_covariates={"x": true + 0.6 * rng.standard_normal(24)}).fit()
    coefficients = fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=fit.params)
    return {"slope": covers(coefficients.loc[[f"phi.{term}"]], 0.5)} | judged(fit, {"phi": expit(0.5 + 0.5 * true)})


CLASSES = "1,000 animals, 10 occasions, classes with p 0.15 and 0.6"
STUDIES = [
    Study("CJS", "12 occasions, random phi with the deviation 0.15", partial(random_years, 0.15)),
    Study("CJS", "the same, with the deviation 0.5", partial(random_years, 0.5)),
    Study("CJS", "p is 0.7 after a capture", trap_response),
    Study("CJS", "25 occasions, a covariate with errors in me()", measured),
    Study("POPAN", CLASSES, partial(mixture, ddml.POPAN)),
    Study("Pradel", CLASSES, partial(mixture, ddml.Pradel)),
]
