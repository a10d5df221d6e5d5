"""A likelihood of the coefficients and the latent values together, from which either can be profiled.

It is the joint density less half the log determinant of Laplace's approximation. Its maximum over the latent values
is the marginal likelihood, and its curvature gives the errors that are reported for them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.inference.mixed.information import profiled, variance_information
from ddml.inference.mixed.laplace import Laplace, Marginal
from ddml.inference.newton import Objective

_NEAR_MODE = 1e-2


class Shape(NamedTuple):
    """The likelihood around each of a stack of points, and the approximation at their outer coordinates."""

    point: Array
    value: Array
    gradient: Array
    hessian: Array
    marginal: Marginal


@dataclass(frozen=True, eq=False)
class Predictive:
    """`hessian` is that of the marginal likelihood at its maximum, `best`."""

    plain: Objective
    laplace: Laplace
    best: Marginal
    hessian: Array
    _last: list[Marginal] = field(default_factory=list, init=False)  # each mode is predicted from the one before

    @property
    def objective(self) -> Objective:
        return Objective(self._function, self.plain.cost)

    def shapes(self, points: Array, near: Marginal) -> Shape:
        """For a stack, a little roughly. `near` has an approximation for each row, from which its mode is predicted."""
        laplace = self.laplace.rough(_NEAR_MODE)
        roles, sweeps, outer = laplace.roles, laplace.sweeps, laplace.roles.outer
        found = laplace.at(laplace.predicted(near, outer, points[:, outer]), near.study)
        llf, gradient, changes = sweeps.slopes(near.study, points, roles.blocks.directions)
        at_modes = sweeps.at(near.study, found.point)[0] - found.point**2 @ roles.precision / 2
        hessian = roles.blocks.dense(roles.blocks.hessians(changes)) + self._bending - np.diag(roles.precision)
        # The determinant bends most in the standard deviations, and that part is known at any point.
        sds = np.array(roles.sds, dtype=int)
        hessian[:, sds[:, None], sds] += self._bending_in_sds(found) - self._bending_in_sds(self.best)
        value = llf - points**2 @ roles.precision / 2 + found.value - at_modes
        gradient = gradient - roles.precision * points + found.correction * (1 - roles.precision)
        return Shape(points, value, gradient, hessian, found)

    @cached_property
    def _bending(self) -> Array:
        """The determinant's second derivatives at the maximum, which serve a search anywhere."""
        roles = self.laplace.roles
        bending = np.zeros((len(roles.groups), len(roles.groups)))
        bending[np.ix_(roles.outer, roles.outer)] = self.hessian - profiled(roles, self.best)[0]
        return bending

    def _bending_in_sds(self, at: Marginal) -> Array:
        sds = self.laplace.roles.sds
        slopes = at.correction[:, sds] / at.point[:, sds]
        return variance_information(self.laplace.roles, at) + slopes[:, None] * np.eye(len(sds))

    def _joint(self, points: Array) -> tuple[Array, Array]:
        (values, gradients), precision = self.plain.function(points, 0.0), self.laplace.roles.precision
        return values - points.real**2 @ precision / 2, gradients - points * precision

    def _function(self, points: Array, barrier: float) -> tuple[Array, Array]:
        values, gradients = self._joint(points)
        if np.iscomplexobj(points):
            return values, gradients + 1j * (points.imag @ self._bending)
        exact, near = replace(self.laplace, near_mode=1e-7), self._last[-1] if self._last else self.best
        outer = exact.roles.outer
        if not (found := exact.at(exact.predicted(near, outer, points[:1, outer]))).is_found[0]:
            return np.array([-np.inf]), gradients
        self._last[:] = [found]
        correction = found.correction * (1 - self.laplace.roles.precision)
        return values + found.value - self._joint(found.point)[0], gradients + correction
