"""A spatial population, simulated animal by animal with its actual local densities."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.likelihoods.landscape import Mask
from ddml.likelihoods.local_rates import Rate
from ddml.terms.spatial.detections import filter_at
from ddml.terms.spatial.survey import MaskedSurvey, Survey

_MOST_TRIES, _MOST_ANIMALS = 200, 1e5


def drawn_study(
    pool: int | None, problem: Problem[MaskedSurvey], point: Array, rng: np.random.Generator
) -> MaskedSurvey:
    """Captured animals are lost as often as in that year of the data, and their groups are as often unknown."""
    (survey, mask), at_point = problem.data, filter_at(problem, point)
    values, phi, entry, total_time = at_point.values, at_point.phi, at_point.entry, at_point.total_time
    data, rates = survey.data, problem.rates.reals(point[None])["detection"].reshape(len(survey.groups), -1)
    first = at_point.places(0) * (1.0 if pool else values.first[:, None])
    group, centres = _scattered(mask, first, pool or _arrivals(first.sum(), rng), rng)
    alive = rng.random(len(centres)) < (values.first[group] if pool else 1.0)
    waiting, parts = ~alive, []
    for t, time in enumerate(data.times):
        logs = -values.kappa[group, None] * np.linalg.norm(centres[:, None] - data.coordinates, axis=2)
        shares = np.exp(logs - logs.max(axis=1, keepdims=True)) * values.habitat[t, group]
        shares /= shares.sum(axis=1, keepdims=True)
        rows = np.flatnonzero(survey.effort_year == t)
        exposure = (rates * survey.effort)[:, rows][group]
        counts = rng.poisson(total_time * shares[:, survey.effort_site[rows]] * exposure * alive[:, None])
        share_lost = len(set(survey.animal[survey.lost & (survey.year == t)])) / max(survey.seen[t].sum(), 1)
        lost, (animal, row) = counts.any(axis=1) & (rng.random(len(alive)) < share_lost), np.nonzero(counts)
        keys = data.effort.iloc[rows[row]].filter(["time", "site", "detector"])
        parts.append(keys.assign(id=animal + 1, count=counts[animal, row], lost=lost[animal]))
        if t == len(data.times) - 1:
            break
        interval, used = data.times[t + 1] - time, total_time * (alive @ shares)
        density = shares @ used - total_time * alive * (shares**2).sum(axis=1)
        alive &= ~lost & (rng.random(len(alive)) < _rate(phi, t, group, density, expit) ** interval)
        entering = waiting & (
            rng.random(len(alive)) >= (1 - _rate(entry, t, group, density, expit)) ** interval if pool else False
        )
        alive, waiting = alive | entering, waiting & ~entering
        if not pool:
            by_cell = at_point.products.to_cells(values.habitat[t] * used) / at_point.totals(t)
            intensity = entry.entry(t, by_cell, interval, has_pool=False)[0] * at_point.places(t + 1)
            new_groups, new = _scattered(mask, intensity, _arrivals(intensity.sum(), rng), rng)
            centres, alive = np.vstack([centres, new]), np.append(alive, np.ones(len(new), dtype=bool))
            group, waiting = np.append(group, new_groups), np.zeros(len(alive), dtype=bool)
        for one in np.flatnonzero(values.sigma):
            sigma, appeal = values.sigma[one] * np.sqrt(interval), values.centres[t + 1, one]
            centres[group == one] = _dispersed(mask, centres[group == one], sigma, appeal, rng)
    if not (captures := pd.concat(parts, ignore_index=True)).size:
        raise ModelError("The simulation caught no animal. Use a larger population or rate of detection.")
    recorded = _as_recorded(survey, group, rng).iloc[captures["id"] - 1].reset_index(drop=True)
    return MaskedSurvey(Survey(data.with_captures(captures.join(recorded)), survey.groups), mask)


def _as_recorded(survey: Survey, group: Array, rng: np.random.Generator) -> pd.DataFrame:
    """Each animal's group, with the gaps of a real animal."""
    truth, gaps = survey.groups.iloc[group], survey.data.animals.isna().to_numpy()
    return truth.mask(gaps[rng.integers(len(gaps), size=len(group))]) if gaps.any() else truth


def _arrivals(expected: float, rng: np.random.Generator) -> int:
    if not expected < _MOST_ANIMALS:
        raise ModelError("The simulated population grew without bound. Use a slope on density that is not positive.")
    return int(rng.poisson(expected))


def _rate(rate: Rate, t: int, group: Array, density: Array, link: np.ufunc) -> Array:
    fixed, (base, linear, quadratic) = rate.fixed[t, group], rate.line[t, group].T
    return np.where(np.isnan(fixed), link(base + density * (linear + density * quadratic)), fixed)


def _scattered(mask: Mask, weights: Array, n_animals: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Groups and centres, from weights by (group, cell)."""
    drawn = rng.choice(weights.size, n_animals, p=weights.ravel() / weights.sum()) if n_animals else np.empty(0, int)
    group, cells = np.divmod(drawn, weights.shape[1])
    return group, _within(mask, cells, rng)


def _within(mask: Mask, cells: Array, rng: np.random.Generator) -> Array:
    return mask.centres[cells] + (rng.random((len(cells), 2)) - 0.5) * mask.cell


def _dispersed(mask: Mask, centres: Array, sigma: float, appeal: Array, rng: np.random.Generator) -> Array:
    """A step is drawn again if it leaves the mask, and otherwise the more often the less appeal its end has."""
    moved, pending, shape = centres.copy(), np.arange(len(centres)), np.array([len(mask.x), len(mask.y)])
    kept = appeal / appeal.max()
    for _ in range(_MOST_TRIES):
        trial = centres[pending] + sigma * rng.standard_normal((len(pending), 2))
        cell = np.rint((trial - mask.centres[0]) / mask.cell).astype(int)
        chance = ((cell >= 0) & (cell < shape)).all(axis=1) * kept[np.clip(cell, 0, shape - 1) @ [1, shape[0]]]
        stays = chance == 1
        doubtful = np.flatnonzero((chance > 0) & ~stays)
        stays[doubtful] = rng.random(len(doubtful)) < chance[doubtful]
        moved[pending[stays]], pending = trial[stays], pending[~stays]
        if not len(pending):
            break
    # Where every cell nearby has little appeal, the step is drawn among the cells.
    for animal in pending:
        logs = np.log(kept) - ((mask.centres - centres[animal]) ** 2).sum(axis=1) / (2 * sigma**2)
        moved[animal] = _within(mask, np.argmax(logs + rng.gumbel(size=len(logs)), keepdims=True), rng)[0]
    return moved
