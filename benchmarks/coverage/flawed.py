"""The density test after `fit_adjusted`, in studies with ordinary flaws, and in schemes of many sites."""

from functools import partial

import ddml
from benchmarks.coverage.judging import Study, density_rejects
from tests.flawed import FLAWED, Flaws, flawed_study, scheme_study

GROWING = Flaws(growth=1.4, slope=-0.4)
SITE_FORMULAS = {
    "lam": "~density + (1|site) + (1|site:time)",
    "phi": "~(1|site:time)",
    "p": "~(1|site:time)",
    "lam_first": "~(1|site)",
}
SHARED_YEARS = SITE_FORMULAS | {"lam": SITE_FORMULAS["lam"] + " + (1|time)", "p": "~(1|time) + (1|site:time)"}


def adjusted(flaws, rng):
    return {"test": density_rejects(ddml.fit_adjusted(ddml.DensityPradel, flawed_study(rng, flaws)), "lam", rng)}


def power(rng):
    data = flawed_study(rng, GROWING)
    fit = ddml.fit_adjusted(ddml.DensityPradel, data)
    found = density_rejects(fit, "lam", rng)
    plain = found if fit.adjustments.empty else density_rejects(ddml.DensityPradel(data).fit(), "lam", rng)
    return {"power: adjusted": found, "power: unadjusted": plain}


def autocorrelated(label, flaws, rng):
    fit = ddml.DensityPradel(flawed_study(rng, flaws), lam="~density + diff(density) + (1|time)").fit()
    return {label: density_rejects(fit, "lam", rng)}


def scheme(label, flaws, formulas, rng, **design):
    return {
        label: density_rejects(ddml.DensityPradel(scheme_study(rng, flaws, **design), **formulas).fit(), "lam", rng)
    }


STUDIES = [
    *(Study("`fit_adjusted`", name, partial(adjusted, flaws), 600) for name, flaws in FLAWED.items()),
    Study("`fit_adjusted`", "growth 1.4, slope -0.4", power, 200),
    Study("`diff(density)`", "alternating years", partial(autocorrelated, "test", FLAWED["alternating years"])),
    Study("`diff(density)`", "growth 1.4, slope -0.4", partial(autocorrelated, "power:", GROWING), 100),
    Study("`DensityPradel`", "10 sites, slope -0.8", partial(scheme, "power:", Flaws(slope=-0.8), SITE_FORMULAS), 60),
    Study("`DensityPradel`", "10 sites, no slope", partial(scheme, "test", Flaws(), SITE_FORMULAS)),
    Study(
        "`DensityPradel`",
        "10 sites that share their years, a fifth missed",
        partial(scheme, "test", Flaws(), SHARED_YEARS, shared=0.5, missed=0.2),
    ),
]
