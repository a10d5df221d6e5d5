"""The simulation of Abadi et al. (2012), and small populations. Run: python -m benchmarks.ipm_study [STUDY ...]

The counts are a fraction of the population, so a slope per counted animal is multiplied by that fraction, and then
judged per standard deviation of the true size.
"""

from functools import partial, update_wrapper

import numpy as np
from scipy.special import expit

import ddml
from benchmarks.studies import main

RATES = {"phi_juvenile": (0.0, -0.05, 0.15), "phi_adult": (1.735, -0.02, 0.2), "fecundity": (1.386, -0.01, 0.1)}


def converged_fit(data, **options):
    fit = ddml.IPM(data, **options).fit()
    if not fit.converged:
        raise ddml.ModelError("not converged")
    return fit


def slopes(rng, detection):
    data, sizes = ddml.simulate_population(detection=detection, seed=rng)
    fit, found = converged_fit(data), {}
    table = fit.slopes()
    table.loc["lam.density"] = fit.growth_regression()[table.columns]
    truths = [rate[1] for rate in RATES.values()] + [np.polyfit(sizes[:-1], np.diff(np.log(sizes)), 1)[0]]
    for method, estimates in {"IPM": table, "naive": fit.naive()}.items():
        for (name, row), truth in zip(estimates.iterrows(), truths, strict=True):
            error = (row["per_animal"] * detection - truth) * sizes.std()
            se = row["se_per_animal"] * detection * sizes.std()
            found[f"{name}, {method}"] = error, se, abs(error) < 1.96 * se
    return found


def small(rng, size):
    """A population that is held near this size, counted without error, and studied for 20 years."""
    recruits = 0.3 / (expit(-1.0) / 2)
    rates = {"phi_juvenile": (-1.0, 0, 0), "phi_adult": (0.85, 0, 0), "fecundity": (np.log(recruits) + 1, -1 / size, 0)}
    while True:
        try:
            data = ddml.simulate_population(n_years=20, detection=1, initial=size, burn_in=0, seed=rng, **rates).data
            break
        except ddml.ModelError:
            continue
    fit = converged_fit(data, phi_juvenile="~1", phi_adult="~1", fecundity="~density", p="~1")
    row, se = fit.slopes().iloc[0], fit.bse["phi_adult.Intercept"]
    errors = {
        "slope times size": (row["per_animal"] * size + 1, row["se_per_animal"] * size),
        "logit adult survival": (fit.params["phi_adult.Intercept"] - 0.85, se),
    }
    return {name: (error, se, abs(error) < 1.96 * se) for name, (error, se) in errors.items()}


def case(study, value):
    with_value = update_wrapper(partial(study, **{study.__code__.co_varnames[1]: value}), study)
    with_value.__name__ = f"{study.__name__}_{value}"
    return with_value


if __name__ == "__main__":
    studies = [case(slopes, detection) for detection in (0.5, 0.9)]
    main(studies + [case(small, size) for size in (3, 5, 10, 20)], __doc__)
