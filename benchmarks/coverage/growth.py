"""CJS, Pradel's model, and growth from counts. Survival is 0.6 and capture 0.5, and births follow the realised size."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ddml
from benchmarks.coverage.judging import Rejects, Study, covers
from tests.flawed import Flaws, as_frame, flawed_captures
from tests.populations import release_study, robust_study, steady_study

STEADY = Flaws(n_occasions=10, sd_growth=0.0, sd_phi=0.0, sd_p=0.0)
RATES = {"phi": 0.6, "p": 0.5, "lam": 1.0, "f": 0.4, "gamma": 0.6}


def population(rng, flaws):
    caught, confirmed, sizes = flawed_captures(rng, flaws)
    return ddml.Histories(as_frame(caught, confirmed)), sizes


def judged(fit, truths, **options):
    return {f"`{name}`": covers(fit.estimates(name, **options), truth) for name, truth in truths.items()}


def survival(rng):
    return judged(ddml.CJS(population(rng, STEADY)[0], phi="~time").fit(), {"phi": 0.6, "p": 0.5})


def twins(rng):
    yearly = expit(logit(0.6) + 0.3 * rng.standard_normal(11))
    frame = release_study(rng, 12, 60, yearly).assign(freq=2)
    fit = ddml.CJS(ddml.Histories(frame), phi="~(1|time)").fit().with_c_hat(2)
    mean = fit.get_prediction("phi", pd.DataFrame({"year": [0]})).summary_frame()
    return judged(fit, {"phi": yearly, "p": 0.5}) | {"mean `phi`": covers(mean, 0.6)}


def constant(rng):
    data, sizes = population(rng, STEADY)
    fit = ddml.Pradel(data).fit()
    plain = {"`lam` without `demographic`": covers(fit.estimates("lam"), 1.0)}
    return judged(fit, RATES | {"N": sizes, "index": sizes / sizes[1]}, demographic=True) | plain


def by_time(rng):
    study = steady_study(rng, 8, 300, 0.6, 0.4, 0.5)
    fit = ddml.Pradel(study.histories(), lam="~time").fit()
    found = judged(fit, {"phi": 0.6, "p": 0.5, "lam": 1.0, "N": study.size, "B": study.births[:-1]})
    return found | {"`N` with `demographic`": covers(fit.estimates("N", demographic=True), study.size)}


def uneven_losses(rng):
    studies = {"kept": steady_study(rng, 8, 800, 0.6, 0.45), "culled": steady_study(rng, 8, 800, 0.6, 0.45, loss=0.25)}
    frames = [study.histories().to_frame().assign(group=name) for name, study in studies.items()]
    fit = ddml.Pradel(ddml.Histories(pd.concat(frames)), lam="~group").fit()
    return judged(fit, {"lam": 1.05, "phi": 0.6}, demographic=True)


def transients(rng):
    data, sizes = population(rng, STEADY._replace(transients=0.35, confirmed=0.3))
    fit, passing = ddml.Pradel(data, transient="~1", confirmed="confirmed").fit(), 0.4 * 0.35 / 0.65
    shares = judged(fit, {"transient": passing / (1 + passing), "omega": 0.3})
    return judged(fit, {"phi": 0.6, "p": 0.5, "lam": 1.0, "N": sizes}, demographic=True) | shares


def estimates_of(rng, sizes, error):
    estimates = sizes * np.exp(error * rng.standard_normal(len(sizes)))
    return pd.DataFrame({"time": np.arange(len(sizes)) + 1, "estimate": estimates, "se": error * estimates})


def joint(error, distribution, rng):
    data, sizes = population(rng, STEADY)
    fit = ddml.JointPradel(data, abundance=estimates_of(rng, sizes, error), distribution=distribution).fit()
    return judged(fit, RATES | {"N": sizes}) | {"shared growth": Rejects(fit.shared_growth_test()["pvalue"] <= 0.05)}


def joint_robust(rng):
    data, sizes = robust_study(rng, phi=0.6, f=0.4, realised=True)
    fit = ddml.JointPradel(data, abundance=estimates_of(rng, sizes, 0.05), distribution="lognormal").fit()
    return judged(fit, {"phi": 0.6, "p": 0.35, "lam": 1.0, "N": sizes})


def counted(error, options, reml, rng):
    data, sizes = population(rng, STEADY._replace(n_occasions=12, initial=600, sd_growth=0.1))
    counts = sizes * np.exp(error * rng.standard_normal(len(sizes)))
    fit = ddml.CountIndexPradel(data, counts=counts, **options).fit(reml=reml)
    found = {"realised growth": covers(fit.estimates("lam_realized"), sizes[1:] / sizes[:-1])} if error else {}
    return found | judged(fit, {"beta": 1.0, "phi": 0.6, "N": sizes})


NOISY, SIMPLE = {"count_error": "lognormal"}, {"phi": "~1", "p": "~1"}
STUDIES = [
    Study("`CJS`", "300 animals, 10 occasions, `phi` by time", survival),
    Study("`CJS`", "pairs that act as one, random `phi`, c-hat 2", twins),
    Study("`Pradel`", "300 animals, 10 occasions, constant, `demographic=True`", constant),
    Study("`Pradel`", "8 occasions, growth by time", by_time),
    Study("`Pradel`", "two groups of 800, one loses a quarter of its captures", uneven_losses),
    Study("`Pradel`", "transients, with confirmed residents", transients),
    Study("`JointPradel`", "constant, estimates good to 5%", partial(joint, 0.05, "normal")),
    Study("`JointPradel`", "constant, lognormal estimates good to 25%", partial(joint, 0.25, "lognormal")),
    Study("`JointPradel`", "a robust design, estimates good to 5%", joint_robust),
    Study("`CountIndexPradel`", "an exact index", partial(counted, 0.0, SIMPLE, False)),
    Study(
        "`CountIndexPradel`",
        "an index off by 10%, lognormal, constant rates",
        partial(counted, 0.1, NOISY | SIMPLE, False),
    ),
    Study("`CountIndexPradel`", "the same, `phi` and `p` by time, by REML", partial(counted, 0.1, NOISY, True)),
]
