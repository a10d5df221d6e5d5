"""A population whose rates follow its realised size, simulated as counts of each capture history."""

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.terms.captures.data import Captures
from ddml.terms.density.feedback import FIRST, feedback_of
from ddml.terms.open.growth import per_animal_seen
from ddml.terms.open.pradel import trajectory_of

_MOST_ANIMALS = 1e9


def first_sizes(problem: Problem[Captures], point: Array) -> Array:
    return np.maximum(np.rint(per_animal_seen(problem, problem.values(point[None]))[0, 0]), 1)


def draw_from_data(problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Captures:
    """From the first sizes that the data give the population under these coefficients."""
    centre = point.copy()
    centre[problem.design.latent] = 0.0
    mode = problem.laplace().at(centre)
    if not np.all((initial := first_sizes(problem, centre if mode is None else mode.point)) < _MOST_ANIMALS):
        raise ModelError("Cannot simulate: under these coefficients the data give no first population size.")
    return draw_population(problem, point, rng, initial)


def draw_population(problem: Problem[Captures], point: Array, rng: np.random.Generator, initial: Array) -> Captures:
    """Births are Poisson in the animals left after each occasion. Density is size over that at the second.

    Strata that share their first growth rate are one population, and share its density.
    """
    if problem.data.is_scaffold:
        return problem.data
    rates, values, intervals = feedback_of(problem), problem.values(point[None]), problem.layout.intervals
    lines, population, n_strata = rates.lines(point[None]), rates.blocks[FIRST].index[0], len(initial)
    missed_last, caught_last, eta = values["capture"], values["recapture"][..., -n_strata:], values["eta"][0]
    shares = values.get("shares", np.ones((1, 1, n_strata)))[0]
    entering = shares[:, None] * trajectory_of(values).entries if len(shares) > 1 else np.ones((1, *eta.shape))
    # A row is the living animals with one history, in one hidden class of one stratum. The first are unmarked.
    alive, cell = _among_classes(initial.astype(np.int64), shares, rng), np.arange(n_unmarked := shares.size)
    caught, ended, present, sizes = np.zeros((n_unmarked, len(intervals) + 1), dtype=bool), [], [], []
    for t in range(len(intervals) + 1):
        kind, stratum = np.divmod(cell, n_strata)
        present.append(np.bincount(stratum, alive))
        sizes.append(np.maximum(np.bincount(population, present[t])[population], 1.0)[None])
        p = np.where(caught[:, t - 1], caught_last[kind, t - 1, stratum], missed_last[kind, t, stratum])
        taken = rng.binomial(alive, p)
        rows = np.flatnonzero(taken)
        marked = caught[rows]
        marked[:, t] = True
        lost = rng.binomial(taken[rows], 1 - eta[t, stratum[rows]]) if t < len(intervals) else 0 * rows
        ended.append((marked, -lost, cell[rows]))
        alive = np.concatenate([alive - taken, taken[rows] - lost])
        caught, cell = np.concatenate([caught, marked]), np.concatenate([cell, cell[rows]])
        if t == len(intervals):
            break

        logs = [np.log(sizes[at] / sizes[1]) for at in (t, t - 1)] if t else [values["log_index"][:1, 0]] * 2
        (now, before), stratum = map(rates.density, logs), cell % n_strata
        phi = rates.survival(lines["phi"].at(t, now, before), t)
        lam = rates.floored(np.exp(rates.log_growth(lines, t, now, before)) if t else values[FIRST][0], phi, t)[0]
        births = np.bincount(stratum, alive) * (lam[0] ** intervals[t] - phi[0] ** intervals[t])
        if not np.all(births < _MOST_ANIMALS):
            raise ModelError(
                "The simulated population grew without bound. Use a slope on density that is not positive."
            )
        survivors = rng.binomial(alive, phi[0, stratum] ** intervals[t])
        ended.append((caught[n_unmarked:], (alive - survivors)[n_unmarked:], cell[n_unmarked:]))
        survivors[:n_unmarked] += _among_classes(rng.poisson(births), entering[:, t], rng)
        kept = (survivors > 0) | (np.arange(len(alive)) < n_unmarked)
        caught, alive, cell = caught[kept], survivors[kept], cell[kept]
    ended.append((caught[n_unmarked:], alive[n_unmarked:], cell[n_unmarked:]))
    caught, freq, cell = map(np.concatenate, zip(*ended, strict=True))
    source, seen = problem.layout.strata.example[cell % n_strata], freq != 0
    return problem.data.drawn(caught[seen], freq[seen], source[seen], is_individual=False, sizes=np.array(present))


def _among_classes(animals: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Each stratum's animals, shared out by weights that are by (class, stratum)."""
    return animals if len(weights) == 1 else rng.multinomial(animals, (weights / weights.sum(axis=0)).T).T.ravel()
