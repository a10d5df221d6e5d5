"""Known fates, nests, recoveries, and live and dead encounters."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ddml
from benchmarks.coverage.judging import Rejects, Study, covers
from tests import fates


def coefficient(fit, name, truth):
    lower, upper = fit.conf_int().loc[name]
    return covers(pd.DataFrame({"estimate": [fit.params[name]], "lower": lower, "upper": upper}), truth)


def tags_by_time(rng, n_animals=200):
    survival = np.array([0.9, 0.8, 0.85, 0.75, 0.9, 0.85, 0.8, 0.85])
    frame = fates.radio_tags(rng, rng.choice(3, n_animals, p=[0.6, 0.2, 0.2]), np.tile(survival, (n_animals, 1)))
    fit = ddml.KnownFate(ddml.LiveDeadHistories(frame), S="~time").fit()
    truths = {"S": survival, "S_cumulative": survival.cumprod(), "S_total": survival.prod()}
    return {name: covers(fit.estimates(name), truth) for name, truth in truths.items()}


def tags_by_mass(rng, n_animals=60):
    mass = rng.normal(size=n_animals)
    frame = fates.radio_tags(rng, rng.choice(3, n_animals), np.tile(expit(2.2 + 0.5 * mass)[:, None], 10))
    data = ddml.LiveDeadHistories(frame.assign(mass=mass))
    fit = ddml.KnownFate(data, S="~mass").fit()
    found = {name: fit.estimates(name) for name in ("S", "S_total")}
    return {
        "S": covers(found["S"], expit(2.2 + 0.5 * found["S"]["mass"])),
        "S_total": covers(found["S_total"], expit(2.2 + 0.5 * found["S_total"]["mass"]) ** 10),
        "slope": coefficient(fit, "S.mass", 0.5),
        "test of a trend": Rejects(ddml.KnownFate(data, S="~mass + Time").fit().compare_lr_test(fit)[1] < 0.05),
    }


def constant_nests(rng):
    fit = ddml.NestSurvival(ddml.Nests(fates.nests(rng, 60, lambda nest, day, age: 0.96))).fit()
    return {"S": covers(fit.estimates("S"), 0.96), "success": covers(fit.success(25), 0.96**25)}


def aging_nests(rng):
    def daily(nest, day, age):
        return expit(3 + 0.05 * age - 0.015 * (day - 1))

    fit = ddml.NestSurvival(ddml.Nests(fates.nests(rng, 250, daily)), S="~Age + Time").fit()
    table, ages = fit.estimates("S"), np.arange(25)
    return {
        "S": covers(table, daily(0, table["time"], table["Age"])),
        "success": covers(fit.success(25, start=15), daily(0, 15 + ages, ages).prod()),
        "slope on age": coefficient(fit, "S.Age", 0.05),
        "slope on season": coefficient(fit, "S.Time", -0.015),
    }


def nests_at_sites(rng, n_sites=15):
    effects = rng.normal(0, 0.5, n_sites)
    frame = fates.nests(rng, 25 * n_sites, lambda nest, day, age: expit(3.2 + effects[nest % n_sites]))
    fit = ddml.NestSurvival(ddml.Nests(frame.assign(site=frame["nest"] % n_sites)), S="~(1|site)").fit()
    table = fit.estimates("S")
    return {
        "S by site": covers(table, expit(3.2 + effects[table["site"]])),
        "success": covers(fit.success(25), expit(3.2) ** 25),
        "sd": covers(fit.estimates("sd"), 0.5),
    }


def brownie(rng):
    S, r = expit(logit(0.6) + 0.3 * np.sin(np.arange(8))), 0.25
    data = ddml.LiveDeadHistories(fates.encounters(rng, [800] * 8, {"S": S, "r": r}))
    fit = ddml.Recovery(data, S="~time", f="~time").fit()
    return {"S": covers(fit.estimates("S"), S[:-1]), "f": covers(fit.estimates("f"), (1 - S) * r)}


def constant(model, truth, released, rng):
    fit = model(ddml.LiveDeadHistories(fates.encounters(rng, released, truth))).fit()
    return {name: covers(fit.estimates(name), value) for name, value in truth.items()}


def profiled_moves(rng):
    fit = ddml.BarkerResight(ddml.LiveDeadHistories(fates.encounters(rng, [200] * 8, fates.BARKER))).fit()
    return {name: covers(fit.estimates(name, method="profile"), fates.BARKER[name]) for name in ("p", "F")}


def fit_test(rng):
    data = ddml.LiveDeadHistories(fates.encounters(rng, [150] * 6, {"S": 0.6, "r": 0.25}))
    check = ddml.Recovery(data).fit().bootstrap_c_hat(n_boot=19, seed=rng.integers(2**31))
    return {"bootstrap_c_hat": Rejects(check.pvalue <= 0.05, check.n_boot, check.n_failed)}


STUDIES = [
    Study("KnownFate", "200 tags, 8 intervals, staggered and censored, by time", tags_by_time),
    Study("KnownFate", "60 tags, 10 intervals, a covariate", tags_by_mass),
    Study("NestSurvival", "60 nests, constant", constant_nests),
    Study("NestSurvival", "250 nests, by age and season", aging_nests),
    Study("NestSurvival", "375 nests at 15 random sites", nests_at_sites),
    Study(
        "Recovery",
        "Seber's form, 200 ringed in each of 8 years",
        partial(constant, ddml.Recovery, {"S": 0.6, "r": 0.2}, [200] * 8),
    ),
    Study("Recovery", "Brownie's form by time, 800 ringed in each of 8 years", brownie),
    Study("Recovery", "the fit test, 150 ringed in each of 6 years", fit_test),
    Study(
        "LiveDead",
        "100 marked at each of 8 occasions, fidelity 0.75",
        partial(constant, ddml.LiveDead, fates.BURNHAM, [100] * 8),
    ),
    Study(
        "BarkerResight",
        "200 marked at each of 8 occasions, with returns",
        partial(constant, ddml.BarkerResight, fates.BARKER, [200] * 8),
    ),
    Study("BarkerResight", "the same, by profile", profiled_moves),
]
