"""The maximum of a Laplace approximation, by Fisher scoring in the variances.

The likelihood is far from quadratic in a standard deviation, and flat at 0. In the variance it is well
behaved, and 0 is a plain bound.
"""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.inference.laplace import Laplace, Marginal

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
    """`marginal` is None if the start has no mode. `gain` is what further steps are predicted to add."""

    marginal: Marginal | None
    converged: bool
    iterations: int
    gain: float = 0.0


def ascend(laplace: Laplace, start: Array | Marginal, free: Array, tolerance: float, maxiter: int) -> Ascent:
    """Maximise over the `free` outer coordinates."""
    is_sd = np.isin(free, laplace.sds)
    if isinstance(start, Marginal):
        here: Marginal | None = start
    else:
        here = laplace.at(start)
    if here is None:
        return Ascent(None, False, 0)
    missed, before, halving = np.zeros((len(free), len(free))), None, 0
    for iteration in range(maxiter):
        current = here.point[free]
        position, stretch = np.where(is_sd, current**2, current), np.where(is_sd, 2 * current, 1.0)
        gradient = here.gradient[free] / stretch
        information = laplace.information(here)[np.ix_(free, free)] / np.outer(stretch, stretch)
        if iteration >= _PATIENCE and np.isfinite(hessian := laplace.hessian(here, free)).all():
            missed = (np.diag(2 * gradient * is_sd) - hessian) / np.outer(stretch, stretch) - information
            # Differences are too rough for a variance at its bound.
            inside = ~is_sd | (current > 30 * LEAST_SD)
            missed *= np.outer(inside, inside)
        elif before is not None:
            missed = _secant(missed, (information + before[2]) / 2, position - before[0], before[1] - gradient)
        before = position, gradient, information
        step = _bounded_step(information + missed, gradient, np.where(is_sd, LEAST_SD**2 - position, -np.inf))
        gain = float(gradient @ step) - max(float(step @ (information + missed) @ step), 0.0) / 2
        if gain < tolerance and here.doubt < max(10 * tolerance, 1e-4):
            return Ascent(here, True, iteration, max(gain, 0.0))
        step /= max(1.0, np.max(np.abs(step) / np.where(is_sd, 2 + 3 * position, _RADIUS), initial=0.0))
        # A step that had to be cut far is likely to be followed by another, and long steps are the dearest to try.
        first_halving = max(halving - 1, 0)
        for halving in range(first_halving, _MOST_HALVINGS):
            moved = position + step * 0.5**halving
            moved[is_sd] = np.sqrt(np.maximum(moved[is_sd], LEAST_SD**2))
            trial = laplace.at(laplace.predicted(here, free, moved))
            if trial is not None and trial.value > here.value - 0.1 * (trial.doubt + here.doubt):
                here = trial
                break
        else:
            return Ascent(here, gain < _NOISE, iteration + 1)
        if halving:
            missed[:] = 0.0
    return Ascent(here, False, maxiter)


def _bounded_step(information: Array, gradient: Array, least: Array) -> Array:
    """Newton's step, with each coordinate that would fall below `least` held there."""
    held, step = (least > -1e-12) & (gradient < 0), np.zeros(len(gradient))
    for _ in range(len(gradient) + 1):
        rest = ~held
        curvatures, axes = np.linalg.eigh(information[rest][:, rest])
        slopes = (gradient[rest] - information[rest][:, held] @ step[held]) @ axes
        step[rest] = axes @ (slopes / np.maximum(np.abs(curvatures), np.maximum(np.abs(slopes) / 30, 1e-7)))
        below = step < least
        if not below.any():
            break
        # Of those that cross, the first to arrive is held.
        first = np.argmin(np.where(below, least / np.minimum(step, -1e-300), np.inf))
        held[first], step[first] = True, least[first]
    return step if gradient @ step >= 0 else np.maximum(gradient / (np.abs(np.diag(information)) + 1e-3), least)


def _secant(missed: Array, information: Array, step: Array, change: Array) -> Array:
    """What the information misses, updated by BFGS from a step that was short enough to tell."""
    current = information + missed
    pushed = current @ step
    expected, seen = step @ pushed, step @ change
    if not (1e-9 < expected < 2.0 and seen > 0):
        return missed * (expected < 2.0)
    return missed + np.outer(change, change) / seen - np.outer(pushed, pushed) / expected
