"""The profile likelihood of any function of the coordinates.

A quadratic penalty ties the function to a target. Wherever the penalised maximum ends, no point with that value
of the function fits better, so it lies on the profile, and the pull of the penalty is the profile's slope.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.inference.complex_step import in_batches, jacobian
from ddml.inference.matrices import unit_vectors
from ddml.inference.maximum import Search
from ddml.inference.newton import Objective

# The penalty for staying at the estimate.
_STIFFNESS = 100.0
_MOST_KNOTS, _MOST_TIGHTENINGS, _MOST_BRANCHES = 40, 3, 3
_CLOSE, _ENDLESS = 0.01, 1e6
_BEND_STEP, _CHEAP_BEND = 1e-5, 1_000_000


@dataclass(frozen=True)
class Row:
    """One value of a quantity, as an analytic function of a batch of points."""

    function: Callable[[Array], Array]
    cost: int

    def value(self, point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self.function(point[None])[0])

    def gradient(self, point: Array) -> Array:
        return jacobian(self.function, point, self.cost)[0]

    def bend(self, point: Array, gradient: Array) -> Array:
        """Its second derivatives in the coordinates that move it. A search does without them if they are dear."""
        moving, bend = np.flatnonzero(gradient), np.zeros((len(point), len(point)))
        if 0 < len(moving) ** 2 * self.cost <= _CHEAP_BEND:
            steps = unit_vectors(moving, len(point))
            points = (point + _BEND_STEP * steps[:, None] + 1e-40j * steps).reshape(-1, len(point))
            with np.errstate(all="ignore"):
                slopes = in_batches(lambda batch: self.function(batch).imag, points, self.cost) / 1e-40
            bend[np.ix_(moving, moving)] = (slopes.reshape(len(moving), -1) - gradient[moving]) / _BEND_STEP
        return (bend + bend.T) / 2


@dataclass(frozen=True, kw_only=True)
class Penalised(Objective):
    row: Row
    target: float
    weight: float

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, gradient = super().__call__(point)
        gap, slope = self.row.value(point) - self.target, self.row.gradient(point)
        if not (np.isfinite(gap) and np.isfinite(slope).all()):
            return -np.inf, gradient
        return value - self.weight * gap**2, gradient - 2 * self.weight * gap * slope

    def hessian(self, point: Array) -> Array:
        gap, slope = self.row.value(point) - self.target, self.row.gradient(point)
        return super().hessian(point) - 2 * self.weight * (np.outer(slope, slope) + gap * self.row.bend(point, slope))


class Knot(NamedTuple):
    """A point of the profile. `slope` is that of `drop`, and `inside` is a start for its neighbours."""

    value: float
    drop: float
    slope: float
    inside: Array
    converged: bool = True


@dataclass(frozen=True)
class RowProfile:
    """`outside` is the size of an error that the likelihood omits."""

    search: Search
    row: Row
    top: Knot
    llf: float
    outside: float = 0.0
    others: Sequence[Array] = ()  # further starts, which may lead to a higher branch of the profile

    def at(self, target: float, start: Array, stiffness: float = 1.0) -> Knot:
        weight = stiffness * _STIFFNESS / (target - self.top.value) ** 2
        # The outside error is a standard normal of its own, and takes up part of the pull.
        weight /= 1 + 2 * weight * self.outside**2
        plain = self.search.objective
        penalised = Penalised(plain.function, plain.cost, row=self.row, target=target, weight=weight)
        search = replace(self.search, objective=penalised)
        found = search.finish(search.approach(start))
        value = self.row.value(found.point)
        pull = 2 * weight * (target - value)
        drop = self.llf - plain(found.point)[0] + (pull * self.outside) ** 2 / 2
        return Knot(value + pull * self.outside**2, drop, pull, found.inside, found.converged and np.isfinite(drop))

    def end(self, reach: float, z: float) -> tuple[float, float]:
        """Where the log-likelihood has dropped by z^2 / 2, and the least drop that was met on the way.

        `reach` is a signed guess at the distance. The end is the function's own limit if that comes first, and NaN
        if the search fails.
        """
        end, least = self._end_of_branch(self.top, reach, z)
        for _ in range(_MOST_BRANCHES):
            if not np.isfinite(end) or abs(end - self.top.value) < 1e-3 * abs(reach):
                break
            span = end - self.top.value
            knots = (self.at(self.top.value + far * span, start) for far in (1.1, 2.0) for start in self.others)
            beyond = [knot for knot in knots if (knot.value - end) / span > 0.01 and knot.drop < z * z / 2]
            if not beyond:
                break
            best = max(beyond, key=lambda knot: knot.value / span)
            end, dip = self._end_of_branch(best, 1.2 * (best.value - self.top.value), z)
            least = min(least, dip, best.drop)
        return end, least

    def _end_of_branch(self, near: Knot, reach: float, z: float) -> tuple[float, float]:
        sign, centre, wanted = np.sign(reach), self.top.value, z * z / 2
        far, distance, stiffness, least = None, abs(reach), 1.0, 0.0
        for _ in range(_MOST_KNOTS):
            knot = self.at(centre + sign * distance, near.inside, stiffness)
            if not np.isfinite(knot.drop):
                break
            reached, root, least = sign * (knot.value - centre), np.sqrt(2 * max(knot.drop, 0.0)), min(least, knot.drop)
            if abs(root - z) < _CLOSE * z and knot.converged and sign * knot.slope > 0:
                return knot.value + (z - root) * root / knot.slope, least
            stalled = sign * (knot.value - near.value) < 0.1 * (distance - sign * (near.value - centre))
            if knot.drop < wanted:
                near = knot if sign * (knot.value - near.value) >= 0 else near
            elif knot.converged:
                far = knot
            else:
                # Too far for the search, perhaps; nothing is known of the profile there.
                distance = (sign * (near.value - centre) + min(reached, distance)) / 2
                continue
            low, slack = sign * (near.value - centre), distance - reached
            if far is None and stalled:
                if stiffness >= 30.0**_MOST_TIGHTENINGS:
                    return near.value if knot.converged or knot.drop < 0.9 * wanted else np.nan, least
                stiffness *= 30.0
                continue
            step = reached + (z - root) * root / max(sign * knot.slope, 1e-300)
            if far is None:
                if reached > _ENDLESS * abs(reach):
                    return sign * np.inf, least
                distance = (min(step, 4 * reached) if root > 0.05 else 4 * reached) + slack
                continue
            high = sign * (far.value - centre)
            if high - low < 1e-5 * high:
                return far.value, least
            if stalled or slack > 0.3 * (high - low):
                stiffness = min(stiffness * 10, 1e5)
                slack /= 10
            distance = (step if low < step < high else (low + high) / 2) + (slack if slack < 0.1 * reached else 0.0)
        return np.nan, least
