"""A likelihood of the coefficients and the latent values together, from which either can be profiled.

It is the joint density less half the log determinant of Laplace's approximation. Its maximum over the latent values
is the marginal likelihood, and its curvature gives the errors that are reported for them.
"""

from dataclasses import replace

import numpy as np

from ddml.arrays import Array
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.newton import Objective


def predictive_objective(laplace: Laplace, best: Marginal, hessian: Array) -> Objective:
    """`hessian` is that of the marginal likelihood at its maximum, `best`."""
    size, objective = len(best.point), laplace.objective
    outer, precision, exact = laplace.outer(size), laplace.precision(size), replace(laplace, near_mode=1e-9)
    bending = np.zeros((size, size))
    bending[np.ix_(outer, outer)] = hessian - laplace.profiled(best)[np.ix_(outer, outer)]

    def joint(points: Array) -> tuple[Array, Array]:
        values, gradients = objective.function(points, 0.0)
        return values - points.real**2 @ precision / 2, gradients - points * precision

    def function(points: Array, barrier: float) -> tuple[Array, Array]:
        values, gradients = joint(points)
        if np.iscomplexobj(points):
            # The determinant bends little, so its second derivatives at the maximum serve a search anywhere.
            return values, gradients + 1j * points.imag @ bending
        found = exact.at(points[0])
        if found is None:
            return np.array([-np.inf]), gradients
        return values + found.value - joint(found.point[None])[0], gradients + found.correction * (1 - precision)

    return Objective(function, objective.cost)
