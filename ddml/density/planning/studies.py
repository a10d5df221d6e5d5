"""A planned study, simulated animal by animal."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ddml.data.histories import Histories
from ddml.data.matrix import history_texts
from ddml.errors import ModelError

_MOST_ANIMALS = 2e6


class Plan(NamedTuple):
    n_occasions: int
    n_marked: int
    p: float
    slope: float
    phi: float
    growth: float
    sd: float


def planned_study(plan: Plan, rng: np.random.Generator) -> Histories:
    initial = round(plan.n_marked / plan.p)
    marked, n_unmarked, ended = np.zeros((0, plan.n_occasions), dtype=bool), initial, []
    for t in range(plan.n_occasions):
        if not 0 < (size := len(marked) + n_unmarked) < _MOST_ANIMALS:
            raise ModelError("The population died out or grew without bound.")
        p, phi = expit(logit([plan.p, plan.phi]) + plan.sd * rng.standard_normal(2))
        marked[:, t], n_new = rng.random(len(marked)) < p, rng.binomial(n_unmarked, p)
        marked = np.vstack([marked, np.tile(np.arange(plan.n_occasions) == t, (n_new, 1))])
        lives = rng.random(len(marked)) < phi
        ended.append(marked[~lives])
        log_growth = np.log(plan.growth) + plan.slope * np.log(size / initial) + plan.sd * rng.standard_normal()
        births = rng.poisson(size * max(np.exp(min(log_growth, 15)) - phi, 0))
        marked, n_unmarked = marked[lives], rng.binomial(n_unmarked - n_new, phi) + births
    texts, counts = np.unique(history_texts(np.vstack([*ended, marked])), return_counts=True)
    return Histories(pd.DataFrame({"ch": texts, "freq": counts}), [1] * (len(texts[0]) - 1))
