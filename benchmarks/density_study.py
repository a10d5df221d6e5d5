"""DensityPradel in the 36 scenarios of Tenan et al. (2019). Run: python -m benchmarks.density_study

A full test for each data set would take days. So each gives two resamples, and their pooled distribution stands
in for its own. --n-boot runs the test itself as well.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ddml
from ddml.results.density.slopes import null_fit
from ddml.results.results import fit_of
from tests.populations import gompertz_study

SCENARIOS = list(itertools.product((5, 10, 15), (0.98, 1.0, 1.4), (0.0, -0.2, -0.4, -0.8)))
KEYS = ["occasions", "growth", "slope"]


def fitted(scenario, replicate):
    """The fit to one simulated study, or None if it fails."""
    warnings.simplefilter("ignore", ddml.DdmlWarning)
    n_occasions, growth, slope = SCENARIOS[scenario]
    data = gompertz_study(np.random.default_rng([scenario, replicate]), n_occasions, slope, growth)
    try:
        fit = ddml.DensityPradel(data).fit()
    except ddml.ModelError:
        return None
    return fit if fit.converged else None


def roots_at(fit, slope, seeds):
    """The observed root for this slope, and that of each resample."""
    design, row = fit_of(fit).problem.design, fit.model.exog_names.index("lam.density")
    index = design.outer[row]
    null = null_fit(fit_of(fit), {index: slope / design.to_coefficients[row, index]})
    return [np.nan] * (1 + len(seeds)) if null is None else [null.root, *null.resamples(seeds)]


def pooled_replicate(scenario, replicate, n_boot):
    fit, slope = fitted(scenario, replicate), SCENARIOS[scenario][2]
    row = dict(zip(KEYS, SCENARIOS[scenario], strict=True))
    if fit is None:
        return row
    seeds = np.random.SeedSequence([scenario, replicate, 1]).spawn(2)
    at_zero = roots_at(fit, 0.0, seeds)
    at_truth = roots_at(fit, slope, seeds) if slope else at_zero
    row |= {"error": fit.params["lam.density"] - slope, "se": fit.bse["lam.density"]}
    row["pvalue"] = fit.density_test(n_boot=n_boot, seed=replicate).pvalue if n_boot else np.nan
    return row | dict(zip(["zero", "zero1", "zero2", "true", "true1", "true2"], at_zero + at_truth, strict=True))


def summarise(rows):
    ok = rows.dropna(subset="error")
    critical = np.nanquantile(ok[["zero1", "zero2"]], 0.05)
    low, high = np.nanquantile(ok[["true1", "true2"]], [0.025, 0.975])
    return pd.Series(
        {
            "data sets": len(rows),
            "failed": len(rows) - len(ok),
            "failed refits": ok[["zero1", "zero2"]].isna().to_numpy().mean(),
            "bias": ok["error"].mean(),
            "median bias": ok["error"].median(),
            "rmse": np.sqrt((ok["error"] ** 2).mean()),
            "Wald covers": (ok["error"].abs() < 1.96 * ok["se"]).mean(),
            "test covers": ok["true"].between(low, high).mean(),
            "normal rejects": (ok["zero"] < -1.645).mean(),
            "test rejects": (ok["zero"] < critical).mean(),
        }
        | ({"whole test rejects": (ok["pvalue"] <= 0.05).mean()} if ok["pvalue"].notna().any() else {})
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100, help="data sets in a scenario with a slope")
    parser.add_argument("--null-sets", type=int, default=600, help="data sets in a scenario without one")
    parser.add_argument("--only", type=float, nargs=3, metavar=("OCCASIONS", "GROWTH", "SLOPE"))
    parser.add_argument("--n-boot", type=int, default=0, help="resamples in a whole test of each data set")
    options = parser.parse_args()
    sizes = [options.sets if slope else options.null_sets for _, _, slope in SCENARIOS]
    if options.only:
        sizes = [size * (list(scenario) == options.only) for scenario, size in zip(SCENARIOS, sizes, strict=True)]
    work = delayed(pooled_replicate)
    results = pd.DataFrame(
        Parallel(n_jobs=-1)(
            work(index, number, options.n_boot) for index, size in enumerate(sizes) for number in range(size)
        )
    )
    print(results.groupby(KEYS, sort=False)[list(results.columns[3:])].apply(summarise).round(3).to_string())
