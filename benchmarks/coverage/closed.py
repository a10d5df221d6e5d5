"""Closed populations: intervals of `Closed`, and the level and power of `closure_test`."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ddml
from benchmarks.coverage.judging import Rejects, Study, covers

BY_TIME = np.array([0.2, 0.35, 0.25, 0.4, 0.3, 0.2])


def captures(rng, logits, response=0.0, present=True, loss=0.0):
    """`logits` are those of a first capture, by (animal, occasion). Gives the captures, and who was not released."""
    caught, lost = np.zeros(logits.shape, dtype=bool), np.zeros(len(logits), dtype=bool)
    for t, here in enumerate(np.broadcast_to(present, logits.shape).T):
        chance = expit(logits[:, t] + response * caught.any(axis=1))
        caught[:, t] = here & ~lost & (rng.random(len(logits)) < chance)
        lost |= caught[:, t] & (rng.random(len(logits)) < loss)
    return caught, lost


def histories(caught, lost, **columns):
    texts = ["".join(row) for row in np.where(caught, "1", "0")]
    return ddml.Histories(pd.DataFrame({"ch": texts, "freq": np.where(lost, -1, 1), **columns})[caught.any(axis=1)])


def alike(size, chances):
    return np.tile(logit(chances), (size, 1))


def judged(fit, **truths):
    return {name: covers(fit.estimates(name), truth) for name, truth in truths.items()}


def by_time(size, f0, rng, loss=0.0):
    fit = ddml.Closed(histories(*captures(rng, alike(size, BY_TIME), loss=loss)), p="~time", f0=f0).fit()
    return judged(fit, N=size, p=BY_TIME)


def behaviour(f0, rng):
    fit = ddml.Closed(histories(*captures(rng, alike(300, [0.3] * 6), 1.0)), c="~1", f0=f0).fit()
    return judged(fit, N=300, p=0.3, c=expit(logit(0.3) + 1))


def time_and_behaviour(rng):
    fit = ddml.Closed(histories(*captures(rng, alike(500, BY_TIME), -0.7)), p="~time + c").fit()
    return judged(fit, N=500, c=expit(logit(BY_TIME[1:]) - 0.7))


def two_classes(size, f0, rng):
    chances = np.where(rng.random((size, 1)) < 0.6, 0.15, 0.6) * np.ones(8)
    fit = ddml.Closed(histories(*captures(rng, logit(chances))), p="~mixture", f0=f0).fit()
    return judged(fit, N=size, p=[0.15, 0.6], pi=0.6)


def covariate(rng):
    mass, sex = rng.standard_normal(400), np.repeat(["F", "M"], [250, 150])
    data = histories(*captures(rng, alike(400, [0.3] * 6) + 0.6 * mass[:, None]), mass=mass, sex=sex)
    fit = ddml.Closed(data, p="~mass", f0=None).fit()
    at_one = fit.get_prediction("p", {"mass": [1.0]}).summary_frame()
    return judged(fit, N=[250, 150]) | {"p": covers(at_one, expit(logit(0.3) + 0.6))}


def individuals(rng):
    logits = alike(300, [0.3] * 8) + 0.8 * rng.standard_normal((300, 1))
    fit = ddml.Closed(histories(*captures(rng, logits)), p="~(1|individual)", f0=None).fit()
    return judged(fit, N=300, p=0.3)


def random_occasions(rng):
    logits = logit(0.2) + 0.5 * rng.standard_normal(10)
    fit = ddml.Closed(histories(*captures(rng, np.tile(logits, (200, 1)))), p="~(1|time)").fit()
    return judged(fit, N=200, p=expit(logits))


def closure(size, chances, rng, spread=0.0, leave=0.0, enter=0.0, loss=0.0, tests=("Otis", "Stanley-Burnham")):
    """`leave` is the chance of going after each occasion, and `enter` the share that come after the first."""
    occasions = np.arange(len(chances))
    arrival = rng.integers(1, len(chances), size) * (rng.random(size) < enter)
    stay = rng.geometric(leave, size) if leave else len(chances)
    present = (occasions >= arrival[:, None]) & (occasions < (arrival + stay)[:, None])
    logits = alike(size, chances) + spread * rng.standard_normal((size, 1))
    pvalues = ddml.closure_test(histories(*captures(rng, logits, present=present, loss=loss))).table["pvalue"]
    return {f"{test}{' power' * bool(leave or enter)}": Rejects(pvalues[test] < 0.05) for test in tests}


EVERY_TEST = ("Otis", "Stanley-Burnham", "NR vs JS", "Mt vs NM", "NM vs JS", "Mt vs NR")
STUDIES = [
    Study("Closed", "200 animals, 6 occasions, p by time", partial(by_time, 200, "~1")),
    Study("Closed", "the same with 50 animals", partial(by_time, 50, "~1")),
    Study("Closed", "Huggins, 200 animals, p by time, a tenth of captures lost", partial(by_time, 200, None, loss=0.1)),
    Study("Closed", "300 animals, trap-happy", partial(behaviour, "~1")),
    Study("Closed", "Huggins, 300 animals, trap-happy", partial(behaviour, None)),
    Study("Closed", "500 animals, p by time, trap-shy", time_and_behaviour),
    Study("Closed", "400 animals, 8 occasions, classes with p 0.15 and 0.6", partial(two_classes, 400, "~1")),
    Study("Closed", "Huggins, the same classes, 100 animals", partial(two_classes, 100, None)),
    Study("Closed", "Huggins, two groups, p by mass", covariate),
    Study("Closed", "Huggins, 300 animals whose logits have the deviation 0.8", individuals),
    Study("Closed", "200 animals, 10 occasions, random p", random_occasions),
    Study("closure_test", "closed, 200 animals, p 0.3", partial(closure, 200, [0.3] * 6, tests=EVERY_TEST)),
    Study("closure_test", "closed, 50 animals, p 0.5", partial(closure, 50, [0.5] * 8, tests=EVERY_TEST)),
    Study(
        "closure_test", "closed, p by time, with losses", partial(closure, 200, BY_TIME, loss=0.1, tests=EVERY_TEST[1:])
    ),
    Study(
        "closure_test", "closed, unequal animals", partial(closure, 200, [0.3] * 6, spread=1.0, tests=EVERY_TEST[:1])
    ),
    Study("closure_test", "15% leave after each occasion", partial(closure, 200, [0.3] * 6, leave=0.15)),
    Study("closure_test", "half enter after the first occasion", partial(closure, 200, [0.3] * 6, enter=0.5)),
]
