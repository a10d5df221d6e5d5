"""The search for a likelihood's maximum.

A barrier gives every empty cell of the data a small count. The search begins with one, so that no
parameter runs to a limit early, where its gradient would vanish for good. It ends with one only if the
maximum lies against a wall, beyond which some probability would be negative.
"""

from dataclasses import dataclass, replace

import numpy as np

from ddml.arrays import Array
from ddml.inference.newton import Objective, climb

_FIRST_BARRIER = 0.01
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Maximum:
    point: Array
    llf: float
    hessian: Array  # with the barrier, which pins the directions that a wall stops
    converged: bool
    iterations: int


def maximize(objective: Objective, start: Array, *, maxiter: int, has_walls: bool) -> Maximum:
    """`maxiter` limits the Newton steps of all stages together."""
    dilution = max(1.0, objective.cost / 200)
    guarded = replace(objective, barrier=_FIRST_BARRIER / dilution)
    inside = climb(guarded, start, 1e-2, maxiter)
    used = inside.iterations
    final, best = (
        objective,
        climb(objective, inside.point, _TOLERANCE, maxiter - used, stop_at_wall=has_walls),
    )
    used += best.iterations
    if has_walls and not best.converged and used < maxiter:
        # A smaller barrier would make the Hessian too stiff for the other directions to be read.
        least = float(np.clip(2e-10 * abs(inside.value), 1e-6, 1e-5))
        best = inside
        for weight in np.geomspace(_FIRST_BARRIER, least, 5):
            final = replace(objective, barrier=weight / dilution)
            tolerance = 0.1 * final.barrier if weight > 2 * least else _TOLERANCE
            best = climb(final, best.point, tolerance, maxiter - used)
            used += best.iterations
    return Maximum(best.point, objective(best.point)[0], final.hessian(best.point), best.converged, used)
