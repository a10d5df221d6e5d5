"""The search for a likelihood's maximum.

A barrier gives every empty cell of the data a small count. The search begins with one, so that no
parameter runs to a limit early, where its gradient would vanish for good. It ends with one only if the
maximum lies against a constraint, beyond which some probability would be negative.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddml.arrays import Array
from ddml.inference.complex_step import derivatives
from ddml.inference.curvature import principal_axes
from ddml.inference.newton import Climb, Objective, climb
from ddml.inference.optimisers import optimised

_FIRST_BARRIER = 0.01
_ROUGH = 0.03
# A step with less gain than this changes the Hessian by no more than rounding does the printed errors.
_NEGLIGIBLE = 1e-5
_STEPS_AMONG_CONSTRAINTS = 80
# Several maxima occur in sparse data, which show as a curvature below this.
_WEAK = 0.4


@dataclass(frozen=True)
class Maximum:
    point: Array
    llf: float
    hessian: Array  # with the barrier, which pins the directions that a constraint stops
    converged: bool
    iterations: int
    inside: Array  # the rough maximum from which this one was reached
    is_multimodal: bool = False  # whether another start led to another maximum
    barrier: float = 0.0


def highest(found: Sequence[Maximum]) -> Maximum:
    best = max(found, key=lambda maximum: maximum.llf + 1e-3 * maximum.converged + 1e-6 * (maximum is found[0]))
    return replace(best, is_multimodal=any(other.converged and other.llf < best.llf - 0.01 for other in found))


@dataclass(frozen=True)
class Search:
    """`maxiter` limits the Newton steps from one start."""

    objective: Objective
    maxiter: int
    is_constrained: bool
    tolerance: float = 1e-9

    def by_gradient(self, start: Array) -> Maximum:
        """Where a search without Hessians ends. It counts as converged only at a maximum that is sharp all round."""
        point, steps = optimised(self.objective, start, "bfgs", min(self.maxiter, 30 + 4 * len(start)), 1e-5)
        with np.errstate(all="ignore"):
            value, gradient, hessian = derivatives(
                lambda points: self.objective.function(points, 0.0), point, self.objective.cost
            )
        hessian = (hessian + hessian.T) / 2
        if np.isfinite(value + hessian).all() and np.linalg.eigvalsh(-hessian)[0] > _WEAK:
            step = np.linalg.solve(-hessian, gradient)
            if gradient @ step < _NEGLIGIBLE:
                return Maximum(point + step, value + float(gradient @ step) / 2, hessian, True, steps, point)
        return Maximum(point, value, hessian, False, steps, point)

    def maximize(self, start: Array, others: Iterable[Array], n_null: int, *, thorough: bool = False) -> Maximum:
        """The best maximum from `start`, and from `others` too if that one is weakly determined.

        `n_null` directions are flat in any data. A `thorough` search follows every start to its end.
        """
        first = climb(self._guarded(_FIRST_BARRIER), start, _ROUGH, self.maxiter, least_curvature=_WEAK)
        found = [self.finish(first)]
        curvatures = principal_axes(np.nan_to_num(found[0].hessian), self.objective.blocks)[0][n_null:]
        if curvatures.min(initial=np.inf) > _WEAK and not thorough:
            return found[0]
        heights = [first.value]
        for other in others:
            inside = self.approach(other)
            if (thorough or inside.value > max(heights) - 1) and np.abs(
                np.subtract(heights, inside.value)
            ).min() > _ROUGH:
                heights.append(inside.value)
                found.append(self.finish(inside))
        return highest(found)

    def _guarded(self, weight: float) -> Objective:
        # Many strata mean many empty cells, whose counts must stay small in sum.
        return replace(self.objective, barrier=weight / max(1.0, self.objective.cost / 200))

    def approach(self, start: Array) -> Climb:
        """A rough maximum that keeps clear of constraints."""
        return climb(self._guarded(_FIRST_BARRIER), start, _ROUGH, self.maxiter)

    def finish(self, inside: Climb) -> Maximum:
        """The exact maximum near a rough one."""
        final, used = self.objective, inside.iterations
        allowed = min(self.maxiter - used, _STEPS_AMONG_CONSTRAINTS if self.is_constrained else self.maxiter)
        best = climb(final, inside.point, self.tolerance, allowed, stop_at_constraint=self.is_constrained)
        used += best.iterations
        if self.is_constrained and not best.converged and used < self.maxiter:
            # A smaller barrier would make the Hessian too stiff for the other directions to be read.
            least = float(np.clip(2e-10 * abs(inside.value), 1e-6, 1e-5))
            best = inside
            for weight in np.geomspace(_FIRST_BARRIER, least, 5):
                final = self._guarded(weight)
                tolerance = 0.1 * final.barrier if weight > 2 * least else self.tolerance
                best = climb(final, best.point, tolerance, self.maxiter - used)
                used += best.iterations
        llf, hessian = self.objective(best.point)[0], final.hessian(best.point)
        return Maximum(best.point, llf, hessian, best.converged, used, inside.point, barrier=final.barrier)
