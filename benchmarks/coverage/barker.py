"""Barker's regression, with 300 animals, 30 occasions and capture 0.5 unless a scenario says otherwise.

Survival is a line in the number of animals, so its true slope is that of the default link.
"""

from functools import partial

import numpy as np
import pandas as pd

import ddml
from benchmarks.coverage.judging import Rejects, Study, covers

SIZE, SURVIVAL_SD = 300, 0.03


def followed(rng, p, survival, crowding, n_places=1, births_sd=0.4):
    """The histories, and the true sizes. `p` has a value for each period, which has `n_places` occasions.

    `survival` is a function of the size. Recruits per animal replace the dead at `SIZE` animals, and fall by
    `crowding` of that number as the size doubles.
    """
    alive, total, captures, sizes = np.arange(SIZE), SIZE, [], []
    for chance in p:
        sizes.append(size := len(alive))
        captures += [alive[rng.random(size) < chance] for _ in range(n_places)]
        recruits = recruitment(survival, crowding, size) * np.exp(births_sd * rng.standard_normal() - births_sd**2 / 2)
        born = np.arange(total, total := total + rng.poisson(size * recruits))
        alive = np.append(alive[rng.random(size) < survival(size) + SURVIVAL_SD * rng.standard_normal()], born)
    caught = np.zeros((total, len(captures)), dtype=int)
    for occasion, animals in enumerate(captures):
        caught[animals, occasion] = 1
    intervals = (([0] * (n_places - 1) + [1]) * len(p))[:-1]
    return ddml.Histories.from_matrix(caught[caught.any(axis=1)], intervals=intervals), np.array(sizes)


def recruitment(survival, crowding, size):
    return (1 - survival(SIZE)) * max(1 - crowding * (size / SIZE - 1), 0.0)


def line(level, slope, size):
    return level + slope * (size - SIZE)


def hinge(level, slope, size):
    return level + slope * max(size - SIZE, 0)


def judged(fit, const, slope):
    table = fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=fit.params)
    found = {"const": covers(table.loc[["const"]], const), "slope": covers(table.loc[["N"]], slope)}
    return found | ({} if slope else {"test": Rejects(fit.pvalues["N"] < 0.05)})


def of_survival(level, slope, crowding, p, weighted, rng):
    data, sizes = followed(rng, p, partial(line, level, slope), crowding)
    fit = ddml.BarkerRegression.from_fit(ddml.JollySeber(data).fit()).fit(weighted=weighted)
    mean = line(level, slope, sizes[1:-2].mean())
    odds = covers(pd.DataFrame([fit.odds_ratio(20)]), np.exp(20 * slope / (mean * (1 - mean))))
    return judged(fit, line(level, slope, 0), slope) | {"odds ratio": odds}


def of_recruitment(crowding, rng):
    data, _ = followed(rng, STEADY, partial(line, 0.6, 0.0), crowding)
    fit = ddml.BarkerRegression.from_fit(ddml.JollySeber(data).fit(), rate="f").fit()
    return judged(fit, 0.4 * (1 + crowding), -0.4 * crowding / SIZE)


def with_threshold(slope, rng):
    data, _ = followed(rng, np.full(30, 0.7), partial(hinge, 0.6, slope), 0.8)
    return judged(ddml.BarkerRegression.from_fit(ddml.JollySeber(data).fit(), threshold=SIZE).fit(), 0.6, slope)


def robust(slope, rng):
    data, _ = followed(rng, np.full(20, 0.25), partial(line, 0.6, slope), 0.3, n_places=4)
    estimates = ddml.RobustDesign(data, phi="~time", p="~time", f0=None).fit()
    return judged(ddml.BarkerRegression.from_fit(estimates).fit(), line(0.6, slope, 0), slope)


NAME, STEADY, UNEVEN = "`BarkerRegression`", np.full(30, 0.5), np.tile(np.repeat([0.8, 0.25], 5), 3)
STUDIES = [
    Study(NAME, "30 occasions; survival 0.6, with no slope", partial(of_survival, 0.6, 0.0, 0.5, STEADY, False)),
    Study(NAME, "survival 0.6, slope -0.0005", partial(of_survival, 0.6, -0.0005, 0.3, STEADY, False)),
    Study(NAME, "survival 0.85, slope -0.0005", partial(of_survival, 0.85, -0.0005, 0.3, STEADY, False)),
    Study(NAME, "weighted, capture 0.25 or 0.8; no slope", partial(of_survival, 0.6, 0.0, 0.5, UNEVEN, True)),
    Study(NAME, "weighted, capture 0.25 or 0.8; slope -0.0005", partial(of_survival, 0.6, -0.0005, 0.3, UNEVEN, True)),
    Study(NAME, "capture 0.7; a threshold, with no slope above it", partial(with_threshold, 0.0)),
    Study(NAME, "capture 0.7; a threshold, with the slope -0.001 above it", partial(with_threshold, -0.001)),
    Study(NAME, "a robust design of 20 periods of 4; slope -0.0005", partial(robust, -0.0005)),
    Study(NAME, "recruitment that regulates", partial(of_recruitment, 0.5)),
    Study(NAME, "recruitment in a population with no regulation", partial(of_recruitment, 0.0)),
]
