"""The integrated population model, on the short-lived bird of Abadi et al. (2012)."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ddml
from benchmarks.coverage.judging import Rejects, Study, covers, density_rejects
from ddml.models.integrated.results import growth_null
from ddml.results.results import fit_of

# Each rate's intercept, its slope on the number of females and its yearly deviation, on the logit or log scale.
REGULATED = {"phi_juvenile": (0.0, -0.05, 0.15), "phi_adult": (1.735, -0.02, 0.2), "fecundity": (1.386, -0.01, 0.1)}
UNREGULATED = {name: (level + 32 * slope, 0.0, sd) for name, (level, slope, sd) in REGULATED.items()}
MARKED_YOUNG, RECORDED, CAPTURE_SD = 0.9, 0.9, 0.25


def on_size(rates, sizes):
    return [level + slope * sizes[-1] for level, slope, _ in rates.values()]


def curved(rates, sizes):
    """Young survive worse above 100 females, adults by the size two years before, and broods by its log."""
    return [-1.0 - 0.02 * max(sizes[-1] - 100, 0), 1.0 - 0.005 * sizes[-3], np.log(3.0) - 0.3 * np.log(sizes[-1] / 100)]


def followed(rng, rates, n_years, first=40, burn_in=10, lines_of=on_size):
    """The m-arrays, and the truth by year; or None if the population dies out.

    Each female carries the year of her last release, or -1, and whether she was young then.
    """
    released, as_young, rows = np.full(first, -1), np.zeros(first, dtype=bool), []
    marrays = np.zeros((2, n_years, n_years), dtype=int)
    sizes = [first] * 2
    for year in range(-burn_in, n_years):
        if not (size := len(released)):
            return None
        sizes.append(size)
        lines = lines_of(rates, sizes) + rng.normal(0, [sd for _, _, sd in rates.values()])
        young, adult, brood = expit(lines[0]), expit(lines[1]), np.exp(lines[2])
        broods = rng.poisson(brood, size)
        daughters = np.full(rng.binomial(broods.sum(), 0.5), -1)
        if year >= 0:
            p = expit(CAPTURE_SD * rng.standard_normal())
            caught, recorded = rng.random(size) < p, rng.random(size) < RECORDED
            again = caught & (released >= 0)
            np.add.at(marrays, (1 - as_young[again], released[again], year - 1), 1)
            released[caught], as_young[caught] = year, False
            daughters[rng.random(len(daughters)) < MARKED_YOUNG] = year
            marrays[:, year, -1] = np.sum(daughters >= 0), caught.sum()
            rows.append((year + 1, size, recorded.sum(), broods[recorded].sum(), p, young, adult, brood))
        stay, recruits = rng.random(size) < adult, daughters[rng.random(len(daughters)) < young]
        released, as_young = np.append(released[stay], recruits), np.append(as_young[stay], recruits >= 0)
    marrays[..., -1] -= marrays[..., :-1].sum(axis=2)
    return marrays[:, :-1], pd.DataFrame(rows, columns=["year", "N", "broods", "fledglings", "p", *rates])


def study(rng, rates, share, n_years=10, **options):
    """The data and the truth of a population that lasts, and of which some are counted in every year."""
    while True:
        if (found := followed(rng, rates, n_years, **options)) is None:
            continue
        marrays, truth = found
        if (counts := rng.binomial(truth["N"], share)).all():
            break
    years, annual = truth["year"].tolist(), truth[["year", "broods", "fledglings"]].assign(count=counts)
    juveniles, adults = (
        pd.DataFrame(cells, pd.Index(years[:-1], name="year"), [*years[1:], "never"]) for cells in marrays
    )
    return ddml.PopulationData(juveniles=juveniles, adults=adults, annual=annual), truth


def yearly(fit, truth, share):
    """The counts are a share of the population, so that share of it is the truth for N."""
    sizes = truth["N"].to_numpy()
    truths = {"N": share * sizes, "lam": sizes[1:] / sizes[:-1], "p": truth["p"].to_numpy()[1:]}
    truths |= {name: truth[name].to_numpy()[: None if name == "fecundity" else -1] for name in REGULATED}
    return {name: covers(fit.estimates(name), values) for name, values in truths.items()}


def wald(estimate, se, truth):
    return covers(
        pd.DataFrame({"estimate": [estimate], "lower": estimate - 1.96 * se, "upper": estimate + 1.96 * se}), truth
    )


@cache
def long_run_slope():
    """That of log growth on size."""
    sizes = np.array([followed(np.random.default_rng(seed), REGULATED, 100)[1]["N"] for seed in range(40)])
    return np.polyfit(sizes[:, :-1].ravel(), np.diff(np.log(sizes)).ravel(), 1)[0]


def intervals(share, rng):
    """A slope per counted animal is that per animal over the share."""
    data, truth = study(rng, REGULATED, share)
    fit = ddml.IPM(data).fit()
    found, slopes, line = yearly(fit, truth, share), fit.slopes(), fit.growth_regression()
    for name, (_, slope, _) in REGULATED.items():
        found[f"slope of {name}"] = wald(*slopes.loc[f"{name}.density", ["per_animal", "se_per_animal"]], slope / share)
    ends = line[["per_sd", "lower", "upper"]] / data.annual["count"].std()
    table = pd.DataFrame([ends.to_numpy()], columns=["estimate", "lower", "upper"])
    return found | {"slope of growth": covers(table, long_run_slope() / share)}


def deviations(rng):
    data, truth = study(rng, REGULATED, 0.9)
    table = ddml.IPM(data).fit().estimates("sd")
    truths = {name: sd for name, (_, _, sd) in REGULATED.items()}
    truths |= {"p": CAPTURE_SD, "count": np.sqrt(0.9 * 0.1 * truth["N"].mean())}
    return {f"sd of {name}": covers(table[table["parameter"] == name], sd) for name, sd in truths.items()}


def shapes(rng):
    """Every animal is counted, with a normal error of 4."""
    data, truth = study(rng, REGULATED, 1.0, 20, first=100, lines_of=curved)
    annual = data.annual.assign(count=truth["N"].to_numpy() + rng.normal(0, 4, len(truth)))
    fit = ddml.IPM(
        ddml.PopulationData(juveniles=data.juveniles, adults=data.adults, annual=annual),
        phi_juvenile="~above(density, N=100) + (1|time)",
        phi_adult="~lag(density, 2) + (1|time)",
        fecundity="~ns(density, 2) + (1|time)",
    ).fit()
    found, slopes = yearly(fit, truth, 1.0), fit.slopes()[["per_animal", "se_per_animal"]]
    sizes = np.quantile(annual["count"], [0.1, 0.5, 0.9])
    curve = fit.get_prediction("fecundity", {"density": (sizes - annual["count"].mean()) / annual["count"].std()})
    return found | {
        "slope above the threshold": wald(*slopes.iloc[0], -0.02),
        "delayed slope": wald(*slopes.iloc[1], -0.005),
        "spline": covers(curve.summary_frame(), [np.exp(curved(None, [size] * 3)[2]) for size in sizes]),
    }


def growth_rejects(fit, rng):
    """As `density_rejects`: with 19 resamples, the test rejects only if none is as extreme."""
    null, roots = growth_null(fit_of(fit)), np.empty(0)
    seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(19)
    for some in (seeds[:3], seeds[3:]):
        if np.all(roots > null.root):
            roots = np.append(roots, null.resamples(some))
    return Rejects(bool(np.all(roots > null.root)), len(roots), int(np.isnan(roots).sum()))


def tests(share, names, rng):
    fit = ddml.IPM(study(rng, UNREGULATED, share)[0]).fit()
    return {
        f"test of {name}": growth_rejects(fit, rng) if name == "lam" else density_rejects(fit, name, rng)
        for name in names
    }


BIRD = "the bird of Abadi et al., 10 years"
STUDIES = [
    Study("`IPM`", f"{BIRD}, 90% counted", partial(intervals, 0.9)),
    Study("`IPM`", f"{BIRD}, half counted", partial(intervals, 0.5)),
    Study("`IPM`", "the same bird's deviations, 90% counted", deviations),
    Study("`IPM`", "100 females, 20 years; a threshold, a delay and a spline", shapes),
    Study("`IPM`", "no regulation, half counted", partial(tests, 0.5, ["lam", *REGULATED, "all"])),
    Study("`IPM`", "no regulation, 90% counted", partial(tests, 0.9, ["lam"])),
]
