"""The maxima of a stack of Laplace approximations, by Fisher scoring in the variances.

The likelihood is far from quadratic in a standard deviation, and flat at 0. In the variance it is well
behaved, and 0 is a plain bound. Each row goes its own way, and leaves the stack when it is done.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.inference.mixed.information import information, marginal_hessian
from ddml.inference.mixed.laplace import Laplace, Marginal
from ddml.inference.stacks import combined, dot, rows_of, set_rows, times, transposed

# Derivatives in a variance are ratios of small numbers here, so a search stays at or above it.
LEAST_SD = 1e-3
# In coordinates, a deviation below this is reported as 0.
ZERO_SD = 0.01
_MOST_HALVINGS, _RADIUS = 12, 2.0
# A predicted gain below this counts as convergence if rounding hides every real one.
_NOISE = 1e-3
# Scoring creeps where the likelihood curves upward. After this many steps, the dearer true Hessian takes over.
_PATIENCE = 30


class Ascent(NamedTuple):
    marginal: Marginal
    converged: Array
    iterations: Array


class _Plan(NamedTuple):
    """Each row's next step, from its position in the coefficients and variances."""

    position: Array
    gradient: Array
    information: Array
    missed: Array  # what the information lacks of the Hessian
    step: Array
    gain: Array


def ascend(
    laplace: Laplace, start: Marginal, free: Array, tolerance: float, maxiter: int, patience: int = _PATIENCE
) -> Ascent:
    """Maximise over the `free` outer coordinates. A row whose steps keep failing is at a cliff, and is given up."""
    n_rows, is_sd = len(start.value), np.isin(free, laplace.roles.sds)
    end = Ascent(combined(np.copy, start), np.zeros(n_rows, dtype=bool), np.zeros(n_rows, dtype=int))
    if not (start.is_found.any() and maxiter):
        return end
    rows, here = np.flatnonzero(start.is_found), rows_of(end.marginal, start.is_found)
    plan, halvings = (
        _planned(laplace, here, free, None, end.iterations[rows] >= patience),
        np.zeros(len(rows), dtype=int),
    )
    is_new = np.ones(len(rows), dtype=bool)
    for n_trials in itertools.count():
        has_arrived = is_new & (plan.gain < tolerance) & (here.doubt < max(10 * tolerance, 1e-4))
        is_stuck = (halvings >= _MOST_HALVINGS) | (
            n_trials - end.iterations[rows] > max(2 * maxiter // 3, _MOST_HALVINGS)
        )
        is_late = end.iterations[rows] >= maxiter
        if (is_done := has_arrived | is_stuck | is_late | np.isnan(plan.gain)).any():
            end.converged[rows] = has_arrived & ~is_late | is_stuck & (plan.gain < _NOISE)
            here.gain[:] = np.where(has_arrived, np.maximum(plan.gain, 0.0), 0.0)
            set_rows(end.marginal, rows[is_done], rows_of(here, is_done))
            if is_done.all():
                break
            rows, here, plan, halvings = rows_of((rows, here, plan, halvings), ~is_done)
        moved = plan.position + plan.step * 0.5 ** halvings[:, None]
        moved[:, is_sd] = np.sqrt(np.maximum(moved[:, is_sd], LEAST_SD**2))
        trial = laplace.at(laplace.predicted(here, free, moved), here.study, here.value - 0.1 * here.doubt - _NOISE)
        is_new = trial.value > here.value - 0.1 * (trial.doubt + here.doubt)
        end.iterations[rows[is_new]] += 1
        if is_new.any():
            plan.missed[is_new & (halvings > 0)] = 0.0
            earlier, later = rows_of((plan, trial), is_new)
            set_rows(plan, is_new, _planned(laplace, later, free, earlier, end.iterations[rows[is_new]] >= patience))
            # Most trials succeed, so it is the others that are copied.
            set_rows(trial, ~is_new, rows_of(here, ~is_new))
            here = trial
        # A step that had to be cut far is likely to be followed by another, and long steps are the dearest to try.
        halvings = np.where(is_new, np.maximum(halvings - 1, 0), halvings + 1)
    return end


def _planned(laplace: Laplace, here: Marginal, free: Array, before: _Plan | None, is_slow: Array) -> _Plan:
    roles, current = laplace.roles, here.point[:, free]
    is_sd, places = np.isin(free, roles.sds), np.searchsorted(roles.outer, free)
    position, stretch = np.where(is_sd, current**2, current), np.where(is_sd, 2 * current, 1.0)
    gradient, stretches = here.gradient[:, free] / stretch, stretch[:, None] * stretch[..., None]
    expected = information(roles, here)[:, places[:, None], places] / stretches
    missed = np.zeros(expected.shape)
    if before is not None:
        middle = (expected + before.information) / 2
        missed = _secant(before.missed, middle, position - before.position, before.gradient - gradient)
    for row in np.flatnonzero(is_slow):
        hessian = marginal_hessian(laplace, rows_of(here, slice(row, row + 1)))[np.ix_(places, places)]
        if np.isfinite(hessian).all():
            # Differences are too rough for a variance at its bound.
            inside = ~is_sd | (current[row] > 30 * LEAST_SD)
            observed = (np.diag(2 * gradient[row] * is_sd) - hessian) / stretches[row]
            missed[row] = (observed - expected[row]) * np.outer(inside, inside)
    curvature = expected + missed
    is_sound = np.isfinite(curvature).all(axis=(1, 2))
    curvature[~is_sound] = 0.0
    step = _bounded_steps(curvature, gradient, np.where(is_sd, LEAST_SD**2 - position, -np.inf))
    gain = dot(gradient, step) - np.maximum(dot(step, times(curvature, step)), 0.0) / 2
    step /= np.max(np.abs(step) / np.where(is_sd, 2 + 3 * position, _RADIUS), axis=1, initial=1.0, keepdims=True)
    return _Plan(position, gradient, expected, missed, step, np.where(is_sound, gain, np.nan))


def _bounded_steps(information: Array, gradient: Array, least: Array) -> Array:
    """Newton's steps, with each coordinate that would fall below `least` held there."""
    held, steps = (least > -1e-12) & (gradient < 0), np.zeros(gradient.shape)
    rows, size = np.arange(len(gradient)), gradient.shape[1]
    for _ in range(size + 1):
        rest, matrix = ~held[rows], information[rows]
        curvatures, axes = np.linalg.eigh(np.where(rest[:, None] & rest[..., None], matrix, np.eye(size)))
        kept = steps[rows] * ~rest
        slopes = times(transposed(axes), (gradient[rows] - times(matrix, kept)) * rest)
        newton = times(axes, slopes / np.maximum(np.abs(curvatures), np.maximum(np.abs(slopes) / 30, 1e-7)))
        steps[rows] = np.where(rest, newton, kept)
        if not len(rows := rows[(steps[rows] < least[rows]).any(axis=1)]):
            break
        # Of those that cross, the first to arrive is held.
        step, bound = steps[rows], least[rows]
        first = np.argmin(np.where(step < bound, bound / np.minimum(step, -1e-300), np.inf), axis=1)
        held[rows, first], steps[rows, first] = True, least[rows, first]
    uphill = np.maximum(gradient / (np.abs(np.diagonal(information, axis1=1, axis2=2)) + 1e-3), least)
    return np.where(dot(gradient, steps)[:, None] >= 0, steps, uphill)


def _secant(missed: Array, information: Array, step: Array, change: Array) -> Array:
    """What the information misses, updated by BFGS from a step that was short enough to tell."""
    pushed = times(information + missed, step)
    expected, seen = (dot(step, vector)[:, None, None] for vector in (pushed, change))
    with np.errstate(all="ignore"):
        update = change[:, None] * change[..., None] / seen - pushed[:, None] * pushed[..., None] / expected
    return np.where(expected < 2.0, missed + np.where((expected > 1e-9) & (seen > 0), update, 0.0), 0.0)
