"""A search for likelihoods so dear that a Hessian, which takes a gradient for each coordinate, is worth reusing."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ddml.arrays import Array
from ddml.inference.newton import Climb

WithGradient: TypeAlias = Callable[[Array], tuple[float, Array]]
_STEP, _RADIUS, _MOST_HALVINGS, _LEAST_CURVATURE = 1e-5, 1.5, 12, 1e-2


def differenced_hessian(function: WithGradient, point: Array) -> Array:
    gradient = function(point)[1]
    matrix = np.array([function(point + step)[1] - gradient for step in _STEP * np.eye(len(point))]) / _STEP
    return (matrix + matrix.T).reshape(len(point), len(point)) / 2


def quasi_climb(
    function: WithGradient, point: Array, hessian: Array, free: Array, tolerance: float, maxiter: int
) -> Climb:
    """BFGS in the `free` coordinates, from a rough Hessian, until the predicted gain is below `tolerance`."""
    curvatures, axes = np.linalg.eigh(-np.nan_to_num(hessian)[np.ix_(free, free)])
    information = axes * np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
    value, gradient = function(point)
    for iteration in range(maxiter if np.isfinite(value) else 0):
        step = np.linalg.solve(information, gradient[free])
        if (gain := gradient[free] @ step / 2) < tolerance:
            return Climb(point, value, True, iteration)
        step /= max(1.0, np.abs(step).max() / _RADIUS)
        for _ in range(_MOST_HALVINGS):
            trial = point.copy()
            trial[free] += step
            trial_value, trial_gradient = function(trial)
            if trial_value > value + 1e-3 * gradient[free] @ step:
                break
            step /= 3
        else:
            return Climb(point, value, gain < 1e-3, iteration + 1)
        change, pushed = (gradient - trial_gradient)[free], information @ step
        if step @ change > 1e-6 * step @ pushed:
            information += np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / (step @ pushed)
        point, value, gradient = trial, trial_value, trial_gradient
    return Climb(point, value, False, maxiter)
