"""The ends of many profile intervals at once, by Newton's method on the ends themselves (Venzon and Moolgavkar 1988).

An end is a maximum of the likelihood plus some multiple, the *pull*, of the quantity. Each step takes the pull at which
the likelihood is predicted to drop as far as it should. That needs a profile that bends downward at its end, so the
slower search along the profile takes over wherever this one finds none.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ddml.arrays import Array
from ddml.inference.mixed.predictive import Predictive, Shape
from ddml.inference.mixed.scoring import LEAST_SD
from ddml.inference.penalised_profile import Row
from ddml.inference.stacks import dot, rows_of, set_rows

_MOST_STEPS, _TOLERANCE, _RADIUS, _LEAST_CURVATURE = 25, 1e-3, 1.5, 0.1


def profile_ends(
    likelihood: Predictive, rows: Sequence[Row], signs: Array, start: Array, wanted: float
) -> tuple[Array, Array]:
    """Each row's value where the likelihood has fallen to `wanted`, or NaN; and the greatest likelihood on the way."""
    ends, active = np.full(len(rows), np.nan), np.arange(len(rows))
    with np.errstate(all="ignore"):
        here = rows_of(likelihood.shapes(start[None], likelihood.best), 0 * active)
        highest, pulls, lengths = here.value.copy(), np.zeros(len(rows)), np.ones(len(rows))
        taken = np.zeros(here.point.shape)
        for _ in range(_MOST_STEPS):
            steps, merits = np.full(here.point.shape, np.nan), np.zeros(len(active))
            for place, number in enumerate(active.tolist()):
                shape, row = rows_of(here, place), rows[number]
                steps[place], pulls[number], ends[number] = _step(shape, row, signs[number], pulls[number], wanted)
                merits[place] = shape.value + pulls[number] * row.value(shape.point)
            if not (goes_on := np.isnan(ends[active]) & np.isfinite(steps).all(axis=1)).any():
                break
            active, here, steps, merits = rows_of((active, here, steps, merits), goes_on)
            # The Hessian is not exact, and steps that overshoot would swing to and fro.
            lengths[active] /= np.where(dot(steps, taken[active]) < 0, 2, 1)
            points = _with_positive_sds(likelihood, here.point + steps * lengths[active, None])
            trial = likelihood.shapes(points, here.marginal)
            values = np.array(
                [rows[number].value(point) for number, point in zip(active.tolist(), points, strict=True)]
            )
            is_better = trial.value + pulls[active] * values > merits - _TOLERANCE
            highest[active] = np.fmax(highest[active], trial.value)
            lengths[active] = np.where(is_better, np.minimum(2 * lengths[active], 1.0), lengths[active] / 3)
            taken[active] = steps
            set_rows(here, is_better, rows_of(trial, is_better))
    return ends, highest


def _step(here: Shape, row: Row, sign: float, pull: float, wanted: float) -> tuple[Array, float, float]:
    """The next step with its pull, and the end if this point is one."""
    slope = row.gradient(here.point)
    information = -here.hessian - pull * row.bend(here.point, slope) if pull else -here.hessian
    if not np.isfinite(information + slope + here.value).all():
        return slope * np.nan, pull, np.nan
    information, vectors = (information + information.T) / 2, np.column_stack([here.gradient, slope])
    try:
        (climb, reach), is_maximum = linalg.cho_solve(linalg.cho_factor(information), vectors).T, True
    except linalg.LinAlgError:
        curvatures, axes = np.linalg.eigh(information)
        climb, reach = vectors.T @ axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
        is_maximum = False
    room = max(here.value + here.gradient @ climb / 2 - wanted, _TOLERANCE)
    pull = float(sign * np.sqrt(2 * room / (slope @ reach)))
    step = climb + pull * reach
    is_end = is_maximum and room > 0.1 and (here.gradient + pull * slope) @ step < _TOLERANCE
    return (
        step / max(1.0, np.abs(step).max() / _RADIUS),
        pull,
        row.value(here.point) + slope @ step if is_end else np.nan,
    )


def _with_positive_sds(likelihood: Predictive, points: Array) -> Array:
    for sd, latent in likelihood.laplace.roles.effects:
        points[:, latent] *= np.where(points[:, sd, None] < 0, -1, 1)
        points[:, sd] = np.maximum(np.abs(points[:, sd]), LEAST_SD)
    return points
