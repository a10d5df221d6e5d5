"""A population whose rates follow its realised size, simulated as counts of each capture history."""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.density.feedback import FIRST, Feedback
from ddml.errors import ModelError

_MOST_ANIMALS = 1e9


class Sample(NamedTuple):
    """Distinct histories, with a negative `freq` for the animals that were lost."""

    caught: Array
    freq: Array
    stratum: Array
    sizes: Array  # the animals present, by (occasion, stratum)


def draw_population(
    design: Feedback, point: Array, initial: Array, intervals: Array, rng: np.random.Generator
) -> Sample:
    """Births are Poisson in the animals left after each occasion. Density is size over that at the second.

    Strata that share their first growth rate are one population, and share its density.
    """
    lines, n_strata = design.lines(point[None]), len(initial)
    reals = design.reals(point[None])
    p, eta, first = design.capture(reals)[0], reals["eta"][0], reals[FIRST][0]
    population = design.blocks[FIRST].index[0]
    # The first rows are the unmarked animals of each stratum.
    caught, alive, stratum = np.zeros((n_strata, len(p)), dtype=bool), initial.astype(np.int64), np.arange(n_strata)
    ended, sizes, present = [], [], []
    for t in range(len(p)):
        present.append(np.bincount(stratum, alive))
        sizes.append(np.maximum(np.bincount(population, present[t])[population], 1.0)[None])
        taken = rng.binomial(alive, p[t, stratum])
        rows = np.flatnonzero(taken)
        marked = caught[rows]
        marked[:, t] = True
        lost = rng.binomial(taken[rows], 1 - eta[t, stratum[rows]]) if t < len(intervals) else 0 * rows
        ended.append((marked, -lost, stratum[rows]))
        alive = np.concatenate([alive - taken, taken[rows] - lost])
        caught, stratum = np.concatenate([caught, marked]), np.concatenate([stratum, stratum[rows]])
        if t == len(intervals):
            break

        if t == 0:
            now = before = design.density(-np.log(first ** intervals[0] * (1 - p[0] * (1 - eta[0]))))
        else:
            now, before = (design.density(np.log(size / sizes[1])) for size in (sizes[t], sizes[t - 1]))
        phi = design.survival(lines["phi"].at(t, now, before), t)
        lam = design.floored(np.exp(design.log_growth(lines, t, now, before)) if t else first, phi, t)[0]
        births = np.bincount(stratum, alive) * (lam[0] ** intervals[t] - phi[0] ** intervals[t])
        if not np.all(births < _MOST_ANIMALS):
            raise ModelError(
                "The simulated population grew without bound. Use a slope on density that is not positive."
            )
        survivors = rng.binomial(alive, phi[0, stratum] ** intervals[t])
        ended.append((caught[n_strata:], (alive - survivors)[n_strata:], stratum[n_strata:]))
        survivors[:n_strata] += rng.poisson(births)
        kept = (survivors > 0) | (np.arange(len(alive)) < n_strata)
        caught, alive, stratum = caught[kept], survivors[kept], stratum[kept]
    ended.append((caught[n_strata:], alive[n_strata:], stratum[n_strata:]))
    caught, freq, stratum = map(np.concatenate, zip(*ended, strict=True))
    return Sample(caught[freq != 0], freq[freq != 0], stratum[freq != 0], np.array(present))
