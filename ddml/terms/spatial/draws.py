"""A spatial population, simulated animal by animal with its actual local densities."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.likelihoods.landscape import Mask
from ddml.likelihoods.spatial import Rate
from ddml.terms.spatial.detections import filter_at
from ddml.terms.spatial.survey import MaskedSurvey, Survey

_MOST_TRIES, _MOST_ANIMALS = 200, 1e5


def drawn_study(
    pool: int | None, problem: Problem[MaskedSurvey], point: Array, rng: np.random.Generator
) -> MaskedSurvey:
    """Captured animals are lost as often as in that year of the data."""
    (survey, mask), at_point = problem.data, filter_at(problem, point)
    values, phi, entry, total_time = at_point.values, at_point.phi, at_point.entry, at_point.total_time
    data, rates = survey.data, problem.rates.reals(point[None])["detection"].ravel() * survey.effort
    centres = _scattered(mask, mask.valid * 1.0, pool or _arrivals(values.first, rng), rng)
    alive = rng.random(len(centres)) < (values.first if pool else 1.0)
    waiting, parts, kernel = ~alive, [], at_point.kernel.weights
    for t, time in enumerate(data.times):
        logs = -values.kappa * np.linalg.norm(centres[:, None] - data.coordinates, axis=2)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True)) * values.habitat[t]
        shares /= shares.sum(axis=1, keepdims=True)
        rows = np.flatnonzero(survey.effort_year == t)
        counts = rng.poisson(total_time * shares[:, survey.effort_site[rows]] * rates[rows] * alive[:, None])
        share_lost = len(set(survey.animal[survey.lost & (survey.year == t)])) / max(survey.seen[t].sum(), 1)
        lost, (animal, row) = counts.any(axis=1) & (rng.random(len(alive)) < share_lost), np.nonzero(counts)
        keys = data.effort.iloc[rows[row]].filter(["time", "site", "detector"])
        parts.append(keys.assign(id=animal + 1, count=counts[animal, row], lost=lost[animal]))
        if t == len(data.times) - 1:
            break
        interval, used = data.times[t + 1] - time, total_time * (alive @ shares)
        density = shares @ used - total_time * alive * (shares**2).sum(axis=1)
        alive &= ~lost & (rng.random(len(alive)) < _rate(phi, t, density, expit) ** interval)
        entering = waiting & (
            rng.random(len(alive)) >= (1 - _rate(entry, t, density, expit)) ** interval if pool else False
        )
        alive, waiting = alive | entering, waiting & ~entering
        if not pool:
            by_cell = kernel @ (values.habitat[t] * used) / (kernel @ values.habitat[t] + ~mask.valid)
            intensity = interval * _rate(entry, t, by_cell, np.exp) * mask.valid / mask.valid.sum()
            new = _scattered(mask, intensity, _arrivals(intensity.sum(), rng), rng)
            centres, alive = np.vstack([centres, new]), np.append(alive, np.ones(len(new), dtype=bool))
            waiting = np.zeros(len(alive), dtype=bool)
        if values.sigma:
            centres = _dispersed(mask, centres, values.sigma * np.sqrt(interval), rng)
    if not (captures := pd.concat(parts, ignore_index=True)).size:
        raise ModelError("The simulation caught no animal. Use a larger population or rate of detection.")
    return MaskedSurvey(Survey(data.with_captures(captures)), mask)


def _arrivals(expected: float, rng: np.random.Generator) -> int:
    if not expected < _MOST_ANIMALS:
        raise ModelError("The simulated population grew without bound. Use a slope on density that is not positive.")
    return int(rng.poisson(expected))


def _rate(rate: Rate, t: int, density: Array, link: np.ufunc) -> Array:
    return (
        link(np.polyval(rate.line[t, ::-1], density))
        if np.isnan(rate.fixed[t])
        else np.full(len(density), rate.fixed[t])
    )


def _scattered(mask: Mask, weights: Array, n_animals: int, rng: np.random.Generator) -> Array:
    cells = rng.choice(len(weights), n_animals, p=weights / weights.sum()) if n_animals else np.empty(0, dtype=int)
    return mask.centres[cells] + (rng.random((n_animals, 2)) - 0.5) * mask.cell


def _dispersed(mask: Mask, centres: Array, sigma: float, rng: np.random.Generator) -> Array:
    """A step that leaves the mask is drawn again."""
    moved, pending, shape = centres.copy(), np.arange(len(centres)), np.array([len(mask.x), len(mask.y)])
    for _ in range(_MOST_TRIES):
        trial = centres[pending] + sigma * rng.standard_normal((len(pending), 2))
        cell = np.rint((trial - mask.centres[0]) / mask.cell).astype(int)
        inside = ((cell >= 0) & (cell < shape)).all(axis=1) & mask.valid[np.clip(cell, 0, shape - 1) @ [1, shape[0]]]
        moved[pending[inside]], pending = trial[inside], pending[~inside]
        if not len(pending):
            break
    return moved
