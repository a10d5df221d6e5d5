"""The level of each form of the density test, and the intervals of its yearly rates, where nothing regulates."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ddml
from benchmarks.coverage.flawed import SITE_FORMULAS
from benchmarks.coverage.judging import Study, covers, density_rejects
from tests.flawed import Flaws, as_frame, flawed_captures, flawed_study, scheme_study, year_effects


def yearly(rng):
    caught, confirmed, sizes = flawed_captures(rng, Flaws(), effects := year_effects(rng, Flaws()))
    fit = ddml.DensityPradel(ddml.Histories(as_frame(caught, confirmed))).fit()
    truths = {"phi": expit(logit(0.6) + 0.1 * effects[1, :-1]), "p": expit(0.3 * effects[2])}
    truths |= {"lam": sizes[1:] / sizes[:-1], "index": sizes / sizes[1], "N": sizes}
    return {f"`{name}`": covers(fit.estimates(name), truth) for name, truth in truths.items()}


def yearly_at_sites(rng):
    studies = [flawed_captures(rng, Flaws()) for _ in range(10)]
    frames = [as_frame(*study[:2]).assign(site=f"s{site}") for site, study in enumerate(studies)]
    fit = ddml.DensityPradel(ddml.Histories(pd.concat(frames, ignore_index=True)), **SITE_FORMULAS).fit()
    sizes = np.column_stack([study[2] for study in studies])
    truths = {"lam": sizes[1:] / sizes[:-1], "index": sizes / sizes[1], "N": sizes}
    return {f"`{name}`": covers(fit.estimates(name), truth.ravel()) for name, truth in truths.items()}


def level(parameter, options, rng):
    return {"test": density_rejects(ddml.DensityPradel(flawed_study(rng, Flaws()), **options).fit(), parameter, rng)}


def groups(rng):
    data = scheme_study(rng, Flaws(initial=150), n_sites=2, shared=1.0)
    return {"test": density_rejects(ddml.DensityPradel(data, lam="~density + site + (1|time)").fit(), "lam", rng)}


def robust(rng):
    """Two days in each year. Each has the chance that gives the year's capture."""
    caught = flawed_captures(rng, Flaws(), effects := year_effects(rng, Flaws()))[0]
    daily = 1 - np.sqrt(1 - expit(0.3 * effects[2]))
    on_first = caught & (rng.random(caught.shape) < 1 / (2 - daily))
    days = np.stack([on_first, caught & (~on_first | (rng.random(caught.shape) < daily))], axis=2)
    data = ddml.Histories(as_frame(days.reshape(len(days), -1), np.zeros(len(days))), [0, 1] * 14 + [0])
    return {"test": density_rejects(ddml.DensityPradel(data).fit(), "lam", rng)}


def joint(with_histories, rng):
    caught, confirmed, sizes = flawed_captures(rng, Flaws())
    counts = pd.DataFrame({"time": np.arange(len(sizes)) + 1, "count": rng.poisson(sizes)})
    data = ddml.Histories(as_frame(caught, confirmed)) if with_histories else None
    fit = ddml.JointPradel(data, abundance=counts, growth="density").fit()
    return {"test": density_rejects(fit, "lam", rng)}


SLOPE = "~density + (1|time)"
STUDIES = [
    Study("`DensityPradel`", "the clean study; growth, index and `N` are realised", yearly),
    Study("`DensityPradel`", "a slope on survival", partial(level, "phi", {"lam": "~(1|time)", "phi": SLOPE})),
    Study("`DensityPradel`", "a slope on recruitment", partial(level, "f", {"f": SLOPE})),
    Study("`DensityPradel`", "the linear form", partial(level, "lam", {"form": "linear"})),
    Study("`DensityPradel`", "a lag", partial(level, "lam", {"lam": "~lag(density) + (1|time)"})),
    Study("`DensityPradel`", "two groups, each with its own index", groups),
    Study("`DensityPradel`", "a robust design", robust),
    Study("`JointPradel`", "density, with Poisson counts", partial(joint, True)),
    Study("`JointPradel`", "density, from those counts alone", partial(joint, False)),
    Study("`DensityPradel`", "10 such sites, each with its own years", yearly_at_sites),
]
