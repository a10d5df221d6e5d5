"""`DensitySCR`, on the design of Zhao and Shen (2025) and on smaller ones."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import ddml
from benchmarks.coverage.judging import Study, covers, density_rejects

TOTAL_TIME, SITE, UNSURVEYED, PSI = 10, 0.8, 2, 0.4
USE, DETECTION = {"h1": 0.6, "h2": -0.3}, {"Intercept": 0.7, "w1": -0.6, "w2": 0.3}


class World(NamedTuple):
    """Lines are (intercept, slope on density). A pair of values is for females and males."""

    shape: tuple[int, int] = (25, 20)
    n_years: int = 6
    pool: int = 200
    phi: tuple[float, float] = (1, -0.4)
    entry: tuple[float, float] = (-1, -0.6)
    sigma: float = 2.5
    kappas: tuple[float, float] = (2.5, 2.5)
    detection: float = DETECTION["Intercept"]
    males: float = 0.0  # their share of the pool
    male_phi: float = 0.0  # on the logit
    unsexed: float = 0.0
    forest: float = 0.0  # its slope in the log of a place's appeal as a centre


def simulated(world, rng):
    """The data, and the true number of each sex in each year. Centres are continuous, and each animal is followed."""
    places, pool = SITE * (np.indices(world.shape).reshape(2, -1).T + 0.5), world.pool
    extent = SITE * np.array(world.shape)
    cameras = np.flatnonzero(((places > UNSURVEYED) & (places <= extent - UNSURVEYED + 1e-9)).all(axis=1))
    forest = np.sin(places[:, 0] / 1.5) + np.cos(places[:, 1] / 2)

    def settled(propose):
        """Each animal tries places until it accepts one, which it does in proportion to their appeal."""
        centres, seeking = np.empty((pool, 2)), np.arange(pool)
        while len(seeking):
            centres[seeking] = tried = propose(seeking)
            site = np.ravel_multi_index((tried // SITE).astype(int).T, world.shape, mode="clip")
            appeal = ((tried > 0) & (tried < extent)).all(axis=1) * np.exp(world.forest * (forest[site] - 2))
            seeking = seeking[rng.random(len(seeking)) >= appeal]
        return centres

    centres, male = settled(lambda who: rng.random((len(who), 2)) * extent), rng.random(pool) < world.males
    sex = np.where(rng.random(pool) < world.unsexed, "", np.where(male, "M", "F"))
    entered = alive = rng.random(pool) < PSI
    sites, effort, captures, sizes = [], [], [], []
    for time in range(1, world.n_years + 1):
        (h1, h2), (w1, w2) = rng.standard_normal((2, len(places))), rng.standard_normal((2, len(cameras)))
        decay = np.take(world.kappas, male * 1)[:, None] * np.linalg.norm(centres[:, None] - places, axis=2)
        use, days = np.exp(USE["h1"] * h1 + USE["h2"] * h2 - decay), rng.uniform(0.8, 1, len(cameras))
        use *= TOTAL_TIME / use.sum(axis=1, keepdims=True)
        rates = days * np.exp(world.detection + DETECTION["w1"] * w1 + DETECTION["w2"] * w2)
        counts = rng.poisson(rates * use[:, cameras] * alive[:, None])
        who, camera = np.nonzero(counts)
        habitat = {"x": places[:, 0], "y": places[:, 1], "h1": h1, "h2": h2, "forest": forest}
        sites.append({"time": time, "site": range(len(places))} | habitat)
        effort.append({"time": time, "site": cameras, "effort": days, "w1": w1, "w2": w2})
        captures.append(
            {"id": who, "time": time, "site": cameras[camera], "count": counts[who, camera], "sex": sex[who]}
        )
        sizes.append([np.sum(alive & ~male), np.sum(alive & male)])
        density = (use * (alive @ use - use * alive[:, None])).sum(axis=1) / TOTAL_TIME
        lives = alive * expit(world.phi[0] + world.male_phi * male + world.phi[1] * density)
        alive = rng.random(pool) < np.where(entered, lives, expit(world.entry[0] + world.entry[1] * density))
        entered = entered | alive
        if world.sigma:
            centres = settled(lambda who, start=centres: rng.normal(start[who], world.sigma))
    tables = {"sites": sites, "effort": effort, "captures": captures}
    frames = {name: pd.concat(map(pd.DataFrame, parts), ignore_index=True) for name, parts in tables.items()}
    bounds = (0, extent[0], 0, extent[1])
    return ddml.SpatialData(**frames, bounds=bounds, groups="sex" if world.males else None), np.array(sizes)


def fitted(world, data):
    """The model that made the data, on its default mask. Without dispersal, it is the paper's simpler one."""
    formulas = {"phi": "~density" if world.sigma else "~1", "use": "~h1 + h2", "detection": "~w1 + w2"}
    if world.males:
        formulas |= {"phi": "~density + sex", "entry": "~1", "kappa": "~sex", "centres": "~forest"}
    return ddml.DensitySCR(data, pool=world.pool, dispersal=bool(world.sigma), total_time=TOTAL_TIME, **formulas).fit()


def intervals(world, rng):
    data, sizes = simulated(world, rng)
    fit, z = fitted(world, data), norm.isf(0.025)
    coefficients = fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=fit.params)

    def of_coefficients(prefix, truths):
        return covers(coefficients.loc[[f"{prefix}.{name}" for name in truths]], list(truths.values()))

    phi, entry, kappa = map(fit.estimates, ("phi", "entry", "kappa"))
    male = phi["sex"] == "M" if world.males else 0
    found = {"slope on `phi`": of_coefficients("phi", {"density": world.phi[1]})} if world.phi[1] else {}
    if world.entry[1]:
        slope, se = fit.slopes().loc["entry.density", ["corrected", "se_corrected"]]
        corrected = pd.DataFrame({"estimate": [slope], "lower": slope - z * se, "upper": slope + z * se})
        found["slope on `entry`"] = of_coefficients("entry", {"density": world.entry[1]})
        found["that slope corrected"] = covers(corrected, world.entry[1])
    found |= {
        "`phi`": covers(phi, expit(world.phi[0] + world.male_phi * male + world.phi[1] * phi.get("density", 0))),
        "`entry`": covers(entry, expit(world.entry[0] + world.entry[1] * entry.get("density", 0))),
        "`use`": of_coefficients("use", USE),
        "`detection`": of_coefficients("detection", DETECTION | {"Intercept": world.detection}),
        "`kappa`": covers(kappa, world.kappas[: len(kappa)]),
        "`psi`": covers(fit.estimates("psi"), PSI),
        "`N` and `D`": covers(fit.estimates("N"), sizes.ravel() if world.males else sizes[:, 0]),
    }
    if world.sigma:
        found["`sigma`"] = covers(fit.estimates("sigma"), world.sigma)
    if world.males:
        found["`N_total`"] = covers(fit.estimates("N_total"), sizes.sum(axis=1))
        found["`share`"] = covers(fit.estimates("share")[1:], world.males)
        found["`centres`"] = of_coefficients("centres", {"forest": world.forest})
    return found


def levels(world, rng):
    fit = fitted(world, simulated(world, rng)[0])
    return {f"test of `{name}`": density_rejects(fit, name, rng) for name in ("phi", "entry", "all")}


# The smaller landscapes have about the paper's density. The smallest has fewer captures of each animal.
SIMPLER = World(shape=(18, 14), pool=100, phi=(1, 0), sigma=0)
SMALL = World(shape=(14, 12), n_years=5, pool=70, detection=-0.3)
NO_DENSITY = SMALL._replace(phi=(0.4, 0), entry=(-1.8, 0))
# Its 20 or so recruits would say next to nothing of a slope on entry.
SEXES = SMALL._replace(pool=90, entry=(-1.8, 0), kappas=(2.5, 1.8), males=0.35, male_phi=-0.5, unsexed=0.2, forest=0.6)

STUDIES = [
    Study("`DensitySCR`", "the paper's design, with dispersal", partial(intervals, World()), 100),
    Study("`DensitySCR`", "252 sites; the paper's simpler model, with fixed centres", partial(intervals, SIMPLER), 100),
    Study("`DensitySCR`", "168 sites; two sexes, a fifth unsexed; centres in forest", partial(intervals, SEXES), 100),
    Study("`DensitySCR`", "168 sites; no density dependence", partial(levels, NO_DENSITY), 100),
]
