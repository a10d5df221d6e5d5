"""The methods of Nichols and Hines (2002), by simulation. Run: python -m benchmarks.growth_study [STUDY ...]"""

import numpy as np
import pandas as pd
from scipy.special import expit

import ddml
from benchmarks.density_study import roots_at
from benchmarks.studies import judged, main
from tests import populations

BY_TIME = {"phi": "~time", "p": "~time", "lam": "~time"}


def terns(rng):
    fit = ddml.CountIndexPradel(populations.tern_study(rng).histories(), counts=populations.TERN_COUNTS).fit()
    truth, table = 0.89 * populations.TERN_RATIOS[3], fit.growth_table()
    return {
        "beta": judged(fit.estimates("beta"), 0.89),
        "beta, with c-hat": judged(fit.with_c_hat(fit.index_c_hat).estimates("beta"), 0.89),
        "fourth growth, with counts and c-hat": judged(table, truth, 3),
        "fourth growth, free": judged(fit.general.estimates("lam"), truth, 3),
        "test against free growth": fit.index_tests()["pvalue"].iloc[-1] < 0.05,
    }


def exact_index(rng):
    data = populations.tern_study(rng, beta=1.0).histories()
    fit, power = (
        ddml.CountIndexPradel(data, counts=populations.TERN_COUNTS, exponent=exponent).fit()
        for exponent in (None, "~1")
    )
    return {
        "exponent": judged(power.estimates("exponent"), 1),
        "test of beta = 1": fit.index_tests()["pvalue"].iloc[0] < 0.05,
    }


def noisy_index(rng):
    lam = populations.TERN_RATIOS * np.exp(0.1 * rng.standard_normal(7))
    data = populations.planned_study(rng, 1500, [0.5, 0.3, 0.6, 0.45, 0.6, 0.6, 0.6], lam, 0.45).histories()
    fixed = ddml.CountIndexPradel(data, counts=populations.TERN_COUNTS).fit()
    random = ddml.CountIndexPradel(data, counts=populations.TERN_COUNTS, beta="~(1|time)").fit(reml=True)
    steady = ddml.CountIndexPradel(data, counts=populations.TERN_COUNTS, beta="~(1|time)", p="~1").fit(reml=True)
    fits = {"c-hat": fixed, "REML": random, "REML, constant p": steady}
    growths = {f"fourth growth, {name}": judged(fit.growth_table(), lam[3], 3) for name, fit in fits.items()}
    return growths | {
        f"test of beta = 1, {name}": fit.index_tests()["pvalue"].iloc[0] < 0.05 for name, fit in fits.items()
    }


def joint(rng, realised=False):
    lam = np.array([1.2, 0.9, 1.1, 0.85, 1.15, 1.0])
    study = populations.planned_study(rng, 500, 0.6, lam, 0.5)
    sizes = study.size if realised else 500 * np.cumprod(np.append(1, lam))
    frame = pd.DataFrame({"time": range(1, 8), "estimate": sizes + rng.normal(0, 50, 7), "se": 50})
    fits = {
        "joint": ddml.JointPradel(study.histories(), abundance=frame, **BY_TIME).fit(),
        "histories alone": ddml.Pradel(study.histories(), **BY_TIME).fit(),
        "abundance alone": ddml.JointPradel(abundance=frame, lam="~time").fit(),
    }
    found = {f"third growth, {name}": judged(fit.estimates("lam"), lam[2], 2) for name, fit in fits.items()}
    found["fourth N, joint"] = judged(fits["joint"].estimates("N"), sizes[3], 3)
    return found | {"test of shared growth": fits["joint"].shared_growth_test()["pvalue"] < 0.05}


def joint_with_realised_sizes(rng):
    return joint(rng, realised=True)


def counts(rng):
    data, means = populations.planned_study(rng, 300, 0.6, [1.05] * 14, 0.5).histories(), 80 * 1.05 ** np.arange(15)
    drawn = {"poisson": rng.poisson(means), "negative_binomial": rng.negative_binomial(20, 20 / (20 + means))}
    frames = {name: pd.DataFrame({"time": range(1, 16), "count": series}) for name, series in drawn.items()}
    fits = {name: ddml.JointPradel(data, abundance=frame, distribution=name).fit() for name, frame in frames.items()}
    return {f"growth, {name}": judged(fit.estimates("lam"), 1.05) for name, fit in fits.items()}


def resighting(rng):
    data, _ = populations.resighting_study(rng)
    steady, yearly = (ddml.Pradel(data, resighting=True, **formulas).fit() for formulas in ({}, BY_TIME))
    found = {}
    for name, fit in {"constant": steady, "by time": yearly}.items():
        row = 3 * (fit is yearly)
        found[f"growth, {name}"] = judged(fit.estimates("lam"), 1.05, row)
        found[f"seniority, {name}"] = judged(fit.estimates("gamma"), 0.7 / 1.05, row)
        found[f"fourth N, {name}"] = judged(fit.estimates("N"), 1000 * 1.05**3, 3)
    return found


def losses(rng):
    data = populations.scheduled_study(rng, 7, 800, 0.7, 0.5, 0.5, 0.3).histories()
    pradel, popan = ddml.Pradel(data, **BY_TIME).fit(), ddml.POPAN(data, phi="~time", p="~time", pent="~time").fit()
    fits = {"Pradel": pradel, "POPAN": popan}
    return {
        "Seniority": judged(ddml.Seniority(data).fit().estimates("gamma"), 0.7 / 1.2),
        **{f"mean growth, {name}": judged(fit.geometric_mean(), 1.2) for name, fit in fits.items()},
        "mean growth, Jolly-Seber": judged(ddml.JollySeber(data).fit().geometric_mean(), 1.2),
        "share of recruits": judged(pradel.contributions().table, 0.5 / 1.2, 5),
        "growth with a fifth fewer": judged(pradel.contributions().growth_after({"recruits": -0.2}), 1.1, 2),
    }


def estimated_covariate(rng):
    true = rng.standard_normal(24)
    frame = populations.release_study(rng, 25, 100, phi=expit(0.5 + 0.5 * true))
    covariates, found = {"x": true + 0.6 * rng.standard_normal(24)}, {}
    for term in ("x", "me(x, 0.6)"):
        fit = ddml.CJS(ddml.Histories(frame), phi=f"~{term}", time_covariates=covariates).fit()
        error, se = fit.params[f"phi.{term}"] - 0.5, fit.bse[f"phi.{term}"]
        found[f"slope of 0.5 on {term}"] = error, se, abs(error) < 1.96 * se
    return found


def density(rng, alone=False, n_occasions=15):
    study = populations.regulated_study(rng, n_occasions, 0.0)
    frame = pd.DataFrame({"time": range(1, n_occasions + 1), "count": rng.poisson(study.size)})
    fit = ddml.JointPradel(None if alone else study.histories(), abundance=frame, growth="density").fit()
    root, resampled = (
        roots_at(fit, 0.0, [np.random.SeedSequence(rng.integers(2**32))]) if fit.converged else [np.nan] * 2
    )
    return {"density test": np.array([root, resampled])}


def density_in_10_years(rng):
    return density(rng, n_occasions=10)


def density_from_counts_alone(rng):
    return density(rng, alone=True)


STUDIES = [
    terns,
    exact_index,
    noisy_index,
    joint,
    joint_with_realised_sizes,
    counts,
    resighting,
    losses,
    estimated_covariate,
]
STUDIES += [density, density_in_10_years, density_from_counts_alone]


if __name__ == "__main__":
    main(STUDIES, __doc__)
