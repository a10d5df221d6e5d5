"""A population whose rates follow its realised size, simulated as counts of each capture history."""

import copy
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.core.stack import laplace_of
from ddml.data.factors import row_keys
from ddml.errors import ModelError
from ddml.inference.stacks import joined, rows_of
from ddml.terms.captures.data import Captures
from ddml.terms.density.feedback import FIRST, feedback_of
from ddml.terms.open.growth import per_animal_seen
from ddml.terms.open.pradel import trajectory_of

_MOST_ANIMALS = 1e9
# Studies are simulated side by side while all their histories together have no more cells than this.
_MOST_CELLS = 20_000_000
_UNBOUNDED = "The simulated population grew without bound. Use a slope on density that is not positive."


class _Rows(NamedTuple):
    """Animals with one history, in one hidden class of one stratum. Each study's unmarked animals lead its rows."""

    study: Array
    cell: Array
    caught: Array
    animals: Array


def first_sizes(problem: Problem[Captures], point: Array) -> Array:
    return per_animal_seen(problem, problem.values(point[None]))[0, 0]


def has_died_out(study: Captures) -> bool:
    return study.sizes is not None and not study.sizes[-1].any()


def populations(problem: Problem[Captures]) -> Array:
    """A code for each stratum. Those whose growth is alike in every year share an index, and so a density."""
    rates = feedback_of(problem)
    drivers = [rates.blocks[name].index[1:] for name in ([rates.driver] if rates.driver == "lam" else ["f", "phi"])]
    return row_keys(np.vstack([rates.blocks[FIRST].index, *drivers]).T)


def draw_from_data(problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Captures:
    """From the first sizes that the data give the population under these coefficients."""
    centre = point.copy()
    centre[problem.design.latent] = 0.0
    mode = laplace_of(problem).at(centre[None])
    if not np.all((initial := first_sizes(problem, mode.point[0] if mode.is_found[0] else centre)) < _MOST_ANIMALS):
        raise ModelError("Cannot simulate: under these coefficients the data give no first population size.")
    (study,) = draw_populations(problem, point[None], [rng], initial)
    if isinstance(study, ModelError):
        raise study
    return study


def draw_populations(
    problem: Problem[Captures], points: Array, rngs: Sequence[np.random.Generator], initial: Array
) -> Iterator[Captures | ModelError]:
    """A study for each point. Each has its own generator, so it is the same whichever others are drawn with it."""
    if problem.data.is_scaffold:
        yield from [problem.data] * len(points)
        return
    states = [copy.copy(rng.bit_generator.state) for rng in rngs]
    if (outcome := _lives(problem, points, rngs, initial)) is None:
        for rng, state in zip(rngs, states, strict=True):
            rng.bit_generator.state = state
        for half in (slice(len(rngs) // 2), slice(len(rngs) // 2, None)):
            yield from draw_populations(problem, points[half], rngs[half], initial)
        return
    ended, present, is_bounded = outcome
    source = problem.layout.strata.example[ended.cell % len(initial)]
    for number, span in enumerate(_spans(ended.study, len(rngs))):
        try:
            if not is_bounded[number]:
                raise ModelError(_UNBOUNDED)
            known = {"is_individual": False, "sizes": present[number]}
            yield problem.data.drawn(ended.caught[span], ended.animals[span], source[span], **known)
        except ModelError as error:
            yield error


def _lives(
    problem: Problem[Captures], points: Array, rngs: Sequence[np.random.Generator], initial: Array
) -> tuple[_Rows, Array, Array] | None:
    """The finished histories, the true sizes, and which populations stayed bounded; or None if they are too many.

    Births are Poisson in the animals left after each occasion. Density is size over that at the second.
    """
    rates, values, intervals = feedback_of(problem), problem.values(points), problem.layout.intervals
    lines, population, n_studies, n_strata = rates.lines(points), populations(problem), len(rngs), len(initial)
    shares = values.get("shares", np.ones((n_studies, 1, n_strata)))
    missed_last, caught_last, eta, entries = (
        rate.reshape(*shares.shape[:2], *rate.shape[1:])
        for rate in (
            values["capture"],
            values["recapture"][..., -n_strata:],
            values["eta"],
            trajectory_of(values).entries,
        )
    )
    study, cell = np.divmod(np.arange(shares.size), shares[0].size)
    first = _among_classes(np.tile(np.rint(initial).astype(np.int64), (n_studies, 1)), shares, rngs)
    alive = _Rows(study, cell, np.zeros((shares.size, len(intervals) + 1), dtype=bool), first)
    ended: list[_Rows] = []
    present, sizes, is_bounded = [], [], np.ones(n_studies, dtype=bool)

    def by_stratum(rows: _Rows) -> Array:
        return np.bincount(rows.study * n_strata + rows.cell % n_strata, rows.animals).reshape(n_studies, n_strata)

    for t in range(len(intervals) + 1):
        present.append(by_stratum(alive))
        sizes.append(
            np.maximum([np.bincount(population, row) for row in present[t]] if n_strata > 1 else present[t], 1.0)[
                :, population
            ]
        )
        (kind, stratum), study = np.divmod(alive.cell, n_strata), alive.study
        p = np.where(
            alive.caught[:, t - 1], caught_last[study, kind, t - 1, stratum], missed_last[study, kind, t, stratum]
        )
        taken = _binomial(rngs, study, alive.animals, p)
        marked = rows_of(alive._replace(animals=taken), np.flatnonzero(taken))
        marked.caught[:, t] = True
        if t < len(intervals) and np.any(eta[:, 0, t] < 1):
            lost = _binomial(rngs, marked.study, marked.animals, 1 - eta[marked.study, 0, t, marked.cell % n_strata])
            ended.append(rows_of(marked._replace(animals=-lost), lost > 0))
            marked = marked._replace(animals=marked.animals - lost)
        alive = _by_study([alive._replace(animals=alive.animals - taken), marked])
        is_marked = alive.caught.any(axis=1)
        if t == len(intervals):
            break

        logs = (
            [np.log(sizes[at] / sizes[1]) for at in (t, t - 1)]
            if t
            else [values["log_index"][:: shares.shape[1], 0]] * 2
        )
        now, before = map(rates.density, logs)
        phi = rates.survival(lines["phi"].at(t, now, before), t)
        lam = np.exp(rates.log_growth(lines, t, now, before)) if t else values[FIRST][:: shares.shape[1], 0]
        # A site that began with a fraction of an animal may have a huge first growth, which rounding would magnify.
        parents = by_stratum(alive) if t else np.where(initial < 1, initial, by_stratum(alive))
        births = parents * (rates.floored(lam, phi, t)[0] ** intervals[t] - (phi := phi ** intervals[t]))
        is_bounded &= np.all(births < _MOST_ANIMALS, axis=1)
        chances = np.where(is_bounded[:, None], phi, 0.0)[alive.study, alive.cell % n_strata]
        survivors = _binomial(rngs, alive.study, alive.animals, chances)
        ended.append(
            rows_of(alive._replace(animals=alive.animals - survivors), is_marked & (survivors < alive.animals))
        )
        means = np.where(is_bounded[:, None], births, 0.0)
        born = np.array(
            [rng.poisson(mean) for rng, mean in zip(rngs, means if n_strata > 1 else means[:, 0], strict=True)]
        )
        survivors[~is_marked] += _among_classes(born.reshape(means.shape), shares * entries[:, :, t], rngs)
        alive = rows_of(alive._replace(animals=survivors), (survivors > 0) | ~is_marked)
        if n_studies > 1 and sum(rows.caught.size for rows in (alive, *ended)) > _MOST_CELLS:
            return None
    return _by_study([*ended, rows_of(alive, is_marked & (alive.animals > 0))]), np.stack(present, axis=1), is_bounded


def _by_study(parts: Sequence[_Rows]) -> _Rows:
    rows = joined(parts)
    order = np.argsort(rows.study, kind="stable")
    return _Rows(*(np.take(column, order, axis=0) for column in rows))


def _spans(study: Array, n_studies: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.searchsorted(study, np.arange(n_studies + 1)).tolist())]


def _binomial(rngs: Sequence[np.random.Generator], study: Array, animals: Array, chances: Array) -> Array:
    spans = _spans(study, len(rngs))
    return np.concatenate([rng.binomial(animals[span], chances[span]) for rng, span in zip(rngs, spans, strict=True)])


def _among_classes(animals: Array, weights: Array, rngs: Sequence[np.random.Generator]) -> Array:
    """Animals by (study, stratum), shared out by weights that are by (study, class, stratum)."""
    if weights.shape[1] == 1:
        return animals.ravel()
    chances = np.nan_to_num(weights / weights.sum(axis=1, keepdims=True))
    return np.ravel(
        [rng.multinomial(*draw).T for rng, *draw in zip(rngs, animals, chances.swapaxes(1, 2), strict=True)]
    )
