"""Bias and coverage of Barker's regression in simulated studies. Run: python -m benchmarks.barker_study"""

import argparse
import contextlib
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ddml
from tests.populations import density_study, run_study


def one_study(rng, s, slope):
    estimates = ddml.JollySeber(density_study(rng, s, slope).histories()).fit()
    try:
        fit = ddml.BarkerRegression.from_fit(estimates).fit()
    except ddml.ModelError:
        return {"refused": True}
    lower, upper = np.log(fit.odds_ratio(1)[["lower", "upper"]])
    row = {
        "refused": False,
        "warned": fit.sampling_share > 0.5,
        "adjusted": fit.logit_slope,
        "naive": fit.naive.params["N"] * fit.logit_slope / fit.params["N"],
        "covered": lower <= slope <= upper,
    }
    try:
        return row | {"on_logits": ddml.BarkerRegression.from_fit(estimates, link="logit").fit().logit_slope}
    except ddml.ModelError:
        return row


def scenario(s, slope, n_studies):
    rng = np.random.default_rng(0)
    studies = pd.DataFrame([one_study(rng, s, slope) for _ in range(n_studies)])
    fitted = studies[~studies["refused"]]
    medians = fitted[["adjusted", "naive", "on_logits"]].median().to_dict()
    counts = {"refused": studies["refused"].sum(), "warned": fitted["warned"].sum()}
    return {"survival": s, "true slope": slope, **medians, "coverage": fitted["covered"].mean(), **counts}


def unregulated(n_occasions, survival_sd, births_sd, n_studies):
    """How often an interval lies below 0 when no rate depends on abundance, and both vary by year."""
    rng, below = np.random.default_rng(0), []
    for _ in range(n_studies):
        study = run_study(
            rng,
            n_occasions,
            300,
            survival=lambda t, size: expit(logit(0.6) + survival_sd * rng.standard_normal()),
            births=lambda t, size: rng.poisson(
                0.4 * size * np.exp(births_sd * rng.standard_normal() - births_sd**2 / 2)
            ),
            p=0.6,
        )
        with contextlib.suppress(ddml.ModelError):
            estimates = ddml.JollySeber(study.histories()).fit()
            fits = {rate: ddml.BarkerRegression.from_fit(estimates, rate=rate).fit() for rate in ("phi", "f")}
            below.append({rate: fit.conf_int().loc["N", 1] < 0 for rate, fit in fits.items()})
    design = {"occasions": n_occasions, "survival sd": survival_sd, "births sd": births_sd}
    return {**design, **pd.DataFrame(below).mean(), "refused": n_studies - len(below)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=2000)
    n_studies = parser.parse_args().studies
    warnings.simplefilter("ignore", ddml.ReliabilityWarning)
    rows = [scenario(s, slope, n_studies) for s in (0.6, 0.9) for slope in (0.0, -0.01)]
    print(f"Median slopes on the logit scale, over {n_studies} studies each")
    print(pd.DataFrame(rows).round(5).to_string(index=False))
    print("\nThe share of 95% intervals that lie below 0 in an unregulated population; 0.025 would be right")
    rows = [unregulated(K, *sds, n_studies) for sds in ((0.1, 0.3), (0.5, 0.05)) for K in (15, 48)]
    print(pd.DataFrame(rows).round(3).to_string(index=False))
