"""Newton's method with a trust region, for likelihoods with ridges, boundaries and constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.inference.blocks import Blocks, Bordered
from ddml.inference.complex_step import along, jacobian
from ddml.inference.curvature import bordered_axes, principal_axes
from ddml.inference.matrices import Matrix, dense

_RADIUS = 3.0
_MOST_HALVINGS, _CORRECTIONS = 40, 4
# A predicted gain below this counts as convergence if rounding hides every real one.
_NOISE = 1e-5
# So does a small one if this many steps have gained no more, as along a constraint toward a limit.
_CREEPING_GAIN, _CREEPING_STEPS = 1e-3, 25


@dataclass(frozen=True)
class Objective:
    """`function` maps a batch of points and a barrier weight to values and gradients."""

    function: Callable[[Array, float], tuple[Array, Array]]
    cost: int
    barrier: float = 0.0
    blocks: Blocks | None = None  # if the Hessian has any

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The value and gradient. Outside the function's domain, the value is minus infinity."""
        with np.errstate(all="ignore"):
            values, gradients = self.function(point[None], self.barrier)
        valid = np.isfinite(values[0]) and np.isfinite(gradients).all()
        return float(values[0]) if valid else -np.inf, gradients[0]

    def hessian(self, point: Array) -> Array:
        if self.blocks is None:
            matrix = jacobian(self._gradients, point, self.cost)
        else:
            matrix = self.blocks.dense(self._bordered(point, self.blocks))[0]
        return (matrix + matrix.T) / 2

    def axes(self, point: Array) -> tuple[Array, Matrix] | None:
        """The Hessian's downward curvatures and their directions, or None if it is not finite."""
        if self.blocks is None or not self.blocks.is_large:
            return principal_axes(hessian, None) if np.isfinite(hessian := self.hessian(point)).all() else None
        parts = self._bordered(point, self.blocks)
        return bordered_axes(parts, self.blocks) if all(np.isfinite(part).all() for part in parts) else None

    def _bordered(self, point: Array, blocks: Blocks) -> Bordered:
        return blocks.hessians(along(self._gradients, point, blocks.directions.T, self.cost)[None])

    def _gradients(self, points: Array) -> Array:
        return self.function(points, self.barrier)[1]


class Climb(NamedTuple):
    point: Array
    value: float
    converged: bool
    iterations: int


def climb(
    objective: Objective,
    point: Array,
    tolerance: float,
    maxiter: int,
    *,
    stop_at_constraint: bool = False,
    least_curvature: float = 1e-10,
) -> Climb:
    """Go uphill until the gain that the gradient and the Hessian predict is below `tolerance`.

    The trust region is a box along the Hessian's eigenvectors, so a flat direction does not shorten the
    step in the others. A greater `least_curvature` ignores flat directions, for a quick and rough climb.
    """
    value, gradient = objective(point)
    radius, heights = _RADIUS, []
    for iteration in range(maxiter):
        if not np.isfinite(value) or (shape := objective.axes(point)) is None:
            return Climb(point, value, False, iteration)
        curvatures, axes = shape
        slopes = gradient @ axes
        floor = max(least_curvature, 1e-15 * np.abs(curvatures).max(initial=0.0))
        newton = np.clip(slopes / np.maximum(np.abs(curvatures), floor), -_RADIUS, _RADIUS)
        gain = slopes @ newton
        if gain < max(tolerance, 1e-13 * abs(value)):
            if (exit_ := _leave_saddle(objective, point, value, curvatures, axes, tolerance)) is not None:
                point = exit_
                value, gradient = objective(point)
                continue
            # The last step is free, and squares the remaining error.
            last = point + axes @ np.where(curvatures > 1e-2, newton, 0.0)
            last_value = objective(last)[0]
            if last_value >= value - 1e-13 * abs(value):
                point, value = last, last_value
            return Climb(point, value, True, iteration + 1)
        heights.append(value)
        if gain < _CREEPING_GAIN and len(heights) > _CREEPING_STEPS and value - heights[-_CREEPING_STEPS] < _NOISE:
            return Climb(point, value, True, iteration + 1)
        if not objective.barrier:
            # Toward a limit of a logit or log link, Newton's step is always 1, and a longer one is better.
            newton[(np.abs(curvatures) < 0.05) & (np.abs(np.abs(newton) - 1) < 0.15)] *= _RADIUS
        for halving in range(_MOST_HALVINGS):
            # Flat directions are cut first: they are the usual cause of a failed step.
            reach = radius * 0.5**halving
            step = np.clip(newton, -reach, reach) * 0.5 ** max(halving - 1, 0)
            trial, wanted = point + axes @ step, value + 0.05 * (slopes @ step)
            trial_value, trial_gradient = objective(trial)
            for _ in range(_CORRECTIONS * (halving < 4)):
                if not -np.inf < trial_value <= wanted:
                    break
                # A straight step leaves a curved ridge. The same Hessian points back to its crest.
                back = trial + axes @ np.clip(trial_gradient @ axes / (np.abs(curvatures) + 1), -reach, reach)
                back_value, back_gradient = objective(back)
                if back_value <= trial_value:
                    break
                trial, trial_value, trial_gradient = back, back_value, back_gradient
            if trial_value > wanted:
                break
            if stop_at_constraint and trial_value == -np.inf:
                return Climb(point, value, False, iteration + 1)
        else:
            return Climb(point, value, gain < _NOISE, iteration + 1)
        radius = max(reach, 0.1) if halving else min(2 * radius, _RADIUS)
        point, value, gradient = trial, trial_value, trial_gradient
    return Climb(point, value, False, maxiter)


def _leave_saddle(
    objective: Objective, point: Array, value: float, curvatures: Array, axes: Matrix, tolerance: float
) -> Array | None:
    """A clearly better point along a direction that curves upward, if there is one."""
    if curvatures.min(initial=0.0) > -1e-5:
        return None
    for length in (2.0, -2.0, 0.5, -0.5, 0.05, -0.05):
        trial = point + length * dense(axes[:, :1])[:, 0]
        if objective(trial)[0] > value + max(tolerance, 1e-7):
            return trial
    return None
