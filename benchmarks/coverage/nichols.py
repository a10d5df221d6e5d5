"""The further methods of Nichols and Hines (2002). Unless a row says otherwise, births follow the expected size."""

from functools import partial

import numpy as np
import pandas as pd

import ddml
from benchmarks.coverage.judging import Rejects, Study, covers
from tests import populations

BY_TIME = {"phi": "~time", "p": "~time", "lam": "~time"}
PLANNED = np.array([1.2, 0.9, 1.1, 0.85, 1.15, 1.0])


def terns(rng):
    fit = ddml.CountIndexPradel(populations.tern_study(rng).histories(), counts=populations.TERN_COUNTS).fit()
    return {
        "beta": covers(fit.estimates("beta"), 0.89),
        "growth_table": covers(fit.growth_table(), 0.89 * populations.TERN_RATIOS),
        "test against free growth": Rejects(fit.index_tests()["pvalue"].iloc[-1] <= 0.05),
    }


def proportional_index(rng):
    model = partial(ddml.CountIndexPradel, populations.tern_study(rng, 1.0).histories(), counts=populations.TERN_COUNTS)
    return {
        "exponent": covers(model(exponent="~1").fit().estimates("exponent"), 1),
        "test of beta = 1": Rejects(model().fit().index_tests()["pvalue"].iloc[0] <= 0.05),
    }


def joint(rng):
    study = populations.planned_study(rng, 500, 0.6, PLANNED, 0.5)
    frame = pd.DataFrame({"time": range(1, 8), "estimate": study.size + rng.normal(0, 50, 7), "se": 50})
    fit = ddml.JointPradel(study.histories(), abundance=frame, **BY_TIME).fit()
    return {
        "lam": covers(fit.estimates("lam"), PLANNED),
        "N": covers(fit.estimates("N"), study.size),
        "shared growth": Rejects(fit.shared_growth_test()["pvalue"] <= 0.05),
    }


def counts(rng):
    study = populations.steady_study(rng, 15, 300, 0.6, 0.45)
    frame = pd.DataFrame({"time": range(1, 16), "count": rng.negative_binomial(20, 20 / (20 + study.size / 4))})
    fit = ddml.JointPradel(study.histories(), abundance=frame, distribution="negative_binomial").fit()
    return {"lam": covers(fit.estimates("lam"), 1.05)}


def resighting(rng):
    fit = ddml.Pradel(populations.resighting_study(rng)[0], resighting=True).fit()
    truths = {"phi": 0.7, "lam": 1.05, "gamma": 0.7 / 1.05, "N": 1000 * 1.05 ** np.arange(7)}
    return {name: covers(fit.estimates(name), truth) for name, truth in truths.items()}


def losses(rng):
    data = populations.steady_study(rng, 8, 1000, 0.7, 0.5, 0.5, 0.3).histories()
    fit, truths = ddml.Pradel(data).fit(), {"lam": 1.2, "lam_realized": 1.2 * (1 - 0.5 * 0.3)}
    return {name: covers(fit.estimates(name, demographic=True), truth) for name, truth in truths.items()}


def summaries(rng):
    data = populations.scheduled_study(rng, 7, 800, 0.7, 0.5, 0.5, 0.3).histories()
    fits = {
        "Pradel": ddml.Pradel(data, **BY_TIME).fit(),
        "POPAN": ddml.POPAN(data, phi="~time", p="~time", pent="~time").fit(),
        "JollySeber": ddml.JollySeber(data).fit(),
    }
    shares = fits["Pradel"].contributions().table
    found = {f"geometric_mean of {name}": covers(fit.geometric_mean(), 1.2) for name, fit in fits.items()}
    return found | {"share of recruits": covers(shares[shares["component"] == "recruits"], 0.5 / 1.2)}


STUDIES = [
    Study("CountIndexPradel", "the paper's terns, with beta 0.89", terns),
    Study("CountIndexPradel", "the same, with beta 1", proportional_index),
    Study("JointPradel", "7 occasions, all by time, estimates good to 10%", joint),
    Study("JointPradel", "negative binomial counts; births follow the realised size", counts),
    Study("Pradel", "resighting, 30% marked", resighting),
    Study("Pradel", "30% of captures lost; births follow the realised size", losses),
    Study("Pradel", "30% of captures lost, all by time", summaries),
]
