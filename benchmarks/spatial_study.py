"""The simulation of Zhao and Shen (2025). Run: python -m benchmarks.spatial_study [STUDY ...]"""

import numpy as np

import ddml
from benchmarks.studies import main
from tests.populations import SPATIAL_FORMULAS, spatial_study


def recovered(rng, slopes, sigma):
    data, sizes = spatial_study(rng, slopes, sigma)
    fit = ddml.DensitySCR(data, pool=200, dispersal=bool(sigma), **SPATIAL_FORMULAS).fit()
    if not fit.converged:
        raise ddml.ModelError("not converged")
    truths = {"phi.density": slopes[0], "entry.density": slopes[1], "kappa.Intercept": np.log(2.5)}
    truths |= {"sigma.Intercept": np.log(sigma)} if sigma else {}
    errors = {name: (fit.params[name] - truth, fit.bse[name]) for name, truth in truths.items()}
    third = fit.estimates("N").iloc[2]
    found = {name: (error, se, abs(error) < 1.96 * se) for name, (error, se) in errors.items()}
    return found | {
        "third N": (third["estimate"] - sizes[2], third["se"], third["lower"] <= sizes[2] <= third["upper"])
    }


def dispersal(rng):
    return recovered(rng, (-0.4, -0.6), 2.5)


def fixed_centres(rng):
    return recovered(rng, (-0.4, -0.6), 0)


def no_density(rng):
    return recovered(rng, (0, 0), 2.5)


def score_at_the_truth(rng):
    """An objective whose mean gradient at the truth is 0 has only the bias of a small sample. Nothing is fitted."""
    model = ddml.DensitySCR(spatial_study(rng)[0], pool=200, **SPATIAL_FORMULAS)
    truth = [1, -0.4, -1, -0.6, 0.6, -0.3, 0.7, -0.6, 0.3, np.log(2.5), np.log(2.5), np.log(0.4 / 0.6)]
    score = dict(zip(model.exog_names, model.score(np.array(truth)), strict=True))
    return {name: (slope, 0, True) for name, slope in score.items() if name.startswith(("phi", "entry"))}


if __name__ == "__main__":
    main([dispersal, fixed_centres, no_density, score_at_the_truth], __doc__, n_sets=50)
